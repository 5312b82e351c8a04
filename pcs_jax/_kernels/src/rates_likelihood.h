// The marginal likelihood of counts under a conjugate prior: _methods/rates/likelihood.py.
#pragma once

#include "elementary.h"
#include "tiles.h"

namespace pcs {

// A tile's counts. Rates are `kBounded` by 1 under a beta prior, and not under a gamma one.
template <class Tile, bool kBounded>
class RateLikelihood {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  struct Prior {
    V mean, rest, size;  // p; 1 − p, or 1 for a gamma prior; M

    static Prior from_odds(V odds, V size) {
      V rest = kBounded ? 1 / (1 + odds) : splat<V>(1);
      return {odds * rest, rest, size};
    }
  };

  // In a = ln odds and m = ln M.
  struct Derivatives {
    V a, m, aa, am, mm;
  };

  Column<V> rate, size;  // zero in an empty cell

  explicit RateLikelihood(Index vectors) : rate(vectors), size(vectors) {}

  // From a call's first two operands.
  void read(const Tile& tile, const Call& call) {
    tile.read(call.inputs[0], rate.data());
    tile.read(call.inputs[1], size.data());
    tile.clear_spare_lanes(rate.data());
    tile.clear_spare_lanes(size.data());
  }

  Derivatives derivatives(const Tile& tile, const Prior& prior) const {
    Derivatives events = of_term<kEvents>(tile, prior);
    if constexpr (!kBounded) return events;
    Derivatives failures = of_term<kFailures>(tile, prior), trials = of_term<kTrials>(tile, prior);
    V p = prior.mean, q = prior.rest;
    return {q * events.a - p * failures.a, events.m + failures.m - trials.m,
            q * q * events.aa + p * p * failures.aa - p * q * (events.a + failures.a),
            q * events.am - p * failures.am, events.mm + failures.mm - trials.mm};
  }

  // How far the log likelihood is below that of a free rate for each cell.
  __attribute__((noinline, flatten)) V misfit(const Tile& tile, const Prior& prior) const {
    V value = misfit_of<kEvents>(tile, prior);
    if constexpr (!kBounded) return value;
    return value + misfit_of<kFailures>(tile, prior) - misfit_of<kTrials>(tile, prior);
  }

 private:
  // The beta-binomial likelihood is the gamma-Poisson one of events and failures, over trials'.
  enum Term { kEvents, kFailures, kTrials };

  // Stirling's series in odd powers of 1/x, and its first and second derivatives.
  template <int kOrder>
  static V stirling(V square) {
    constexpr double kSeries[] = {1 / 12.,    -1 / 360., 1 / 1260.,
                                  -1 / 1680., 1 / 1188., -691 / 360360.};
    constexpr int kTerms = sizeof(T) == 4 ? 4 : 6;
    V value{};
#pragma GCC unroll 6
    for (int i = kTerms - 1; i >= 0; --i) {
      T term = kSeries[i] * (kOrder > 0 ? 2 * i + 1 : 1) * (kOrder > 1 ? 2 * i + 2 : 1);
      value = i == kTerms - 1 ? splat<V>(term) : value * square + term;
    }
    return value;
  }

  template <Term kTerm>
  static V of(V events, V failures) {
    return kTerm == kEvents ? events : kTerm == kFailures ? failures : splat<V>(1);
  }

  template <Term kTerm>
  static V signed_gap(V gap) {
    return kTerm == kEvents ? gap : kTerm == kFailures ? -gap : V{};
  }

  struct Digamma {
    V value, slope, inverse;  // ψ(x) − ln(x + 6), ψ′(x) − 1/x and 1/x
  };

  static Digamma digamma_parts(V x) {
    V t = 1 / (x + 6), square = t * t;
    // The steps 1/(x + i) in pairs. Scaled by t², their denominators can share one division.
    V first = (x * t) * (1 - t), second = first + 4 * square, third = first + 6 * square;
    V shared = 1 / (first * second * third);
    V a = shared * (second * third), b = shared * (first * third), c = shared * (first * second);
    V pairs = a + b + c, odd = 2 - 7 * t, inverse = (t - square) * a;
    V value = -t * (odd * pairs + T(0.5) + t * stirling<1>(square));
    V slope = odd * odd * (a * a + b * b + c * c) - 2 * pairs + T(0.5) + t * stirling<2>(square);
    return {value, square * slope - 6 * t * inverse, inverse};
  }

