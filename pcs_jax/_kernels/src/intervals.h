// The intervals ȳ ± t·se of _inference/intervals.py, with the t quantile of student.py.
#pragma once

#include "elementary.h"
#include "problem.h"

namespace pcs {

// From (mean, variance, count, [dof,] status, series) to (lower, upper, status).
template <class Tile>
struct Intervals {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 2, kMostAcross = 4;
  static constexpr T kFewestDof = 0.5;
  Call call;
  const bool has_dof;
  Problem<Tile> problem;
  Column<V> dof, log_critical, upper;

  Intervals(const Call& given, Index n)
      : call(given), has_dof(given.input_count == 6), problem(n), dof(n), log_critical(n), upper(n) {
    if (has_dof) std::swap(call.inputs[kStatus], call.inputs[kAfterCells]);
  }

  void operator()(const Tile& tile) {
    problem.pose(tile, call);
    if (has_dof) tile.read(call.inputs[kAfterCells], dof.data());
    for (Index i = 0; i < tile.vectors() && !has_dof; ++i) {
      dof[i] = problem.count[i] > 1 ? problem.count[i] - 1 : splat<V>(kInfinity<T>);
    }
    for (Index i = 0; i < tile.vectors(); i += kQuad) log_critical_values(i);
    for (Index i = 0; i < tile.vectors(); ++i) {
      V critical = dof[i] < kFewestDof ? splat<V>(kInfinity<T>) : exponential(log_critical[i]);
      V margin = only(problem.noisy[i] > 0, critical / root(problem.precision[i]));
      V mean = answer(problem.status, problem.empty[i] == 0 ? problem.mean[i] : splat<V>(kNaN<T>));
      problem.result[i] = mean - margin;
      upper[i] = mean + margin;
    }
    tile.write(call.outputs[0], problem.result.data());
    tile.write(call.outputs[1], upper.data());
    tile.template write_scalar<std::int8_t>(call.outputs[2], problem.status);
  }

  // Clenshaw's recurrence, on four vectors at once since each step waits for the one before.
  void log_critical_values(Index first) {
    const Array& series = call.inputs[call.input_count - 1];
    const T* coefficient = series.of<T>(0);
    V twice[kQuad], following[kQuad]{}, after[kQuad]{};
    unrolled<kQuad>([&](int i) { twice[i] = 4 * (kFewestDof + 2) / (dof[first + i] + 2) - 2; });
#pragma GCC unroll 2
    for (Index k = series.size - 1; k > 0; --k) {
      unrolled<kQuad>([&](int i) {
        after[i] =
            std::exchange(following[i], (coefficient[k] - after[i]) + twice[i] * following[i]);
      });
    }
    unrolled<kQuad>([&](int i) {
      log_critical[first + i] = coefficient[0] + twice[i] / 2 * following[i] - after[i];
    });
  }
};

}  // namespace pcs
