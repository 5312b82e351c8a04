// The global minimum over one parameter t ≥ 0, as by _solvers/scalar.py and bracketing.py.
#pragma once

#include "tiles.h"

namespace pcs {

// The slopes of an objective's rising and falling parts, on any one scale.
template <class V>
struct Slopes {
  V rise, fall;
  Mask<V> for_good{};  // whether the objective is known to rise from here on
};

// An objective has `slopes(tile, t)`, and `value(tile, t)`, which only a choice between two minima
// needs. The search ends where it rises beyond `top`.
template <class Tile, class Objective>
class ScalarSearch {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  V best{};
  Mask<V> converged;

  ScalarSearch(const Tile& tile, Objective& objective, V top, V unevenness)
      : converged(is_finite(top)), tile_(tile), objective_(objective) {
    const V growth = larger(1 + 4 / root(unevenness), splat<V>(kLeastGrowth));
    Point last{V{}, splat<V>(kNaN<T>)};
    Mask<V> scanning = converged;
    for (V t{};;) {
      Slopes<V> slopes = objective.slopes(tile, t);
      Point next = point(t, slopes);
      converged &= ~scanning | is_finite(slopes.rise - slopes.fall);
      Mask<V> rising = next.balance >= 1, crosses = scanning & rising & (last.balance < 1);
      found_ |= rising & (t == 0);
      if (any(crosses & bracketed_)) settle();
      low_.take(crosses, last);
      high_.take(crosses, next);
      bracketed_ |= crosses;
      Mask<V> nearing = rising & ~(next.balance > last.balance);
      last = next;
      scanning &= converged & ~(rising & (slopes.for_good | (t >= top)));
      if (!any(scanning)) break;
      V clear = rising ? next.balance : root(magnitude(slopes.fall / slopes.rise));
      V least = nearing ? splat<V>(kLeastGrowth) : growth;
      t = (1 + t) * smaller(larger(clear, least), growth * growth * growth) - 1;
      converged &= ~scanning | (t < kInfinity<T>);
      t = scanning ? t : last.t;
    }
    if (any(bracketed_)) settle();
  }

 private:
  static constexpr T kLeastGrowth = 1.3, kMostBalance = 64;
  static constexpr int kSecantSteps = 12, kMostSteps = 100;

  struct Point {
    V t, balance;

    void take(Mask<V> mask, const Point& other) {
      t = mask ? other.t : t;
      balance = mask ? other.balance : balance;
    }
  };

  static Point point(V t, const Slopes<V>& slopes) {
    Mask<V> moderate = slopes.fall * kMostBalance > larger(slopes.rise, V{});
    return {t, moderate ? slopes.rise / slopes.fall : splat<V>(kMostBalance)};
  }

  void settle() {
    V candidate = polish();
    Mask<V> better = bracketed_;
    if (any(bracketed_ & found_)) better &= ~found_ | (value(candidate) < value(best));
    best = better ? candidate : best;
    found_ |= bracketed_;
    bracketed_ = Mask<V>{};
  }

  __attribute__((noinline)) V value(V t) { return objective_.value(tile_, t); }

  // Where the balance is 1, between `low_` and `high_`: by secants, and by halving if those stray.
  V polish() {
    const T tolerance = std::pow(kEpsilon<T>, 0.7);
    Point low = low_, high = high_, before = low, last = high;
    Mask<V> active = bracketed_;
    for (int step = 0; step < kMostSteps; ++step) {
      V secant =
          last.t - (last.balance - 1) * (last.t - before.t) / (last.balance - before.balance);
      Mask<V> inside = (secant >= low.t) & (secant <= high.t);
      if (step >= kSecantSteps) inside = Mask<V>{};
      V next = inside ? secant : (low.t + high.t) / 2, scale = 1 + next;
      // A secant's error is about the product of those of the two points that gave it.
      V other = inside ? magnitude(next - before.t) / scale : splat<V>(1);
      Mask<V> settled = magnitude(next - last.t) * other <= tolerance * scale;
      before = last;
      last.t = active ? next : last.t;
      active &= ~settled;
      if (!any(active)) break;
      last = point(last.t, objective_.slopes(tile_, last.t));
      low.take(last.balance < 1, last);
      high.take(last.balance >= 1, last);
    }
    converged &= ~active;
    return last.t;
  }

  const Tile& tile_;
  Objective& objective_;
  Point low_{}, high_{};
  Mask<V> found_{}, bracketed_{};
};

}  // namespace pcs
