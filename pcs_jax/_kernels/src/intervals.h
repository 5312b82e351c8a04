// The intervals ȳ ± t·se of _inference/intervals.py, with the t quantile of student.py.
#pragma once

#include "elementary.h"
#include "problem.h"

namespace pcs {

// Kernels of intervals take the cells, and then constants that begin with the series for t. If the
// cells have degrees of freedom, `dof_last` puts those between the two.
#define CELLS_WITH_DOF "f[J] f[J] f[J] f[J] b[] "

template <Job* (*kMakeJob)(const Call&)>
Job* dof_last(const Call& given) {
  Call call = given;
  std::swap(call.inputs[kStatus], call.inputs[kAfterCells]);
  return kMakeJob(call);
}

template <class Tile>
class CriticalValues {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr T kFewestDof = 0.5;

 public:
  static constexpr Index kTerms = 25;

  CriticalValues(const Call& call, Index n) : call_(call), dof_(n), logarithm_(n) {}

  const T* constants() const { return call_.inputs[call_.input_count - 1].template of<T>(0); }

  void find(const Tile& tile, const Problem<Tile>& problem) {
    const bool has_dof = call_.input_count == kAfterCells + 2;
    if (has_dof) tile.read(call_.inputs[kAfterCells], dof_.data());
    for (Index i = 0; i < tile.vectors() && !has_dof; ++i) {
      dof_[i] = problem.count[i] > 1 ? problem.count[i] - 1 : splat<V>(kInfinity<T>);
    }
    for (Index i = 0; i < tile.vectors(); i += kQuad) sum_series(i);
  }

  V operator[](Index i) const {
    return dof_[i] < kFewestDof ? splat<V>(kInfinity<T>) : exponential(logarithm_[i]);
  }

  // That for infinite degrees of freedom.
  T normal() const {
    T sum = 0;
    for (Index k = kTerms - 1; k >= 0; --k) sum = constants()[k] - sum;
    return std::exp(sum);
  }

 private:
  // Clenshaw's recurrence, on four vectors at once since each step waits for the one before.
  void sum_series(Index first) {
    const T* coefficient = constants();
    V twice[kQuad], following[kQuad]{}, after[kQuad]{};
    unrolled<kQuad>([&](int i) { twice[i] = 4 * (kFewestDof + 2) / (dof_[first + i] + 2) - 2; });
#pragma GCC unroll 2
    for (Index k = kTerms - 1; k > 0; --k) {
      unrolled<kQuad>([&](int i) {
        after[i] =
            std::exchange(following[i], (coefficient[k] - after[i]) + twice[i] * following[i]);
      });
    }
    unrolled<kQuad>([&](int i) {
      logarithm_[first + i] = coefficient[0] + twice[i] / 2 * following[i] - after[i];
    });
  }

  const Call& call_;
  Column<V> dof_, logarithm_;
};

// Writes (lower, upper, status), where `ends(i)` gives a noisy cell's, less its mean.
template <class Tile, class V, class Ends>
void write_intervals(const Tile& tile, const Call& call, Problem<Tile>& problem, Column<V>& upper,
                     Ends ends) {
  for (Index i = 0; i < tile.vectors(); ++i) {
    auto [below, above] = ends(i);
    V mean = problem.empty[i] == 0 ? problem.mean[i] : splat<V>(kNaN<Element<V>>);
    mean = answer(problem.status, mean);
    problem.result[i] = mean + only(problem.noisy[i] > 0, below);
    upper[i] = mean + only(problem.noisy[i] > 0, above);
  }
  tile.write(call.outputs[0], problem.result.data());
  tile.write(call.outputs[1], upper.data());
  tile.template write_scalar<std::int8_t>(call.outputs[2], problem.status);
}

template <class Tile>
struct Intervals {
  using V = typename Tile::V;
  static constexpr Index kCost = 2, kMostAcross = 4;
  const Call& call;
  Problem<Tile> problem;
  CriticalValues<Tile> critical;
  Column<V> upper;

  Intervals(const Call& call, Index n) : call(call), problem(n), critical(call, n), upper(n) {}

  void operator()(const Tile& tile) {
    problem.pose(tile, call);
    critical.find(tile, problem);
    write_intervals(tile, call, problem, upper, [&](Index i) {
      V margin = critical[i] / root(problem.precision[i]);
      return several(-margin, margin);
    });
  }
};

}  // namespace pcs
