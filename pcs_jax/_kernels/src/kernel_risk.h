// Objective (A.8), its gradient and its Hessian: _methods/kernel_risk.py. Problems lie across
// lanes.
#pragma once

#include "tiles.h"

namespace pcs {

// Sums over all cells but one. If `kGuarded`, the dominant cell's terms are kept apart, since
// subtracting them would lose the rest in rounding.
template <bool kGuarded, class V, std::size_t N>
struct OtherSums {
  std::array<V, N> all{}, rest{};

  void add(const std::array<V, N>& terms, Mask<V> dominant) {
    unrolled<N>([&](int k) {
      all[k] += terms[k];
      if constexpr (kGuarded) rest[k] += only(~dominant, terms[k]);
    });
  }

  std::array<V, N> but(std::array<V, N> terms, Mask<V> dominant) const {
    unrolled<N>([&](int k) {
      terms[k] = all[k] - terms[k];
      if constexpr (kGuarded) terms[k] = dominant ? rest[k] : terms[k];
    });
    return terms;
  }
};

// Cell k's term depends on the others through S = Σλ, T = Σλd and U = Σλ²v. With x = λv, half its
// second derivative in λ_i and λ_j is m₀ + m₁(d_i + d_j) + m₂d_i·d_j + m₃(x_i + x_j) + [i =
// j]m₂v_j.
template <class V>
struct KernelRisk {
  struct Cell {
    V deviation, variance, loss_weight, count, observed;
    V penalty;
    Mask<V> dominant;
    V x, move;
    std::array<V, 6> own;     // m₀ to m₃, and two terms of the gradient
    std::array<V, 4> others;  // the sums of m₀ to m₃ over the other cells
    V gradient;               // half of it
  };
  std::vector<Cell> cells;

  explicit KernelRisk(Index n) : cells(n) {}

  // Whether some cell lends so much more than the rest that sums must be guarded. Marks that cell.
  bool has_dominant_cell(V fewest) {
    V sum{}, most{};
    for (const Cell& cell : cells) sum += cell.penalty, most = larger(most, cell.penalty);
    constexpr Element<V> kTolerated = sizeof(Element<V>) == 4 ? 8 : 64;
    if (!any(most > kTolerated * (fewest + (sum - most)))) return false;
    for (Cell& cell : cells) cell.dominant = cell.penalty > Element<V>(0.75) * sum;
    return true;
  }

  // The value at the cells' penalties. It fills in their other fields.
  template <bool kGuarded>
  V expand() {
    auto loan = [](const Cell& cell) {
      return several(cell.penalty, cell.penalty * cell.deviation, cell.penalty * cell.x);
    };
    OtherSums<kGuarded, V, 3> loans;
    for (Cell& cell : cells) {
      cell.x = cell.penalty * cell.variance;
      loans.add(loan(cell), cell.dominant);
    }
    OtherSums<kGuarded, V, 6> sums;
    V value{};
    for (Cell& cell : cells) {
      auto [lent, level, noise] = loans.but(loan(cell), cell.dominant);
      V d = cell.deviation, inverse = 1 / (cell.count + lent), kept = cell.count * inverse;
      V bias = cell.move = (level - lent * d) * inverse;
      V error = bias * bias + kept * kept * cell.variance + noise * inverse * inverse;
      V first = cell.loss_weight * inverse, second = first * inverse;
      cell.own = {second * (d * (d + 4 * bias) + 3 * error),
                  -second * (d + 2 * bias),
                  second,
                  -2 * second * inverse,
                  -first * (bias * d + error),
                  first * bias};
      sums.add(cell.own, cell.dominant);
      value += cell.loss_weight * error;
    }
    for (Cell& cell : cells) {
      auto m = sums.but(cell.own, cell.dominant);
      cell.others = {m[0], m[1], m[2], m[3]};
      cell.gradient = m[4] + m[5] * cell.deviation + m[2] * cell.x;
    }
    return value;
  }

  // The second derivatives `m` times a change in (S, T, U/2).
  template <std::size_t N>
  static std::array<V, 3> bend(const std::array<V, N>& m, const std::array<V, 3>& change) {
    return {m[0] * change[0] + m[1] * change[1] + m[3] * change[2],
            m[1] * change[0] + m[2] * change[1], m[3] * change[0]};
  }

  static std::array<V, 3> direction(const Cell& cell) {
    return {splat<V>(1), cell.deviation, cell.x};
  }

  static V along(const Cell& cell, const std::array<V, 3>& bent) {
    return bent[0] + bent[1] * cell.deviation + bent[2] * cell.x;
  }

  static V diagonal(const Cell& cell) {
    return along(cell, bend(cell.others, direction(cell))) + cell.others[2] * cell.variance;
  }

  // Half the Hessian's entry for two different cells.
  template <bool kGuarded>
  static V entry(const Cell& one, const Cell& other) {
    auto from = [](const Cell& first, const Cell& second) {
      std::array<V, 4> m;
      unrolled<4>([&](int k) { m[k] = first.others[k] - second.own[k]; });
      return m[0] + m[1] * (first.deviation + second.deviation) +
             m[2] * (first.deviation * second.deviation) + m[3] * (first.x + second.x);
    };
    if constexpr (kGuarded) return other.dominant ? from(other, one) : from(one, other);
    return from(one, other);
  }

  // Half the Hessian times `change(j)`, which is passed to `take(j, product)`. It costs O(J).
  template <bool kGuarded, class Change, class Take>
  void multiply(std::array<V, 3>* scratch, Change change, Take take) const {
    const Index n = cells.size();
    OtherSums<kGuarded, V, 3> changes, bent;
    for (Index j = 0; j < n; ++j) {
      V own = change(j);
      scratch[j] = {own, own * cells[j].deviation, own * cells[j].x};
      changes.add(scratch[j], cells[j].dominant);
    }
    for (Index j = 0; j < n; ++j) {
      scratch[j] = bend(cells[j].own, changes.but(scratch[j], cells[j].dominant));
      bent.add(scratch[j], cells[j].dominant);
    }
    for (Index j = 0; j < n; ++j) {
      const Cell& cell = cells[j];
      take(j, along(cell, bent.but(scratch[j], cell.dominant)) +
                  cell.others[2] * cell.variance * change(j));
    }
  }
};

}  // namespace pcs
