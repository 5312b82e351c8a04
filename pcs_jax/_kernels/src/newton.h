// The direction of _solvers/newton.py's step on (A.8), by the solvers of curvature.py.
#pragma once

#include "kernel_risk.h"

namespace pcs {

// Solves (Z H Z + damping) change = −gradient, where Z holds each 1 + λ, and 0 for a λ that is
// held.
template <class V>
class NewtonSystem {
  using T = Element<V>;
  static constexpr Index kDenseLimit = 16, kMostConjugateSteps = 300;
  static constexpr T kTolerance = 1e-2;

 public:
  struct Row {
    V scale;             // Z
    V gradient;          // for relative changes, and 0 if held
    V change;            // the answer
    V pivot;             // the inverse of one, or of the preconditioner
    V direction, image;  // of conjugate gradients
  };
  std::vector<Row> rows;

  explicit NewtonSystem(Index n)
      : rows(n), lower_(n <= kDenseLimit ? n * n : 0), scratch_(n <= kDenseLimit ? 0 : n) {}

  // The gradient, the Hessian and so the damping are all halved.
  template <bool kGuarded>
  void solve(const KernelRisk<V>& risk, V damping, Mask<V> active) {
    if (scratch_.empty()) return eliminate<kGuarded>(risk, damping);
    conjugate_gradients<kGuarded>(risk, damping, active);
  }

 private:
  static V inverse_of_positive(V pivot) {
    return 1 / larger(magnitude(pivot), splat<V>(kEpsilon<T> * kEpsilon<T> / 2));
  }

  // LDL′, in which a pivot that is not positive is made so.
  template <bool kGuarded>
  void eliminate(const KernelRisk<V>& risk, V damping) {
    const Index n = rows.size();
    for (Index i = 0; i < n; ++i) {
      Row& row = rows[i];
      const auto& cell = risk.cells[i];
      V* own = &lower_[i * n];
      V pivot = row.scale * row.scale * risk.diagonal(cell) + damping, rest = -row.gradient;
      V scaled[kDenseLimit];
      for (Index j = 0; j < i; ++j) {
        V entry = row.scale * rows[j].scale * risk.template entry<kGuarded>(cell, risk.cells[j]);
        const V* earlier = &lower_[j * n];
        for (Index k = 0; k < j; ++k) entry -= scaled[k] * earlier[k];
        scaled[j] = entry, own[j] = entry * rows[j].pivot;
        pivot -= entry * own[j];
        rest -= entry * rows[j].change;
      }
      row.pivot = inverse_of_positive(pivot);
      row.change = rest * row.pivot;
    }
    for (Index i = n - 1; i > 0; --i) {
      for (Index j = 0; j < i; ++j) rows[j].change -= lower_[i * n + j] * rows[i].change;
    }
  }

  // Stops in each lane at the first direction of negative curvature, after a step along it.
  template <bool kGuarded>
  void conjugate_gradients(const KernelRisk<V>& risk, V damping, Mask<V> running) {
    const Index n = rows.size();
    V norm{};
    for (Index j = 0; j < n; ++j) {
      Row& row = rows[j];
      const auto& cell = risk.cells[j];
      V scale = row.scale * row.scale * cell.others[2] * cell.variance;
      row.pivot = inverse_of_positive(scale + damping);
      row.change = V{}, row.direction = -row.gradient * row.pivot;
      norm -= row.gradient * row.direction;
    }
    const V enough = kTolerance * kTolerance * norm;
    running &= norm > 0;
    for (Index step = 0; step < kMostConjugateSteps && any(running); ++step) {
      V curvature{}, next_norm{};
      risk.template multiply<kGuarded>(
          scratch_.data(), [&](Index j) { return rows[j].scale * rows[j].direction; },
          [&](Index j, V product) {
            Row& row = rows[j];
            row.image = row.scale * product + damping * row.direction;
            curvature += row.image * row.direction;
          });
      V length = only(running, ratio(norm, magnitude(curvature)));
      for (Row& row : rows) {
        row.change += length * row.direction;
        row.gradient += length * row.image;
        next_norm += row.gradient * row.gradient * row.pivot;
      }
      running &= (curvature > 0) & (next_norm > enough);
      V kept = ratio(next_norm, norm);
      for (Row& row : rows) {
        row.direction = only(running, kept * row.direction - row.gradient * row.pivot);
      }
      norm = next_norm;
    }
  }

  std::vector<V> lower_;
  std::vector<std::array<V, 3>> scratch_;
};

}  // namespace pcs
