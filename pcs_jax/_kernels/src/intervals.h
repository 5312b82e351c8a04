// The intervals ȳ ± t·se of _inference/intervals.py, with the t quantile of student.py.
#pragma once

#include "problem.h"

namespace pcs {

// exp(x) for |x| < 16: a series for exp(x/32) − 1, squared five times.
template <class V>
V exponential(V x) {
  using T = Element<V>;
  V small = x / 32, excess{};
#pragma GCC unroll 16
  for (int k = sizeof(T) == 4 ? 8 : 15; k > 0; --k) excess = small * (T(1) / k) * (1 + excess);
  for (int k = 0; k < 5; ++k) excess *= 2 + excess;
  return 1 + excess;
}

// From (mean, variance, count, [dof,] status, series) to (lower, upper, status).
template <class Tile>
struct Intervals {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 1;
  static constexpr T kFewestDof = 0.5;
  Call call;
  const bool has_dof;
  Problem<Tile> problem;

  Intervals(const Call& given, Index vectors)
      : call(given), has_dof(given.input_count == 6), problem(vectors) {
    if (has_dof) std::swap(call.inputs[kStatus], call.inputs[kAfterCells]);
  }

  void operator()(const Tile& tile) {
    problem.pose(tile, call);
    for (Index i = 0; i < tile.vectors(); ++i) {
      const auto& cell = problem.cells[i];
      V margin = only(cell.noisy > 0, critical_value(dof(tile, i)) / root(cell.precision));
      V mean = answer(problem.status, problem.observed(cell) ? cell.mean : splat<V>(kNaN<T>));
      tile.store(call.outputs[0], i, mean - margin);
      tile.store(call.outputs[1], i, mean + margin);
    }
    tile.template store_scalar<std::int8_t>(call.outputs[2], problem.status);
  }

  V dof(const Tile& tile, Index i) const {
    if (has_dof) return tile.load(call.inputs[kAfterCells], i);
    V count = tile.load(call.inputs[kCount], i);
    return count > 1 ? count - 1 : splat<V>(kInfinity<T>);
  }

  // Clenshaw's recurrence for the Chebyshev series of its logarithm.
  V critical_value(V dof) const {
    const Array& series = call.inputs[call.input_count - 1];
    const T* coefficient = series.of<T>(0);
    V x = 2 * (kFewestDof + 2) / (dof + 2) - 1, twice = 2 * x, following{}, after{};
#pragma GCC unroll 4
    for (Index k = series.size - 1; k > 0; --k) {
      V next = (coefficient[k] - after) + twice * following;
      after = following;
      following = next;
    }
    V value = exponential(coefficient[0] + x * following - after);
    return dof < kFewestDof ? splat<V>(kInfinity<T>) : value;
  }
};

}  // namespace pcs
