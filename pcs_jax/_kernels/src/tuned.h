// The two kernels of a method that tunes itself to each problem.
#pragma once

#include "problem.h"

namespace pcs {

// A search takes a posed problem's deviations, variances of the means and counts. It gives what
// the method chose and a status, and serves every result that has no kernel of its own.
#define POSED "f[J] f[J] f[J] "
enum Result { kEstimates, kSearch, kGradient, kIntervals };

// A method has `tune`, which says where it converged, `write_choice` and `write_estimates`.
template <class Tile, class Method>
struct Tuned {
  static constexpr Index kCost = Method::kCost, kMostAcross = 16;
  const Call& call;
  Problem<Tile> problem;
  Method method;

  Tuned(const Call& call, Index vectors)
      : call(call), problem(vectors), method(call, problem, vectors) {}

  void operator()(const Tile& tile) {
    problem.pose(tile, call, call.variant == kSearch);
    auto failed = ~method.tune(tile);
    if (call.variant == kSearch) {
      method.write_choice(tile);
      tile.template write_scalar<std::int8_t>(call.outputs[1], one_where<typename Tile::V>(failed));
    } else {
      problem.status = with_failure(problem.status, failed, kNotConverged);
      method.write_estimates(tile);
    }
  }
};

}  // namespace pcs
