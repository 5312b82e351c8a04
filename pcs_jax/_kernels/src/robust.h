// The robust empirical Bayes intervals about a common mean: `bounds` of _inference/intervals.py.
#pragma once

#include "intervals.h"

namespace pcs {

template <class Tile>
class RobustIntervals {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  RobustIntervals(const Call& call, Index n)
      : call_(call), critical_(call, n), variance_(n), weight_(n), factor_(n), upper_(n) {
    if (n) normal_ = critical_.normal();
  }

  // The estimates are the means plus `move(i)`.
  template <class Move>
  void write(const Tile& tile, Problem<Tile>& problem, V fitted_tau2, Move move) {
    critical_.find(tile, problem);
    V mass = total(tile, [&](Index i) { return problem.noisy[i] * problem.precision[i]; });
    V size = larger(problem.size, splat<V>(1)), per_unit = mass > 0 ? mass / size : splat<V>(1);
    V per_error = root(per_unit), error = 1 / per_error;
    V log_typical = total(tile,
                          [&](Index i) {
                            return only(problem.noisy[i] > 0, logarithm(problem.precision[i]));
                          }) /
                    size;
    V typical = per_unit * from_lanes<V>([&](int lane) { return std::exp(-log_typical[lane]); });
    V tau2 = larger(fitted_tau2 * per_unit, 2 * typical / size), per_tau2 = 1 / tau2;

    // From here on variances are in units of τ², and a weight is the share that a cell keeps.
    per_unit *= per_tau2, per_error *= root(per_tau2), error *= root(tau2);
    auto [w, wd, ww] = totals(tile, [&](Index i) {
      variance_[i] = problem.variance(i) * per_unit;
      V w = weight_[i] = only(problem.empty[i] == 0, 1 / (1 + variance_[i]));
      return several(w, w * problem.deviation(i), w * w);
    });
    V per_mass = 1 / w, centre = wd * per_mass;
    auto residual = [&](Index i) { return (problem.deviation(i) - centre) * per_error; };
    auto [fourth, noise, noise_squared] = totals(tile, [&](Index i) {
      V r = residual(i), rr = weight_[i] * r * r, v = weight_[i] * variance_[i];
      return several(rr * (rr - 6 * v) + 3 * v * v, v * v, v * v * (v * v));
    });
    V kurtosis = larger(fourth, ww + ratio(32 * noise_squared, noise)) / ww;
    for (Index i = 0; i < tile.vectors(); ++i) {
      factor_[i] = robust_critical_value(variance_[i] * (1 + per_mass), kurtosis) / normal_;
    }

    V far = 2 * logarithm(100 * size);
    Mask<V> no_residual = problem.residual_dof() <= 0;
    write_intervals(tile, call_, problem, upper_, [&](Index i) {
      V v = variance_[i], r = residual(i), raw = critical_[i] * root(v);
      V middle = -v * weight_[i] * r, margin = factor_[i] * weight_[i] * raw;
      V removed = v / larger(1 + v, r * r / (kUsualDistance * kUsualDistance));
      V own_margin = raw * root(1 - removed), estimate = move(i) * per_error;
      V lower = smaller(smaller(middle - margin, estimate), -removed * r - own_margin);
      V upper = larger(larger(middle + margin, estimate), -removed * r + own_margin);
      Mask<V> apart = r * r > far * (1 + v);
      lower = no_residual | (apart & (lower > -raw)) ? -raw : lower;
      upper = no_residual | (apart & (upper < raw)) ? raw : upper;
      return several(error * lower, error * upper);
    });
  }

 private:
  static constexpr int kRows = 129, kColumns = 41;
  static constexpr T kUsualDistance = 1.5;
  using Places = Vector<std::int32_t, kLanes<T>>;

  // A position in 0 to `last`, as a whole number below `last` and the rest. A NaN gives 0.
  static Places split(V& position, int last) {
    position = larger(position, V{});
    Places whole = __builtin_convertvector(smaller(position, splat<V>(last - 1)), Places);
    position -= __builtin_convertvector(whole, V);
    return whole;
  }

  static V between(const T* values, Places places, V share) {
    V first = from_lanes<V>([&](int lane) { return values[places[lane]]; });
    return first +
           share * (from_lanes<V>([&](int lane) { return values[places[lane] + 1]; }) - first);
  }

  // `tabulated_critical_value` of _inference/robust.py, whose tables follow the series for t.
  V robust_critical_value(V m2, V kurtosis) const {
    const T *log_reach = critical_.constants() + CriticalValues<Tile>::kTerms,
            *table = log_reach + kRows;
    V down = (1 - 1 / (1 + root(root(m2)))) * T(kRows - 1);
    Places row = split(down, kRows - 1);
    V share = root(root(kurtosis - 1)) * exponential(between(log_reach, row, down) * T(-0.25));
    V across = smaller(larger(share, splat<V>(1e-5)), splat<V>(1)) * T(kColumns - 1);
    Places place = row * kColumns + split(across, kColumns - 1);
    V above = between(table, place, across), below = between(table + kColumns, place, across);
    return root(1 + m2) * (above + down * (below - above));
  }

  const Call& call_;
  CriticalValues<Tile> critical_;
  Column<V> variance_, weight_, factor_, upper_;
  T normal_ = 0;
};

}  // namespace pcs
