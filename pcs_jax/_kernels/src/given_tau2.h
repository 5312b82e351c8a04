// Empirical Bayes about a common mean, for a τ² that is the operand after the cells.
#pragma once

#include "cotangents.h"
#include "tuned.h"

namespace pcs {

template <class Tile>
class GivenTau2 {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  static constexpr Index kCost = 2, kMostAcross = 4;

  GivenTau2(const Call& call, Index n)
      : call_(call), problem_(n), weight_(n), removed_(n), cotangents_(call, n) {}

  void operator()(const Tile& tile) {
    problem_.pose(tile, call_);
    V tau2 = tile.template read_scalar<T>(call_.inputs[kAfterCells]), floor{};
    Mask<V> invalid = ~((tau2 >= 0) & is_finite(tau2));
    problem_.status = with_failure(problem_.status, invalid, kInvalidParameter);
    if (any(problem_.exact)) {
      V most = largest(tile, [&](Index i) { return problem_.noisy[i] * problem_.precision[i]; });
      floor = T(std::pow(kEpsilon<T>, 0.7)) / (most > 0 ? most : splat<V>(1));
    }
    auto [mass, first] = totals(tile, [&](Index i) {
      Mask<V> noisy = problem_.noisy[i] > 0;
      V count = problem_.count[i], within = noisy ? problem_.within[i] : floor * count;
      V inverse = 1 / (within + tau2 * count);
      weight_[i] = only(problem_.empty[i] == 0, count * inverse);
      removed_[i] = only(noisy, within * inverse);
      return several(weight_[i], weight_[i] * (problem_.mean[i] - problem_.centre));
    });
    V per_mass = 1 / mass, shift = first * per_mass;
    if (call_.variant == kGradient) return write_gradient(tile, tau2, per_mass, shift);
    V fit = problem_.centre + shift;
    problem_.write_estimates(
        tile, call_, [&](Index) { return fit; }, [&](Index i) { return removed_[i]; });
    tile.template write_scalar<T>(call_.outputs[2], answer(problem_.status, tau2));
  }

 private:
  void write_gradient(const Tile& tile, V tau2, V per_mass, V shift) {
    const V* given = cotangents_.read(tile, call_.inputs[kAfterCells + 1]);
    auto pull = [&](Index i) { return weight_[i] * (problem_.mean[i] - problem_.centre - shift); };
    auto [of_fit, direct, drift] = totals(tile, [&](Index i) {
      return several(given[i] * (removed_[i] + problem_.empty[i]), given[i] * removed_[i] * pull(i),
                     weight_[i] * per_mass * pull(i));
    });
    V of_tau2 =
        direct - of_fit * drift + tile.template read_scalar<T>(call_.inputs[kAfterCells + 2]);
    cotangents_.write(tile, problem_, of_tau2, [&](Index i) {
      V through_fit = of_fit * per_mass * weight_[i];
      V of_variance = -pull(i) * (given[i] * (tau2 * weight_[i]) + through_fit);
      return several(given[i] * (1 - removed_[i]) + through_fit, of_variance);
    });
  }

  const Call& call_;
  Problem<Tile> problem_;
  Column<V> weight_, removed_;
  Cotangents<Tile> cotangents_;
};

}  // namespace pcs
