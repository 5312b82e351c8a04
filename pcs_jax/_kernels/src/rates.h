// The prior that maximises the marginal likelihood of counts: _methods/rates/search.py.
#pragma once

#include "rates_likelihood.h"

namespace pcs {

template <class Tile, bool kBounded>
class RateSearch {
  using T = typename Tile::T;
  using V = typename Tile::V;
  using Likelihood = RateLikelihood<Tile, kBounded>;

 public:
  struct Found {
    V odds, dispersion;
    V mean, rest;  // the pooled rate's where the dispersion is 0
    Mask<V> converged;
  };

  Likelihood cells;

  explicit RateSearch(Index vectors) : cells(vectors) {}

  __attribute__((noinline, flatten)) Found run(const Tile& tile) {
    const V *rate = cells.rate.data(), *size = cells.size.data();
    V largest{}, inverse_least{};
    Mask<V> partial{};
    auto [seen, noise, rows, events, failures, plain, plain_rest] = totals(tile, [&](Index i) {
      V one = one_where<V>(size[i] > 0), inverse = ratio(one, size[i]);
      largest = larger(largest, size[i]);
      inverse_least = larger(inverse_least, inverse);
      partial |= (rate[i] != 0) & (rate[i] != 1);
      return several(one, inverse, size[i], size[i] * rate[i], size[i] * (1 - rate[i]), rate[i],
                     one - rate[i]);
    });
    largest_ = tile.max(largest);
    V pooled = ratio(events, rows), pooled_rest = kBounded ? failures / rows : splat<V>(1);
    plain /= seen;
    plain_rest = kBounded ? plain_rest / seen : splat<V>(1);
    Mask<V> varied = (kBounded ? smaller(events, failures) : events) > kFewestEvents;

    const V floor = splat<V>(std::cbrt(kEpsilon<T>));
    highest_ = largest_ * pooled * pooled_rest * T(1 / kLeastShape);
    lowest_ = floor;
    if constexpr (kBounded) {
      highest_ = largest_ <= 1 ? floor : highest_;
      lowest_ = tile.in_any_cell(partial) ? floor : highest_;
    }

    auto [spread, rise] = totals(tile, [&](Index i) {
      V gap = only(size[i] > 0, rate[i] - plain), surprise = size[i] * (rate[i] - pooled);
      V chance = kBounded ? rate[i] * (1 - 2 * pooled) + pooled * pooled : rate[i];
      return several(gap * gap, surprise * surprise - size[i] * chance);
    });
    V above = larger(spread / (plain * plain_rest) - T(0.7) * noise, T(0.3) * noise);
    above = clip(largest_ * above / seen, lowest_, highest_);
    V start_size = largest_ / above;
    auto [middle, middle_rest] = totals(tile, [&](Index i) {
      V weight = size[i] / (size[i] + start_size);
      return several(weight * rate[i], kBounded ? weight * (1 - rate[i]) : weight);
    });
    Mask<V> balanced = largest_ * tile.max(inverse_least) <= kBalanced;
    Climb best{middle / middle_rest, above, ~varied};
    Climb low{pooled / pooled_rest, lowest_, ~varied | balanced | (lowest_ == highest_)};
    for (Climb* start : {&best, &low}) climb(tile, *start);

    Mask<V> rivals = varied & (magnitude(best.excess - low.excess) > T(0.01) * (1 + low.excess)) &
                     ((rise <= 0) | ~balanced);
    if (any(rivals)) {
      rivals &= ~(cells.misfit(tile, prior_at(best)) < cells.misfit(tile, prior_at(low)));
      best = {rivals ? low.odds : best.odds, rivals ? low.excess : best.excess,
              rivals ? low.done : best.done};
    }
    Mask<V> spread_out = varied & (best.excess > floor);
    auto prior = prior_at(best);
    return {best.odds, only(spread_out, best.excess / largest_), spread_out ? prior.mean : pooled,
            spread_out ? prior.rest : pooled_rest, best.done};
  }

 private:
  static constexpr int kMostSteps = 100;
  static constexpr T kLongestStep = 3, kLongestFall = 1, kBalanced = 20, kFewestEvents = 1e-9;
  static constexpr double kLeastShape = 1e-9;

  struct Climb {
    V odds, excess;
    Mask<V> done;
  };

  static V clip(V value, V low, V high) { return smaller(larger(value, low), high); }

  typename Likelihood::Prior prior_at(const Climb& state) const {
    return Likelihood::Prior::from_odds(state.odds, largest_ / state.excess);
  }

  void climb(const Tile& tile, Climb& state) const {
    const V tiny = splat<V>(kEpsilon<T> * kEpsilon<T>), one = splat<V>(1);
    const V tolerance = splat<V>(std::pow(kEpsilon<T>, 0.3)), longest = splat<V>(kLongestStep);
    V last_step{}, reach = longest;
    for (int step = 0; step < kMostSteps && !all(state.done); ++step) {
      auto at = cells.derivatives(tile, prior_at(state));
      V per_bend = 1 / larger(larger(-at.aa, magnitude(at.a)), tiny);
      V slope = at.m + at.am * (at.a * per_bend), curvature = at.mm + at.am * (at.am * per_bend);
      V m_by_u = -1 - 1 / state.excess;
      curvature = m_by_u * (curvature * m_by_u + slope * (1 + m_by_u));
      slope *= m_by_u;
      V change = slope / larger(-curvature, magnitude(slope) * (1 / kLongestStep) + tiny);

      reach = change * last_step < 0 ? T(0.7) * smaller(reach, magnitude(last_step))
                                     : smaller(T(1.5) * reach, longest);
      change = clip(change, -smaller(reach, splat<V>(kLongestFall)), reach);
      V growth = change < 0 ? change / (1 - change) : change * (1 + change / 2);
      V excess = clip(state.excess + (1 + state.excess) * growth, lowest_, highest_);
      last_step = 2 * (excess - state.excess) / (2 + excess + state.excess);
      V a_step = clip((at.a + at.am * m_by_u * last_step) * per_bend, -one, one);
      state.odds = state.done ? state.odds : state.odds * (2 + a_step) / (2 - a_step);
      state.excess = state.done ? state.excess : excess;
      state.done |= (magnitude(last_step) < tolerance) & (magnitude(a_step) < tolerance);
    }
  }

  V largest_, lowest_, highest_;  // the largest size, and the limits of the excess
};

}  // namespace pcs
