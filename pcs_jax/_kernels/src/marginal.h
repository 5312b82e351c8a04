// The means under one value of τ², and the fits of a target to them: `Marginal` of
// _methods/families/marginal.py.
#pragma once

#include "elementary.h"
#include "problem.h"

namespace pcs {

// A tile's means, in units in which τ² = offset + t and the least of v + offset is 1.
template <class Tile>
struct Marginal {
  using T = typename Tile::T;
  using V = typename Tile::V;

  Column<V> deviation;
  Column<V> own;       // v, and zero in a cell that is not noisy
  Column<V> variance;  // v + offset, and infinite in an empty cell
  V unit, error;       // of a variance, and of a mean
  V offset, size, most_variance, top;

  explicit Marginal(Index n) : deviation(n), own(n), variance(n) {}

  // The deviations are from `origin`. A target of this `rank` is to be fitted to them.
  void standardize(const Tile& tile, const Problem<Tile>& problem, V origin, V rank) {
    const T floor = std::pow(kEpsilon<T>, 0.7);
    V negated = splat<V>(-kInfinity<T>), most{}, widest{};
    size = total(tile, [&](Index i) {
      own[i] = problem.variance(i);
      deviation[i] = only(problem.empty[i] == 0, problem.mean[i] - origin);
      variance[i] = problem.noisy[i] > 0 ? own[i] : splat<V>(kInfinity<T>);
      negated = larger(negated, -variance[i]);
      most = larger(most, own[i]);
      widest = larger(widest, deviation[i] * deviation[i] + own[i]);
      return 1 - problem.empty[i];
    });
    unit = -tile.max(negated), most = tile.max(most), widest = tile.max(widest);
    unit = problem.size > 0 ? unit : widest > 0 ? widest : splat<V>(1);
    if (any(problem.exact)) {
      for (Index i = 0; i < tile.vectors(); ++i) {
        variance[i] = problem.noisy[i] + problem.empty[i] > 0 ? variance[i] : floor * unit;
      }
      unit = problem.exact ? floor * unit : unit;
    }
    offset = V{};
    if (any(floor * most > unit)) {
      V resolved = floor * beyond_the_least(tile, rank);
      offset = only((resolved > unit) & is_finite(resolved), resolved);
      unit += offset;
    }
    error = root(unit);
    V per_unit = 1 / unit, per_error = 1 / error;
    offset *= per_unit;
    for (Index i = 0; i < tile.vectors(); ++i) {
      deviation[i] *= per_error;
      own[i] *= per_unit;
      variance[i] = variance[i] * per_unit + offset;
    }
    most_variance = larger(most * per_unit + offset, splat<V>(1));
    top = 2 * widest * per_unit;
  }

  // Weights of at most 1 neither overflow nor underflow when squared.
  V weight(Index i, V t) const { return (1 + t) / (variance[i] + t); }

  // Σ log(v + τ²).
  V log_variance(const Tile& tile, V t) const {
    return total(tile,
                 [&](Index i) { return only(is_finite(variance[i]), logarithm(variance[i] + t)); });
  }

 private:
  // The least variance but for `rank` of them.
  __attribute__((noinline)) V beyond_the_least(const Tile& tile, V rank) const {
    V found{}, passed{};
    while (any((passed <= rank) & is_finite(found))) {
      V next = least(tile, [&](Index i) {
        return variance[i] > found ? variance[i] : splat<V>(kInfinity<T>);
      });
      found = passed <= rank ? next : found;
      passed = total(tile, [&](Index i) { return one_where<V>(variance[i] <= found); });
    }
    return found;
  }
};

// What a fit leaves under the weights w, with residuals r and leverages h.
template <class V>
struct Residuals {
  V trace;  // Σ w(1 − h), which is tr P
  V wald;   // Σ wr²
  V pull;   // Σ w²r²
};

// Each fit below has `prepare`, which standardizes, `fit`, and the last fit's `log_determinant`.

template <class Tile>
struct CommonMean : Marginal<Tile> {
  using V = typename Tile::V;
  static constexpr bool kHasEstimates = true;
  V rank = splat<V>(1), mass, centre;

  CommonMean(const Call&, Index n) : Marginal<Tile>(n) {}

  void prepare(const Tile& tile, const Problem<Tile>& problem) {
    this->standardize(tile, problem, problem.centre, rank);
  }

  Residuals<V> fit(const Tile& tile, V t) {
    auto [w, wd, wdd, ww, wwd, wwdd] = totals(tile, [&](Index i) {
      V weight = this->weight(i, t), weighed = weight * this->deviation[i];
      return several(weight, weighed, weighed * this->deviation[i], weight * weight,
                     weight * weighed, weighed * weighed);
    });
    V inverse = 1 / w;
    mass = w, centre = wd * inverse;
    return {w - ww * inverse, wdd - centre * wd, wwdd - centre * (2 * wwd - centre * ww)};
  }

  // Stores the weights, and fits under them.
  void fit_values(const Tile& tile, V t, V* weight) {
    auto [w, wd] = totals(tile, [&](Index i) {
      weight[i] = this->weight(i, t);
      return several(weight[i], weight[i] * this->deviation[i]);
    });
    mass = w, centre = ratio(wd, w);
  }

  V fitted(Index) const { return centre; }
  V log_determinant() const { return logarithm(mass); }
};

// A line in log size: _methods/trend.py.
template <class Tile>
struct Trend : Marginal<Tile> {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr bool kHasEstimates = true;
  Column<V> x, weights;
  V rank, mass, middle, spread, level, slope;