  // ln q − `less`, for q = 1 + `change` > 0, as in _arrays/logarithm.py.
  static V log_less(V quotient, V change, V less) {
    typedef std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t> Word;
    using Bits = Vector<Word, kLanes<T>>;
    constexpr int kFraction = std::numeric_limits<T>::digits - 1;
    constexpr T kWhole = Word(1) << kFraction;
    const Bits least = Bits(splat<V>(M_SQRT1_2));
    Bits bits = Bits(quotient) + (Bits(splat<V>(1)) - least);
    V exponent = V((bits >> kFraction) | Bits(splat<V>(kWhole))) -
                 (kWhole + std::numeric_limits<T>::max_exponent - 1);
    V fraction = exponent == 0 ? change : V((bits & ((Word(1) << kFraction) - 1)) + least) - 1;
    V w = fraction / (2 + fraction), square = w * w, fourth = square * square, even{}, odd{};
#pragma GCC unroll 5
    for (int i = kFraction / 10 - 1; i >= 0; --i) {
      even = even * fourth + T(2. / (4 * i + 3));
      odd = odd * fourth + T(2. / (4 * i + 5));
    }
    V bend = w * (square * (even + square * odd) - fraction);
    return (exponent * T(M_LN2) + fraction - less) + bend;
  }

  static V log_less_linear(V quotient, V change) { return log_less(quotient, change, change); }

  // Those of one term, in the logarithms of its own mean and of M.
  template <Term kTerm>
  Derivatives of_term(const Tile& tile, const Prior& prior) const {
    V shape = prior.size * of<kTerm>(prior.mean, prior.rest), raised = 1 / (shape + 6);
    Digamma before = digamma_parts(shape);
    auto [slope, bend, pull, share, mixed, square] = totals(tile, [&](Index i) {
      V events = size[i] * of<kTerm>(rate[i], 1 - rate[i]), inverse = 1 / (prior.size + size[i]);
      V removed = prior.size * inverse;
      V surprise = removed * size[i] * signed_gap<kTerm>(rate[i] - prior.mean);
      V curved = log_less_linear((shape + 6 + events) * raised * removed,
                                 raised * (surprise - 6 * size[i] * inverse));
      Digamma after = digamma_parts(shape + events);
      V own = shape * (curved + (after.value - before.value)) - 6 * events * removed * raised;
      return several(only(size[i] > 0, own), only(size[i] > 0, after.slope - before.slope),
                     surprise, events * after.inverse, events * after.inverse * surprise,
                     after.inverse * surprise * surprise);
    });
    V second = slope + shape * shape * bend;
    return {slope + pull, slope, second + pull - shape * share, second + mixed, second + square};
  }

  // x ln(x/y) − x + y, given `gap` = y − x.
  static V divergence(V x, V y, V gap) {
    return x > kEpsilon<T> * y ? -x * log_less_linear(y / x, gap / x) : y;
  }

  static V log_of_one_plus(V z) { return log_less(1 + z, z, V{}); }

  // ln Γ(x) − (x − ½) ln x + x − ½ ln 2π.
  __attribute__((noinline, flatten)) static V remainder(V x) {
    V t = 1 / (x + 6);
    V product = (x + 1) * t * (1 - 4 * t) * (1 - 3 * t) * (1 - 2 * t) * (1 - t);
    return t * stirling<0>(t * t) + (x + T(0.5)) * log_of_one_plus(6 / x) - 6 - logarithm(product);
  }

  template <Term kTerm>
  V misfit_of(const Tile& tile, const Prior& prior) const {
    V mean = of<kTerm>(prior.mean, prior.rest), shape = prior.size * mean,
      before = remainder(shape);
    return total(tile, [&](Index i) {
      if (!any(size[i] > 0)) return V{};  // Tables pad their problems with empty cells.
      V own = of<kTerm>(rate[i], 1 - rate[i]), gap = signed_gap<kTerm>(rate[i] - prior.mean);
      V kept = size[i] / (prior.size + size[i]), removed = prior.size / (prior.size + size[i]);
      V events = size[i] * own, posterior = kept * own + removed * mean;
      V distance = size[i] * divergence(own, posterior, -removed * gap) +
                   prior.size * divergence(mean, posterior, kept * gap);
      return distance + log_of_one_plus(events / shape) / 2 + (before - remainder(shape + events));
    });
  }
};

}  // namespace pcs
