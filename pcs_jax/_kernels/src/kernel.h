// _methods/kernel.py, with the loop of _solvers/descent.py and the step of newton.py. Each lane
// goes through its starts at its own pace.
#pragma once

#include "newton.h"
#include "ridge.h"

namespace pcs {

template <class Tile>
class SmoothingKernel {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  static constexpr Index kCost = 256;

  SmoothingKernel(const Call& call, Problem<Tile>& problem, Index n)
      : call_(call),
        problem_(problem),
        ridge_(call, problem, n),
        risk_(n),
        system_(n),
        accepted_(n),
        best_(n),
        alone_(n),
        landing_(n) {}

  Mask<V> tune(const Tile& tile) {
    ridge_.tune(tile);
    standardize(tile);
    lowest_ = splat<V>(kInfinity<T>), converged_ = Mask<V>{};
    start_ = V{}, active_ = has_answer(problem_.status);
    for (Index j = 0; j < tile.cells(); ++j) best_[j] = risk_.cells[j].observed;
    begin(~Mask<V>{});
    while (any(active_)) risk_.has_dominant_cell(fewest_) ? advance<true>() : advance<false>();
    return converged_;
  }

  void write_choice(const Tile& tile) {
    for (V& penalty : best_) penalty *= unit_;
    tile.write(call_.outputs[0], best_.data());
  }

  void write_estimates(const Tile& tile) {
    for (Index j = 0; j < tile.cells(); ++j) risk_.cells[j].penalty = best_[j];
    risk_.has_dominant_cell(fewest_) ? risk_.template expand<true>()
                                     : risk_.template expand<false>();
    problem_.write_moved(tile, call_, [&](Index j) { return error_ * risk_.cells[j].move; });
  }

 private:
  static constexpr T kBalancedCounts = 2, kBalancedVariances = 100;
  static constexpr T kMostSteps = 300, kPatience = 16, kSameBasin = 1.1;
  static constexpr T kFirstDamping = 0.05, kNearBound = 0.05, kLargestRise = 10, kLargestFall = 0.9;

  static V rounding(V value) { return 16 * kEpsilon<T> * (1 + magnitude(value)); }

  // Penalties are in units of the best ridge's, and variances in those of the mean precision.
  void standardize(const Tile& tile) {
    V ridge = ridge_.penalty();
    V fewest = least(tile, [&](Index j) {
      return problem_.empty[j] == 0 ? problem_.count[j] : splat<V>(kInfinity<T>);
    });
    unit_ = ridge > 0 ? larger(ridge, kEpsilon<T> * fewest) : splat<V>(1);
    first_ = ridge > 0 ? ridge / unit_ : splat<V>(1), fewest_ = fewest / unit_;
    V mass = total(tile, [&](Index j) { return problem_.noisy[j] * problem_.precision[j]; });
    V precision = ratio(mass, problem_.size), per_error = root(precision);
    V per_mass = ratio(splat<V>(1), mass), per_unit = 1 / unit_, most{};
    V least_variance = splat<V>(kInfinity<T>);
    error_ = ratio(splat<V>(1), per_error);
    for (Index j = 0; j < tile.cells(); ++j) {
      auto& cell = risk_.cells[j];
      Mask<V> seen = problem_.empty[j] == 0;
      cell.deviation = problem_.deviation(j) * per_error;
      cell.variance = ridge_.distances.variance[j] * precision;
      cell.loss_weight = problem_.noisy[j] * problem_.precision[j] * per_mass;
      cell.count = (seen ? problem_.count[j] : splat<V>(1)) * per_unit;
      cell.observed = one_where<V>(seen);
      most = larger(most, only(seen, cell.count));
      least_variance = seen ? smaller(least_variance, cell.variance) : least_variance;
    }
    V most_variance = largest(tile, [&](Index j) { return risk_.cells[j].variance; });
    Mask<V> unequal = (most > kBalancedCounts * (fewest * per_unit)) |
                      (most_variance > kBalancedVariances * least_variance);
    heavy_ = most, starts_ = unequal ? splat<V>(3) : splat<V>(1);
    Mask<V> taken{};
    for (Index j = 0; j < tile.cells(); ++j) {
      Mask<V> first =
          ~taken & (problem_.empty[j] == 0) & (risk_.cells[j].variance == least_variance);
      alone_[j] = only(first, most);
      taken |= first;
    }
  }

  // The best ridge; the most precise cell lending alone; and all cells lending heavily.
  void begin(Mask<V> lanes) {
    V common = start_ == 0 ? first_ : heavy_;
    for (std::size_t j = 0; j < risk_.cells.size(); ++j) {
      auto& cell = risk_.cells[j];
      cell.penalty = lanes ? (start_ == 1 ? alone_[j] : common * cell.observed) : cell.penalty;
    }
    damping_ = lanes ? splat<V>(kFirstDamping) : damping_;
    value_ = lanes ? splat<V>(kInfinity<T>) : value_;
    slope_ = lanes ? splat<V>(kInfinity<T>) : slope_;
    steps_ = only(~lanes, steps_), idle_ = only(~lanes, idle_), trying_ &= ~lanes;
  }

