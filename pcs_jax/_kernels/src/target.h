// Estimates toward a target of a few columns, as by _protocol/basis.py and projection.py.
#pragma once

#include "rules.h"

namespace pcs {

template <class Tile>
class TargetEstimates {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr int kMostColumns = 8;
  using Coefficients = std::array<V, kMostColumns>;

 public:
  static constexpr Index kCost = 4, kMostAcross = 4;

  TargetEstimates(const Call& call, Index vectors)
      : call_(call),
        target_(call.inputs[call.input_count - 1]),
        width_(std::min<Index>(target_.size / call.inputs[kMean].size, kMostColumns)),
        vectors_(vectors),
        problem_(vectors),
        given_(width_ * vectors),
        basis_(width_ * vectors),
        seen_(vectors),
        fit_(vectors) {}

  void operator()(const Tile& tile) {
    problem_.pose(tile, call_);
    weigh_exact_cells(tile);
    read_target(tile);
    make_basis(tile);
    V dof = fit(tile);
    V wald = total(tile, [&](Index i) {
      V deviation = only(seen_[i] > 0, problem_.mean[i] - fit_[i]);
      return problem_.precision[i] * deviation * deviation;
    });
    Rule<V> rule = choose_rule(tile, call_, wald, dof, problem_.status);
    problem_.write_estimates(
        tile, call_, [&](Index i) { return fit_[i]; }, [&](Index) { return rule.removed; });
  }

 private:
  V* given(int k) { return &given_[k * vectors_]; }
  V* basis(int k) { return &basis_[k * vectors_]; }

  // A factorisation loses the other cells if one is too much heavier.
  void weigh_exact_cells(const Tile& tile) {
    V* precision = problem_.precision.data();
    for (Index i = 0; i < vectors_; ++i) seen_[i] = 1 - problem_.empty[i];
    if (!any(problem_.exact)) return;
    V mass = total(tile, [&](Index i) { return problem_.noisy[i] * precision[i]; });
    V exact = (mass > 0 ? mass : splat<V>(1)) * T(std::pow(kEpsilon<T>, -0.7));
    for (Index i = 0; i < vectors_; ++i) {
      precision[i] = problem_.noisy[i] > 0 ? precision[i] : seen_[i] * exact;
    }
  }

  // Scales each column to at most 1 over the observed cells, and starts the fit at zero, or at NaN
  // in a cell whose target is not finite.
  void read_target(const Tile& tile) {
    std::fill(fit_.begin(), fit_.end(), V{});
    Mask<V> invalid{};
    for (int k = 0; k < width_; ++k) {
      V largest{};
      tile.read(target_, given(k), k, width_);
      for (Index i = 0; i < vectors_; ++i) {
        V value = given(k)[i];
        fit_[i] += value * 0;
        invalid |= ~is_finite(value) & (seen_[i] > 0);
        given(k)[i] = only(is_finite(value), value);
        largest = larger(largest, seen_[i] * magnitude(given(k)[i]));
      }
      V unit = ratio(splat<V>(1), tile.max(largest));
      for (Index i = 0; i < vectors_; ++i) {
        given(k)[i] *= unit;
        basis(k)[i] = seen_[i] * given(k)[i];
      }
    }
    problem_.status = with_failure(problem_.status, tile.in_any_cell(invalid), kInvalidTarget);
  }

  V dot(const Tile& tile, const V* left, const V* right) const {
    return total(tile, [&](Index i) { return left[i] * right[i]; });
  }

  V dot(const Coefficients& left, const Coefficients& right) const {
    V sum{};
    for (int k = 0; k < width_; ++k) sum += left[k] * right[k];
    return sum;
  }

  static void subtract(V* from, V times, const V* other, Index length) {
#pragma GCC unroll 4
    for (Index i = 0; i < length; ++i) from[i] -= times * other[i];
  }

  static void scale(V* values, V factor, Index length) {
    for (Index i = 0; i < length; ++i) values[i] *= factor;
  }

  // Modified Gram–Schmidt over the observed cells. `recipe[k]` makes column k from the given ones.
  void make_basis(const Tile& tile) {
    V size = total(tile, [&](Index i) { return seen_[i]; });
    V noise = kEpsilon<T> * (8 * root(size) + T(width_)), floor{};
    for (int k = 0; k < width_; ++k) floor = larger(floor, dot(tile, basis(k), basis(k)));
    floor *= noise * noise;

    Coefficients recipe[kMostColumns], idle[kMostColumns];
    int idle_count = 0;
    auto drop_idle_part = [&](Coefficients& from) {
      for (int m = 0; m < idle_count; ++m) {
        subtract(from.data(), dot(idle[m], from), idle[m].data(), width_);
      }
    };
    for (int k = 0; k < width_; ++k) {
      for (int m = 0; m < width_; ++m) recipe[k][m] = splat<V>(m == k);
      for (int m = 0; m < k; ++m) {
        V share = dot(tile, basis(m), basis(k));
        subtract(basis(k), share, basis(m), vectors_);
        subtract(recipe[k].data(), share, recipe[m].data(), width_);
      }
      V square = dot(tile, basis(k), basis(k));
      Mask<V> used = square > floor * dot(recipe[k], recipe[k]);
      if (any(~used)) {
        Coefficients& null = idle[idle_count];
        for (int m = 0; m < width_; ++m) null[m] = only(~used, recipe[k][m]);
        drop_idle_part(null);
        scale(null.data(), ratio(splat<V>(1), root(dot(null, null))), width_);
        ++idle_count;
      }
      V factor = only(used, 1 / root(square));
      scale(basis(k), factor, vectors_);
      scale(recipe[k].data(), factor, width_);
    }
    // The basis again, now for the empty cells too.
    std::fill(basis_.begin(), basis_.end(), V{});
    for (int k = 0; k < width_; ++k) {
      drop_idle_part(recipe[k]);
      for (int m = 0; m < width_; ++m) subtract(basis(k), -recipe[k][m], given(m), vectors_);
    }
  }

  // Modified Gram–Schmidt under the precisions. Fills in the fit, and gives r.
  V fit(const Tile& tile) {
    const V* precision = problem_.precision.data();
    V* residual = given(0);
    for (Index i = 0; i < vectors_; ++i) residual[i] = problem_.mean[i];
    V dof = problem_.size;
    for (int k = 0; k < width_; ++k) {
      const V* column = basis(k);
      auto sums = totals(tile, [&](Index i) {
        V weighed = precision[i] * column[i];
        return several(weighed * column[i], weighed * residual[i],
                       problem_.noisy[i] * weighed * column[i]);
      });
      V inverse = ratio(splat<V>(1), sums[0]);
      subtract(residual, sums[1] * inverse, column, vectors_);
      subtract(fit_.data(), -sums[1] * inverse, column, vectors_);
      dof -= sums[2] * inverse;
      for (int m = k + 1; m < width_; ++m) {
        V share = total(tile, [&](Index i) { return precision[i] * column[i] * basis(m)[i]; });
        subtract(basis(m), share * inverse, column, vectors_);
      }
    }
    return from_lanes<V>([&](int lane) { return std::nearbyint(dof[lane]); });
  }

  const Call& call_;
  const Array& target_;
  int width_;
  Index vectors_;
  Problem<Tile> problem_;
  std::vector<V> given_, basis_, seen_, fit_;
};

}  // namespace pcs
