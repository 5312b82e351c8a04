// τ² by restricted maximum likelihood: _methods/empirical_bayes.py.
#pragma once

#include "marginal.h"
#include "problem.h"

namespace pcs {

// The search, in units of the least standard error. The sign of the score on a grid brackets the
// minima, and each is then polished. Only a choice between two needs a logarithm.
template <class Tile>
class Reml {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  Marginal<Tile> marginal;

  Reml(Index vectors, Index width) : marginal(vectors, width) {}

  // The best τ² from 0 to `top`.
  V search(const Tile& tile, V top) {
    V negated = splat<V>(-kInfinity<T>);
    for (Index i = 0; i < tile.vectors(); ++i) negated = larger(-marginal.variance[i], negated);
    V least = -tile.max(negated);

    Mask<V> rising;
    Point last = score(tile, V{}, least, rising), low{}, high{};
    V best{};
    Mask<V> found = last.score >= 0, bracketed{}, scanning = ~rising & (top > 0) & is_finite(top);
    auto settle = [&] {
      V candidate = polish(tile, low, high, bracketed);
      Mask<V> better = bracketed;
      if (any(bracketed & found)) {
        better &= ~found | (marginal.deviance(tile, candidate) < marginal.deviance(tile, best));
      }
      best = better ? candidate : best;
      found |= bracketed;
      bracketed = Mask<V>{};
    };
    while (any(scanning)) {
      Point next = score(tile, (last.tau2 + least) * kGrowth - least, least, rising);
      Mask<V> rises = scanning & (last.score < 0) & (next.score >= 0);
      if (any(rises & bracketed)) settle();
      low.take(rises, last);
      high.take(rises, next);
      bracketed |= rises;
      scanning &= ~rising & (next.tau2 < top) & (next.tau2 > last.tau2);
      last = next;
    }
    if (any(bracketed)) settle();
    return best;
  }

 private:
  // From one grid point to the next, in the least variance plus τ².
  static constexpr T kGrowth = 2;
  static constexpr int kSecantSteps = 12, kMostSteps = 100;

  struct Point {
    V tau2, score;

    void take(Mask<V> mask, const Point& other) {
      tau2 = mask ? other.tau2 : tau2;
      score = mask ? other.score : score;
    }
  };

  // The deviance's slope over Σw², which is linear in τ² if the variances are equal.
  //
  // The slope is tr P − Σw²r², and Σw²r² ≤ Σwr²/(least + τ²). As τ² grows, Σwr² falls and
  // (least + τ²)·tr P rises, so once the second is the greater the deviance is `rising` for good.
  Point score(const Tile& tile, V tau2, V least, Mask<V>& rising) {
    // Weights of order 1 neither overflow nor underflow when squared.
    V unit = 1 + tau2;
    auto sums = marginal.fit(tile, tau2, unit);
    V slope = (unit * sums.trace - sums.pull) / sums.square_mass;
    rising = (sums.wald < (least + tau2) * sums.trace) & (slope >= 0);
    return {tau2, slope};
  }

  // The score's root between `low` and `high`: by secants, and by halving where those stray.
  V polish(const Tile& tile, Point low, Point high, Mask<V> active) {
    // A secant's error is far below its step, and a halving's is not.
    const V short_secant = splat<V>(std::pow(kEpsilon<T>, 0.55)),
            short_half = splat<V>(4 * kEpsilon<T>);
    Point before = low, last = high;
    for (int step = 0; step < kMostSteps; ++step) {
      V secant = last.tau2 - last.score * (last.tau2 - before.tau2) / (last.score - before.score);
      Mask<V> inside = (secant >= low.tau2) & (secant <= high.tau2);
      if (step >= kSecantSteps) inside = Mask<V>{};
      V next = inside ? secant : (low.tau2 + high.tau2) / 2;
      Mask<V> settled = magnitude(next - last.tau2) <= (inside ? short_secant : short_half) * next;
      before = last;
      last.tau2 = active ? next : last.tau2;
      active &= ~settled;
      if (!any(active)) break;
      Mask<V> unused;
      last = score(tile, last.tau2, V{}, unused);
      low.take(last.score < 0, last);
      high.take(last.score >= 0, last);
    }
    return last.tau2;
  }
};

// From (deviation, variance, observed, [basis, unused,] upper) to (log(1 + τ²), converged).
template <class Tile>
struct RemlSearch {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 16, kMostAcross = 16;
  const Call& call;
  Reml<Tile> reml;
  Column<V> observed;