  Trend(const Call&, Index n) : Marginal<Tile>(n), x(n), weights(n) {}

  void prepare(const Tile& tile, const Problem<Tile>& problem) {
    auto seen = [&](Index i) { return problem.empty[i] == 0; };
    V other_counts = largest(tile, [&](Index i) {
      x[i] = problem.count[i];
      return one_where<V>(seen(i) & (x[i] != 1));
    });
    if (any(other_counts == 0)) {
      V most = largest(tile, [&](Index i) { return problem.noisy[i] * problem.precision[i]; });
      for (Index i = 0; i < tile.vectors(); ++i) {
        V precision = problem.noisy[i] > 0 ? problem.precision[i] : most;
        x[i] = (other_counts == 0) & (most > 0) ? precision : x[i];
      }
    }
    V smallest = least(tile, [&](Index i) { return seen(i) ? x[i] : splat<V>(kInfinity<T>); });
    V inverse = 1 / smallest, widest{};
    V first = total(tile, [&](Index i) {
      V excess = only(seen(i), (x[i] - smallest) * inverse), whole = 1 + excess;
      x[i] = logarithm(whole) + only(excess < 1, excess - (whole - 1));
      widest = larger(widest, x[i]);
      return problem.precision[i] * x[i];
    });
    V origin = ratio(first, problem.mass);
    for (Index i = 0; i < tile.vectors(); ++i) x[i] -= origin;
    rank = 1 + one_where<V>(tile.max(widest) > 0);
    this->standardize(tile, problem, problem.centre, rank);
  }

  Residuals<V> fit(const Tile& tile, V t) {
    fit_values(tile, t, weights.data());
    auto [wald, pull, ww, wwxx] = totals(tile, [&](Index i) {
      V weight = weights[i], residual = this->deviation[i] - fitted(i), weighed = weight * residual;
      V lever = weight * (x[i] - middle);
      return several(weighed * residual, weighed * weighed, weight * weight, lever * lever);
    });
    return {mass - ww / mass - ratio(wwxx, spread), wald, pull};
  }

  void fit_values(const Tile& tile, V t, V* weight) {
    auto [w, wx, wxx, wd, wxd] = totals(tile, [&](Index i) {
      V w = weight[i] = this->weight(i, t), wx = w * x[i];
      return several(w, wx, wx * x[i], w * this->deviation[i], wx * this->deviation[i]);
    });
    V inverse = ratio(splat<V>(1), w);
    mass = w, middle = wx * inverse, spread = larger(wxx - middle * wx, V{});
    slope = ratio(wxd - middle * wd, spread);
    level = wd * inverse - slope * middle;
  }

  V fitted(Index i) const { return level + slope * x[i]; }
  V log_determinant() const { return logarithm(mass) + only(spread > 0, logarithm(spread)); }
};

// Any target, from the operands that follow the posed cells: its basis, and the unused columns.
template <class Tile>
struct Target : Marginal<Tile> {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr bool kHasEstimates = false;
  const Array& basis;
  const Index vectors, width;
  std::vector<V> given, columns, weights, norms;
  V rank;

  Target(const Call& call, Index n)
      : Marginal<Tile>(n),
        basis(call.inputs[3]),
        vectors(n),
        width(call.inputs[4].size),
        given(width * n),
        columns((width + 1) * n),
        weights(n),
        norms(width) {}

  // Orthogonal under the last weights, with the residuals as a last one.
  V* column(Index k) { return &columns[k * vectors]; }

  void prepare(const Tile& tile, const Problem<Tile>& problem) {
    rank = V{};
    for (Index k = 0; k < width; ++k) {
      V* values = &given[k * vectors];
      tile.read(basis, values, k, width);
      rank += largest(tile, [&](Index i) { return one_where<V>(values[i] != 0); });
    }
    this->standardize(tile, problem, V{}, rank);
  }

  // Modified Gram–Schmidt.
  __attribute__((noinline, flatten)) Residuals<V> fit(const Tile& tile, V t) {
    V *weight = weights.data(), *residual = column(width);
    std::copy(given.begin(), given.end(), columns.begin());
    V trace = total(tile, [&](Index i) {
      residual[i] = this->deviation[i];
      return weight[i] = this->weight(i, t);
    });
    for (Index k = 0; k < width; ++k) {
      V* own = column(k);
      auto [norm, leverage] = totals(tile, [&](Index i) {
        V weighed = weight[i] * own[i];
        return several(weighed * own[i], weighed * weighed);
      });
      V inverse = ratio(splat<V>(1), norms[k] = norm);
      trace -= leverage * inverse;
      for (V* later = own + vectors; later <= residual; later += vectors) {
        V share = inverse * total(tile, [&](Index i) { return weight[i] * own[i] * later[i]; });
        for (Index i = 0; i < vectors; ++i) later[i] -= share * own[i];
      }
    }
    auto [wald, pull] = totals(tile, [&](Index i) {
      V weighed = weight[i] * residual[i];
      return several(weighed * residual[i], weighed * weighed);
    });
    return {trace, wald, pull};
  }

  V log_determinant() const {
    V sum{};
    for (V norm : norms) sum += only(norm > 0, logarithm(norm));
    return sum;
  }
};

}  // namespace pcs
