// What the gradients of estimates share: the cotangent that comes in, and those that go out.
#pragma once

#include "problem.h"

namespace pcs {

// The results are those of the mean, variance and count, and then of a method's parameter. One of
// size 0 is not wanted.
template <class Tile>
class Cotangents {
  using V = typename Tile::V;

 public:
  Cotangents(const Call& call, Index n) : call_(call), given_(n), of_mean_(n), of_within_(n) {}

  const V* read(const Tile& tile, const Array& of_estimates) {
    tile.read(of_estimates, given_.data());
    tile.clear_spare_lanes(given_.data());
    return given_.data();
  }

  // `of_cell(i)` gives the cotangents of a mean and of that mean's variance.
  template <class OfCell>
  void write(const Tile& tile, const Problem<Tile>& problem, V of_parameter, OfCell of_cell) {
    const Array* outputs = call_.outputs;
    Mask<V> solved = has_answer(problem.status);
    Prefetcher means(tile, outputs[kMean]), variances(tile, outputs[kVariance]);
    for (Index i = 0; i < tile.vectors(); ++i) {
      means.step(i), variances.step(i);
      auto [of_mean, of_variance] = of_cell(i);
      of_mean_[i] = only(solved & (problem.empty[i] == 0), of_mean);
      of_within_[i] = only(solved & (problem.noisy[i] > 0), of_variance / problem.count[i]);
    }
    if (outputs[kMean].size) tile.write(outputs[kMean], of_mean_.data());
    if (outputs[kVariance].size) tile.write(outputs[kVariance], of_within_.data());
    if (outputs[kCount].size) {
      for (Index i = 0; i < tile.vectors(); ++i) of_within_[i] *= -problem.variance(i);
      tile.write(outputs[kCount], of_within_.data());
    }
    if (outputs[kCount + 1].size) {
      tile.template write_scalar<typename Tile::T>(outputs[kCount + 1], only(solved, of_parameter));
    }
  }

 private:
  const Call& call_;
  Column<V> given_, of_mean_, of_within_;
};

}  // namespace pcs