  RemlSearch(const Call& call, Index n)
      : call(call), reml(n, call.input_count > 4 ? call.inputs[4].size : 0), observed(n) {}

  void operator()(const Tile& tile) {
    auto& variance = reml.marginal.variance;
    tile.read(call.inputs[0], reml.marginal.deviation.data());
    tile.read(call.inputs[1], variance.data());
    tile.read(call.inputs[2], observed.data());
    tile.clear_spare_lanes(observed.data());
    reml.marginal.read_basis(tile, call.inputs[3]);
    for (Index i = 0; i < tile.vectors(); ++i) {
      variance[i] = observed[i] > 0 ? variance[i] : splat<V>(kInfinity<T>);
    }
    V upper = tile.template read_scalar<T>(call.inputs[call.input_count - 1]);
    V tau2 = reml.search(tile, from_lanes<V>([&](int lane) { return std::expm1(upper[lane]); }));
    V found = from_lanes<V>([&](int lane) { return std::log1p(tau2[lane]); });
    tile.template write_scalar<T>(call.outputs[0], found);
    tile.template write_scalar<T>(call.outputs[1], one_where<V>(is_finite(found + upper)));
  }
};

// From cells to (estimate, status, τ²), as by _methods/families/fay_herriot.py.
template <class Tile>
struct EmpiricalBayes {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 16, kMostAcross = 16;
  const Call& call;
  Problem<Tile> problem;
  Reml<Tile> reml;
  Column<V> removed;

  EmpiricalBayes(const Call& call, Index n) : call(call), problem(n), reml(n, 0), removed(n) {}

  void operator()(const Tile& tile) {
    problem.pose(tile, call);
    auto& marginal = reml.marginal;
    V most_precise{};
    auto [size, spread] = totals(tile, [&](Index i) {
      most_precise = larger(most_precise, problem.noisy[i] * problem.precision[i]);
      return several(1 - problem.empty[i], problem.deviation(i) * problem.deviation(i));
    });
    V unit = problem.size > 0 ? 1 / tile.max(most_precise) : ratio(spread, size);
    unit = unit > 0 ? unit : splat<V>(1);
    V error = root(unit), per_error = 1 / error, per_unit = 1 / unit, top{};
    const V floor = splat<V>(std::pow(kEpsilon<T>, 0.7));
    for (Index i = 0; i < tile.vectors(); ++i) {
      V deviation = problem.deviation(i) * per_error, variance = per_unit / problem.precision[i];
      marginal.deviation[i] = deviation;
      marginal.variance[i] = problem.noisy[i] + problem.empty[i] > 0 ? variance : floor;
      top = larger(top, deviation * deviation + only(problem.noisy[i] > 0, variance));
    }
    top = 2 * tile.max(top);
    V tau2 = only(size > 1, reml.search(tile, top));
    problem.status = with_failure(problem.status, (size > 1) & ~is_finite(top), kNotConverged);

    auto [mass, first] = totals(tile, [&](Index i) {
      V weight = 1 / (marginal.variance[i] + tau2);
      removed[i] = only(weight > 0, marginal.variance[i] * weight);
      return several(weight, weight * marginal.deviation[i]);
    });
    V fit = problem.centre + error * ratio(first, mass);
    problem.write_estimates(
        tile, call, [&](Index) { return fit; }, [&](Index i) { return removed[i]; });
    tile.template write_scalar<T>(call.outputs[2], answer(problem.status, unit * tau2));
  }
};

}  // namespace pcs
