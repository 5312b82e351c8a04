// A tile's problems, screened and fitted as by _protocol/problem.py.
#pragma once

#include "tiles.h"

namespace pcs {

// The operands that every kernel on cells begins with. A method's parameter and a target follow.
enum CellOperand { kMean, kVariance, kCount, kStatus, kAfterCells };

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

  struct Cell {
    V mean;       // zero if empty
    V precision;  // zero if empty, and huge if known exactly
    V noisy;      // 1 if it is neither
  };

  std::vector<Cell> cells;
  V status, mass, centre, wald;
  V noisy;        // how many cells are
  Mask<V> exact;  // whether any is known exactly

  explicit Problem(Index vectors) : cells(vectors) {}

  static Mask<V> observed(const Cell& cell) { return (cell.noisy + cell.precision) > 0; }
  V deviation(const Cell& cell) const { return observed(cell) ? cell.mean - centre : V{}; }

  // Reads the cells, and fits their common mean.
  void pose(const Tile& tile, const Call& call) {
    const V huge = splat<V>(std::ldexp(T(1), 5 * std::numeric_limits<T>::max_exponent / 8));
    Mask<V> invalid{}, known{};
    auto sums = totals(tile, [&](Index i) {
      V mean = tile.load(call.inputs[kMean], i);
      V within = tile.load(call.inputs[kVariance], i);
      V count = only(tile.holds_cells(i), tile.load(call.inputs[kCount], i));
      Mask<V> empty = (count == 0) | ((within == kInfinity<T>) & (count > 0));
      Mask<V> usable = (count > 0) & (within >= 0) & is_finite(mean * 0 + within * 0 + count);
      invalid |= ~(usable | empty);
      known |= usable & (within == 0);
      Cell cell{only(usable, mean), only(usable, within > 0 ? count / within : huge),
                one_where<V>(usable & (within > 0))};
      cells[i] = cell;
      return several(cell.precision, cell.precision * cell.mean, cell.noisy);
    });
    mass = sums[0];
    centre = ratio(sums[1], mass);
    noisy = sums[2];
    exact = tile.in_any_cell(known);
    wald = total(tile, [&](Index i) {
      return cells[i].precision * deviation(cells[i]) * deviation(cells[i]);
    });
    status = tile.template load_scalar<std::int8_t>(call.inputs[kStatus]);
    status = with_failure(status, tile.in_any_cell(invalid), kInvalidCell);
    status = with_failure(status, mass + noisy == 0, kNoData);
  }

  // r = J − 1, where a cell that is known exactly fixes the common mean.
  V residual_dof() const { return exact ? noisy : noisy - 1; }

  // Stores the estimates and the status. `fit(i)` is the target's fit, of whose gap to a noisy
  // mean the share `removed(i)` is closed.
  template <class Fit, class Removed>
  void store_estimates(const Tile& tile, const Call& call, Fit fit, Removed removed) {
    for (;;) {
      Mask<V> overflow{};
      for (Index i = 0; i < tile.vectors(); ++i) {
        const Cell& cell = cells[i];
        V shrunk = cell.noisy > 0 ? cell.mean - removed(i) * (cell.mean - fit(i)) : cell.mean;
        overflow |= ~is_finite(shrunk);
        tile.store(call.outputs[0], i, answer(status, observed(cell) ? shrunk : fit(i)));
      }
      if (!any(overflow & has_answer(status))) break;
      status = with_failure(status, tile.in_any_cell(overflow), kNotFinite);
    }
    tile.template store_scalar<std::int8_t>(call.outputs[1], status);
  }
};

}  // namespace pcs
