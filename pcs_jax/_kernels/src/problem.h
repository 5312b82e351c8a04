// A tile's problems, screened and fitted as by _protocol/problem.py.
#pragma once

#include <tuple>

#include "tiles.h"

namespace pcs {

// The operands that every kernel on cells begins with. A method's parameter and a target follow.
enum CellOperand { kMean, kVariance, kCount, kStatus, kAfterCells };
#define CELLS "f[J] f[J] f[J] b[] "

template <class V>
Mask<V> has_answer(V status) {
  return status <= Element<V>(kNotConverged);
}

// `status`, or `code` where `failed` is the first failure.
template <class V>
V with_failure(V status, Mask<V> failed, Status code) {
  return (failed & has_answer(status)) ? splat<V>(code) : status;
}

template <class V>
V answer(V status, V value) {
  return has_answer(status) ? value : splat<V>(kNaN<Element<V>>);
}

template <class Tile>
struct Problem {
  using T = typename Tile::T;
  using V = typename Tile::V;

  Column<V> mean;           // zero if empty
  Column<V> within, count;  // as given
  Column<V> precision;      // zero if empty, and huge if known exactly
  Column<V> noisy, empty;   // 1 or 0; a cell that is neither is known exactly
  Column<V> result;
  V status, mass, centre, wald;
  V imbalance;    // Σ a_j d_j: zero but for rounding, which matters beside a nearly exact cell
  V size;         // how many cells are noisy
  Mask<V> exact;  // whether any is known exactly

  explicit Problem(Index n)
      : mean(n), within(n), count(n), precision(n), noisy(n), empty(n), result(n) {}

  V deviation(Index i) const { return only(empty[i] == 0, mean[i] - centre); }

  // r = J − 1, where a cell that is known exactly fixes the common mean.
  V residual_dof() const { return exact ? size : size - 1; }

  // Reads the cells, and fits their common mean. Those of a `posed` problem have no status, and
  // the variances of their means.
  void pose(const Tile& tile, const Call& call, bool posed = false) {
    tile.read(call.inputs[kMean], mean.data());
    tile.read(call.inputs[kVariance], within.data());
    tile.read(call.inputs[kCount], count.data());
    tile.clear_spare_lanes(count.data());
    for (Index i = 0; posed && i < tile.vectors(); ++i) within[i] *= count[i];
    Mask<V> invalid{}, known{};
    Prefetcher means(tile, call.inputs[kMean]), variances(tile, call.inputs[kVariance]),
        counts(tile, call.inputs[kCount]);
    auto screened = [&](Index i) {
      Mask<V> filled = count[i] > 0;
      Mask<V> usable =
          filled & (within[i] >= 0) & (mean[i] * 0 + within[i] * 0 + count[i] < kInfinity<T>);
      invalid |= ~(usable | (count[i] == 0) | (filled & (within[i] == kInfinity<T>)));
      known |= usable & (within[i] == 0);
      mean[i] = only(usable, mean[i]);
      precision[i] = only(usable, within[i] > 0 ? count[i] / within[i] : splat<V>(kExactPrecision));
      noisy[i] = one_where<V>(usable & (within[i] > 0));
      empty[i] = one_where<V>(~usable);
      return several(precision[i], precision[i] * mean[i], noisy[i]);
    };
    // Most tiles hold only noisy cells, and need no screening. One that follows such a tile is
    // summed as if it did too. The first vector is screened if it may have spare lanes.
    std::array<V, 3> sums;
    if (plain_) {
      V lowest = splat<V>(1);
      sums = totals(tile, [&](Index i) {
        means.step(i), variances.step(i);
        if (Tile::kProblems == 1 && i == 0) return screened(i);
        V weight = precision[i] = count[i] / within[i];
        lowest = smaller(lowest, smaller(within[i], weight));
        return several(weight, weight * mean[i], splat<V>(1));
      });
      plain_ = all((lowest > 0) & is_finite(sums[0] + sums[1] * 0));
    }
    if (!plain_) {
      sums = totals(tile, [&](Index i) { return means.step(i), variances.step(i), screened(i); });
      plain_ = all(sums[2] == T(tile.cells()));
    }
    mass = sums[0];
    centre = ratio(sums[1], mass);
    size = sums[2];
    exact = tile.in_any_cell(known);
    auto about_centre = [&](Index i) {
      counts.step(i);
      V gap = mean[i] - centre, weighed = precision[i] * gap;
      return several(weighed * gap, weighed);
    };
    std::tie(wald, imbalance) = std::tuple_cat(totals(tile, about_centre));
    // Beside a nearly exact cell, the last digit of the centre can be most of Q.
    if (any(imbalance * imbalance > 64 * kEpsilon<T> * mass * (1 + wald))) {
      centre += ratio(imbalance, mass);
      std::tie(wald, imbalance) = std::tuple_cat(totals(tile, about_centre));
    }
    status = posed ? V{} : tile.template read_scalar<std::int8_t>(call.inputs[kStatus]);
    status = with_failure(status, tile.in_any_cell(invalid), kInvalidCell);
    status = with_failure(status, mass + size == 0, kNoData);
  }

  // Writes the estimates and the status. An empty cell takes the target's `fit(i)`, and a noisy
  // one moves the share `removed(i)` of the way to it.
  template <class Fit, class Removed>
  void write_estimates(const Tile& tile, const Call& call, Fit fit, Removed removed) {
    write_estimates(tile, call, [&](Index i) {
      return mean[i] - (noisy[i] * removed(i) + empty[i]) * (mean[i] - fit(i));
    });
  }

  // The same, where a noisy cell moves by `move(i)` and an empty one takes the common mean.
  template <class Move>
  void write_moved(const Tile& tile, const Call& call, Move move) {
    write_estimates(tile, call, [&](Index i) {
      return empty[i] > 0 ? centre : mean[i] + only(noisy[i] > 0, move(i));
    });
  }

  // The variance of a noisy cell's mean, and zero for the others.
  V variance(Index i) const { return only(noisy[i] > 0, within[i] / count[i]); }

 private:
  template <class Estimate>
  void write_estimates(const Tile& tile, const Call& call, Estimate estimate_of) {
    V probe{};  // turns NaN with any observed cell's estimate that is not finite
    Prefetcher estimates(tile, call.outputs[0]);
    for (Index i = 0; i < tile.vectors(); ++i) {
      estimates.step(i);
      V estimate = estimate_of(i);
      probe += only(empty[i] == 0, estimate * 0);
      result[i] = estimate;
    }
    if (!all((probe == 0) & has_answer(status))) {
      status = with_failure(status, tile.in_any_cell(probe != 0), kNotFinite);
      for (Index i = 0; i < tile.vectors(); ++i) result[i] = answer(status, result[i]);
    }
    tile.write(call.outputs[0], result.data());
    tile.template write_scalar<std::int8_t>(call.outputs[1], status);
  }

  static constexpr T kExactPrecision = sizeof(T) == 4 ? 0x1p80 : 0x1p640;
  bool plain_ = false;
};

}  // namespace pcs
