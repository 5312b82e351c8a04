// τ² by restricted maximum likelihood, about a common mean: _methods/empirical_bayes.py.
#pragma once

#include "problem.h"

namespace pcs {

// The search, in units of the least standard error. The sign of the score on a grid brackets the
// minima, and each is then polished. Only a choice between two needs a logarithm.
template <class Tile>
class Reml {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  Column<V> deviation;
  Column<V> variance;  // infinite in an empty cell

  explicit Reml(Index n) : deviation(n), variance(n) {}

  // The best τ² from 0 to `top`.
  V search(const Tile& tile, V top) const {
    V least = splat<V>(kInfinity<T>);
    for (Index i = 0; i < tile.vectors(); ++i) least = variance[i] < least ? variance[i] : least;
    least = -tile.max(-least);

    Mask<V> rising;
    Point last = score(tile, V{}, least, rising), low{}, high{};
    V best{};
    Mask<V> found = last.score >= 0, bracketed{}, scanning = ~rising & (top > 0) & is_finite(top);
    auto settle = [&] {
      V candidate = polish(tile, low, high, bracketed);
      Mask<V> better = bracketed;
      if (any(bracketed & found))
        better &= ~found | (deviance(tile, candidate) < deviance(tile, best));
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
  Point score(const Tile& tile, V tau2, V least, Mask<V>& rising) const {
    // Weights of order 1 neither overflow nor underflow when squared.
    V unit = 1 + tau2;
    auto [mass, first, second, square_mass, square_first, square_second] =
        totals(tile, [&](Index i) {
          V weight = unit / (variance[i] + tau2), weighed = weight * deviation[i];
          return several(weight, weighed, weighed * deviation[i], weight * weight, weight * weighed,
                         weighed * weighed);
        });
    V inverse = 1 / mass, centre = first * inverse, trace = mass - square_mass * inverse;
    V residual = square_second - centre * (2 * square_first - centre * square_mass);
    V slope = (unit * trace - residual) / square_mass;
    rising = (second - centre * first < (least + tau2) * trace) & (slope >= 0);
    return {tau2, slope};
  }

  // Σ log(v + τ²) + log Σw + Σ w r².
  __attribute__((noinline)) V deviance(const Tile& tile, V tau2) const {
    auto log = [](V x) { return from_lanes<V>([&](int lane) { return std::log(x[lane]); }); };
    auto [logs, mass, first, second] = totals(tile, [&](Index i) {
      V weight = 1 / (variance[i] + tau2), weighed = weight * deviation[i];
      return several(only(weight > 0, -log(weight)), weight, weighed, weighed * deviation[i]);
    });
    return logs + log(mass) + second - first * first / mass;
  }

  // The score's root between `low` and `high`: by secants, and by halving where those stray.
  V polish(const Tile& tile, Point low, Point high, Mask<V> active) const {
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

// From (deviation, variance, observed, upper) to log(1 + τ²) and whether it converged.
template <class Tile>
struct RemlSearch {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 16, kMostAcross = 16;
  const Call& call;
  Reml<Tile> reml;
  Column<V> observed;

  RemlSearch(const Call& call, Index n) : call(call), reml(n), observed(n) {}

  void operator()(const Tile& tile) {
    tile.read(call.inputs[0], reml.deviation.data());
    tile.read(call.inputs[1], reml.variance.data());
    tile.read(call.inputs[2], observed.data());
    tile.clear_spare_lanes(observed.data());
    for (Index i = 0; i < tile.vectors(); ++i) {
      reml.variance[i] = observed[i] > 0 ? reml.variance[i] : splat<V>(kInfinity<T>);
    }
    V upper = tile.template read_scalar<T>(call.inputs[3]);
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

  EmpiricalBayes(const Call& call, Index n) : call(call), problem(n), reml(n), removed(n) {}

  void operator()(const Tile& tile) {
    problem.pose(tile, call);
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
      reml.deviation[i] = deviation;
      reml.variance[i] = problem.noisy[i] + problem.empty[i] > 0 ? variance : floor;
      top = larger(top, deviation * deviation + only(problem.noisy[i] > 0, variance));
    }
    top = 2 * tile.max(top);
    V tau2 = only(size > 1, reml.search(tile, top));
    problem.status = with_failure(problem.status, (size > 1) & ~is_finite(top), kNotConverged);

    auto [mass, first] = totals(tile, [&](Index i) {
      V weight = 1 / (reml.variance[i] + tau2);
      removed[i] = only(weight > 0, reml.variance[i] * weight);
      return several(weight, weight * reml.deviation[i]);
    });
    V fit = problem.centre + error * ratio(first, mass);
    problem.write_estimates(
        tile, call, [&](Index) { return fit; }, [&](Index i) { return removed[i]; });
    tile.template write_scalar<T>(call.outputs[2], answer(problem.status, unit * tau2));
  }
};

}  // namespace pcs
