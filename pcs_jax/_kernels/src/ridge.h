// _methods/ridge.py and generalized_ridge.py, which pull a cell toward the others' plain average.
#pragma once

#include "scalar.h"
#include "tuned.h"

namespace pcs {

// `distance_to_others` of _methods/families/penalized.py.
template <class Tile>
struct Distances {
  using V = typename Tile::V;
  Column<V> variance;
  V others;

  explicit Distances(Index n) : variance(n) {}

  void measure(const Tile& tile, const Problem<Tile>& problem) {
    V most{};
    auto [size, deviations, variances] = totals(tile, [&](Index i) {
      variance[i] = problem.variance(i);
      most = larger(most, variance[i]);
      return several(1 - problem.empty[i], problem.deviation(i), variance[i]);
    });
    others = size - 1;
    per_other_ = only(others > 0, 1 / others);
    mean_ = deviations * per_other_, all_ = variances, rest_ = all_ - tile.max(most);
    // Subtracting a dominant variance would lose the rest in rounding.
    if (any(64 * rest_ < all_)) {
      rest_ = total(tile, [&](Index i) { return only(~dominates(i), variance[i]); });
    }
  }

  V gap(V deviation) const { return mean_ - (1 + per_other_) * deviation; }
  V noise(Index i) const {
    return (dominates(i) ? rest_ : all_ - variance[i]) * (per_other_ * per_other_);
  }

 private:
  Mask<V> dominates(Index i) const { return variance[i] > Element<V>(0.75) * all_; }

  V per_other_, mean_, all_, rest_;
};

template <class Tile>
struct GeneralizedRidge {
  using V = typename Tile::V;
  static constexpr Index kCost = 2, kMostAcross = 4;
  const Call& call;
  Problem<Tile> problem;
  Distances<Tile> distances;

  GeneralizedRidge(const Call& call, Index n) : call(call), problem(n), distances(n) {}

  void operator()(const Tile& tile) {
    problem.pose(tile, call);
    distances.measure(tile, problem);
    problem.write_moved(tile, call, [&](Index i) {
      V gap = distances.gap(problem.deviation(i)), variance = distances.variance[i];
      return gap * (variance / (variance + distances.noise(i) + gap * gap));
    });
  }
};

// With s = (J − 1)λ = lowest·(1 + t), the objective is Σ (n² + s²e)/(n + s)², where e is the mean
// squared error of the others' average in units of v.
template <class Tile>
class Ridge {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  static constexpr Index kCost = 16;
  Distances<Tile> distances;

  Ridge(const Call& call, Problem<Tile>& problem, Index n)
      : distances(n), call_(call), problem_(problem), count_(n), error_(n), noisy_(problem.noisy) {}

  Mask<V> tune(const Tile& tile) {
    distances.measure(tile, problem_);
    // Cell k alone is best served by s = n/e, so the minimum lies among those.
    const V none = splat<V>(-kInfinity<T>);
    V most_wary{}, least_wary = none, most{}, fewest = none;
    for (Index i = 0; i < tile.vectors(); ++i) {
      Mask<V> noisy = noisy_[i] > 0;
      V gap = distances.gap(problem_.deviation(i));
      error_[i] =
          only(noisy, (gap * gap + distances.noise(i)) * problem_.precision[i] + kEpsilon<T>);
      count_[i] = noisy ? problem_.count[i] : splat<V>(1);
      V wary = error_[i] / count_[i];
      most_wary = larger(most_wary, wary), least_wary = larger(least_wary, noisy ? -wary : none);
      most = larger(most, only(noisy, count_[i]));
      fewest = larger(fewest, noisy ? -count_[i] : none);
    }
    Mask<V> shrunk = (problem_.size > 0) & (distances.others > 0);
    lowest_ = shrunk ? T(0.75) / tile.max(most_wary) : splat<V>(1);
    V top = shrunk ? -1 / (tile.max(least_wary) * lowest_) : splat<V>(kNaN<T>);
    V unevenness = tile.max(most) / -tile.max(fewest);
    // The balance can fall only so far, as it does with one cell of each extreme count.
    deepest_fall_ = larger(T(0.15) * unevenness + T(0.41), splat<V>(1));
    deepest_fall_ *= deepest_fall_;
    ScalarSearch search(tile, *this, top, unevenness);
    total_ = only(shrunk, lowest_ * (1 + search.best));
    return search.converged | ~shrunk;
  }

  Slopes<V> slopes(const Tile& tile, V t) const {
    V s = lowest_ * (1 + t);
    auto [rise, fall] = totals(tile, [&](Index i) {
      V inverse = 1 / (count_[i] + s), kept = count_[i] * inverse, common = kept * inverse;
      return several(common * (error_[i] * inverse), common * (noisy_[i] * kept));
    });
    return {s * rise, fall, s * rise > deepest_fall_ * fall};
  }

  V value(const Tile& tile, V t) const {
    V s = lowest_ * (1 + t);
    return total(tile, [&](Index i) {
      V inverse = 1 / (count_[i] + s), kept = count_[i] * inverse, lent = s * inverse;
      return noisy_[i] * kept * kept + lent * (lent * error_[i]);
    });
  }

  V penalty() const { return only(total_ > 0, total_ / distances.others); }

  void write_choice(const Tile& tile) {
    tile.template write_scalar<T>(call_.outputs[0], penalty());
  }

  void write_estimates(const Tile& tile) {
    problem_.write_moved(tile, call_, [&](Index i) {
      return distances.gap(problem_.deviation(i)) * (total_ / (count_[i] + total_));
    });
  }

 private:
  const Call& call_;
  Problem<Tile>& problem_;
  Column<V> count_, error_;
  const Column<V>& noisy_;
  V lowest_, deepest_fall_, total_;
};

}  // namespace pcs