  // Looks at each lane's penalties, and chooses its next. A step that fails is taken back.
  template <bool kGuarded>
  __attribute__((noinline, flatten)) void advance() {
    const Index n = risk_.cells.size();
    V value = risk_.template expand<kGuarded>(), slope{};
    Mask<V> refused = trying_ & ~(value <= value_ + rounding(value_)), far{};
    for (Index j = 0; j < n; ++j) {
      const auto& cell = risk_.cells[j];
      V gradient = cell.gradient * (cell.observed + cell.penalty);
      gradient = system_.rows[j].gradient = only((cell.penalty > 0) | (gradient < 0), gradient);
      slope += 2 * magnitude(gradient);
      accepted_[j] = refused ? accepted_[j] : cell.penalty;
      far |= larger(cell.penalty, best_[j]) >
             kSameBasin * smaller(cell.penalty, best_[j]) + (kSameBasin - 1);
    }
    V refined = refused ? larger(4 * damping_, splat<V>(kFirstDamping)) : damping_ * T(1. / 3);
    damping_ = trying_ ? refined : damping_;
    Mask<V> gained = (value < value_ - rounding(value)) | (slope < T(0.5) * slope_);
    idle_ = refused ? idle_ : only(~gained, idle_ + 1);
    value_ = refused ? value_ : value;
    slope_ = refused ? slope_ : gained ? slope : smaller(slope, slope_);
    steps_ += one_where<V>(~refused);

    V scale = 1 + magnitude(value);
    Mask<V> ended = slope <= T(std::pow(kEpsilon<T>, 0.7)) * scale;
    ended |= (idle_ >= kPatience) | (steps_ > kMostSteps);
    Mask<V> rejoined = converged_ & ~far & (value >= lowest_);
    ended = active_ & ~refused & (ended | rejoined);
    trying_ = active_ & ~ended & ~refused;
    if (any(trying_)) step<kGuarded>(slope);
    if (any(refused)) {
      for (Index j = 0; j < n; ++j) {
        risk_.cells[j].penalty = refused ? accepted_[j] : risk_.cells[j].penalty;
      }
    }
    if (any(ended)) finish(ended, value);
  }

  template <bool kGuarded>
  void step(V slope) {
    const Index n = risk_.cells.size();
    V near = smaller(slope, splat<V>(kNearBound));
    near *= 1 + near * (T(1. / 2) + near * (T(1. / 6) + near * T(1. / 24)));  // exp(near) − 1
    for (Index j = 0; j < n; ++j) {
      auto& row = system_.rows[j];
      V penalty = risk_.cells[j].penalty;
      landing_[j] = (row.gradient > 0) & (penalty <= near);
      Mask<V> free = (row.gradient != 0) & ~landing_[j];
      row.scale = only(free, 1 + penalty), row.gradient = only(free, row.gradient);
    }
    system_.template solve<kGuarded>(risk_, damping_ * slope / 2, trying_);
    V rise{}, fall{};
    for (Index j = 0; j < n; ++j) {
      rise = larger(rise, system_.rows[j].change);
      fall = larger(fall, only(risk_.cells[j].penalty > 3, -system_.rows[j].change));
    }
    V length =
        1 / larger(larger(rise * (1 / kLargestRise), fall * (1 / kLargestFall)), splat<V>(1));
    for (Index j = 0; j < n; ++j) {
      V& penalty = risk_.cells[j].penalty;
      V change = landing_[j] ? -penalty : system_.rows[j].scale * system_.rows[j].change;
      penalty = trying_ ? larger(V{}, penalty + length * change) : penalty;
    }
  }

  // Keeps the better minimum. Among those that tie but for rounding, one that converged.
  void finish(Mask<V> lanes, V value) {
    V scale = 1 + magnitude(value);
    Mask<V> converged = is_finite(value) & (slope_ <= 4 * std::sqrt(kEpsilon<T>) * scale);
    value += only(~converged, 64 * kEpsilon<T> * scale);
    Mask<V> better = lanes & (value < lowest_);
    for (std::size_t j = 0; j < risk_.cells.size(); ++j)
      best_[j] = better ? accepted_[j] : best_[j];
    lowest_ = better ? value : lowest_, converged_ = better ? converged : converged_;
    start_ += one_where<V>(lanes);
    active_ &= start_ < starts_;
    begin(lanes & active_);
  }

  const Call& call_;
  Problem<Tile>& problem_;
  Ridge<Tile> ridge_;
  KernelRisk<V> risk_;
  NewtonSystem<V> system_;
  Column<V> accepted_, best_, alone_;
  std::vector<Mask<V>> landing_;
  V unit_, error_, fewest_, first_, heavy_, starts_;            // of the problem
  V start_, damping_{}, value_{}, slope_{}, steps_{}, idle_{};  // of the present descent
  V lowest_;                                                    // of the best so far
  Mask<V> active_, trying_{}, converged_;
};

}  // namespace pcs
