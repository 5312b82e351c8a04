// The estimates, weights, risk estimate and gradient of the methods in rules.h.
#pragma once

#include "rules.h"

namespace pcs {

template <class Tile>
struct Shrinker {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 1;
  static constexpr Index kMostAcross = 4;
  const Call& call;
  Problem<Tile> problem;

  Shrinker(const Call& call, Index vectors) : call(call), problem(vectors) {}

  Rule<V> solve(const Tile& tile) {
    problem.pose(tile, call);
    return choose_rule(tile, call, problem.wald, problem.residual_dof(), problem.status);
  }

  // Σ a_j d_j. It is zero but for rounding, which matters beside a cell that is known exactly.
  V imbalance(const Tile& tile) const {
    return total(tile, [&](Index i) { return problem.precision[i] * problem.deviation(i); });
  }
};

template <class Tile>
struct Estimates : Shrinker<Tile> {
  using Shrinker<Tile>::Shrinker;

  void operator()(const Tile& tile) {
    auto rule = this->solve(tile);
    auto centre = this->problem.centre;
    this->problem.write_estimates(
        tile, this->call, [&](Index) { return centre; }, [&](Index) { return rule.removed; });
  }
};

template <class Tile>
struct Weights : Shrinker<Tile> {
  using V = typename Tile::V;
  static constexpr Index kCost = 4;
  static constexpr Index kMostAcross = 1;
  const Index rows_at_once;
  Column<V> common, lent, kept, paired, rows;

  Weights(const Call& call, Index n)
      : Shrinker<Tile>(call, n),
        rows_at_once(Tile::kProblems > 1 ? n : 1),
        common(n),
        lent(n),
        kept(n),
        paired(n),
        rows(rows_at_once * n) {}

  void operator()(const Tile& tile) {
    auto rule = this->solve(tile);
    const auto& problem = this->problem;
    V unit = answer(problem.status, 1 / problem.mass), imbalance = this->imbalance(tile);
    const Index n = tile.vectors();
    for (Index i = 0; i < n; ++i) {
      common[i] = problem.precision[i] * unit;
      lent[i] = problem.precision[i] * problem.deviation(i) - common[i] * imbalance;
      kept[i] = problem.noisy[i] > 0 ? rule.kept : 1 - problem.empty[i];
      paired[i] = only(problem.noisy[i] > 0, rule.paired * problem.deviation(i));
    }
    for (Index first = 0; first < tile.cells(); first += rows_at_once) {
      V* row = rows.data();
      for (Index k = first; k < first + rows_at_once; ++k, row += n) {
        V own = tile.pick(kept.data(), k), pull = tile.pick(paired.data(), k);
        for (Index i = 0; i < n; ++i) row[i] = (1 - own) * common[i] + pull * lent[i];
        tile.add_to_cell(row, k, own);
      }
      tile.write(this->call.outputs[0], rows.data(), first, rows_at_once);
    }
  }
};

// _inference/stein.py.
template <class Tile>
struct Risk : Shrinker<Tile> {
  using Shrinker<Tile>::Shrinker;

  void operator()(const Tile& tile) {
    auto rule = this->solve(tile);
    const auto& problem = this->problem;
    auto moved = total(tile, [&](Index i) {
      auto change = problem.noisy[i] * rule.removed * (problem.mean[i] - problem.centre);
      return problem.precision[i] * change * change;
    });
    auto risk = answer(problem.status, moved + problem.size - 2 * rule.divergence);
    tile.template write_scalar<typename Tile::T>(this->call.outputs[0], risk);
  }
};

// From the cotangent of the estimates to those of the mean, variance, count and parameter.
// A result of size 0 is not wanted.
template <class Tile>
struct Gradient : Shrinker<Tile> {
  using V = typename Tile::V;
  Column<V> given, results[kCount + 1];

  Gradient(const Call& call, Index n)
      : Shrinker<Tile>(call, n), given(n), results{Column<V>(n), Column<V>(n), Column<V>(n)} {}

  void operator()(const Tile& tile) {
    auto rule = this->solve(tile);
    const Call& call = this->call;
    const auto& problem = this->problem;
    tile.read(call.inputs[call.input_count - 1], given.data());
    tile.clear_spare_lanes(given.data());
    auto [of_removed, of_fit] = totals(tile, [&](Index i) {
      return several(only(problem.noisy[i] > 0, -given[i] * problem.deviation(i)),
                     given[i] * (problem.noisy[i] * rule.removed + problem.empty[i]));
    });
    V of_wald = of_removed * rule.by_wald;
    V of_centre = (of_fit - 2 * of_wald * this->imbalance(tile)) / problem.mass;

    Mask<V> solved = has_answer(problem.status);
    for (Index i = 0; i < tile.vectors(); ++i) {
      V deviation = problem.deviation(i), precision = problem.precision[i];
      V direct = given[i] * (1 - problem.noisy[i] * rule.removed);
      V of_mean = direct + precision * (2 * of_wald * deviation + of_centre);
      V of_count = deviation * (of_wald * deviation + of_centre) / problem.within[i];
      results[kMean][i] = only(solved & (problem.empty[i] == 0), of_mean);
      results[kCount][i] = only(solved & (problem.noisy[i] > 0), of_count);
      results[kVariance][i] = -results[kCount][i] * precision;
    }
    for (int k : {kMean, kVariance, kCount}) {
      if (call.outputs[k].size) tile.write(call.outputs[k], results[k].data());
    }
    if (const Array& of_parameter = call.outputs[kCount + 1]; of_parameter.size) {
      V value = only(solved, of_removed * rule.by_parameter);
      tile.template write_scalar<typename Tile::T>(of_parameter, value);
    }
  }
};

}  // namespace pcs
