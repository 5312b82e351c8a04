// The estimates, weights, risk estimate and gradient of the methods in rules.h.
#pragma once

#include "cotangents.h"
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
    V unit = answer(problem.status, 1 / problem.mass), imbalance = problem.imbalance;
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

template <class Tile>
struct Gradient : Shrinker<Tile> {
  using V = typename Tile::V;
  Cotangents<Tile> cotangents;

  Gradient(const Call& call, Index n) : Shrinker<Tile>(call, n), cotangents(call, n) {}

  void operator()(const Tile& tile) {
    auto rule = this->solve(tile);
    const auto& problem = this->problem;
    const Array& of_estimates = this->call.inputs[this->call.input_count - 1];
    const V* given = cotangents.read(tile, of_estimates);
    Prefetcher later(tile, of_estimates);
    auto [of_removed, of_fit] = totals(tile, [&](Index i) {
      later.step(i);
      return several(only(problem.noisy[i] > 0, -given[i] * problem.deviation(i)),
                     given[i] * (problem.noisy[i] * rule.removed + problem.empty[i]));
    });
    V of_wald = of_removed * rule.by_wald;
    V of_centre = (of_fit - 2 * of_wald * problem.imbalance) / problem.mass;
    cotangents.write(tile, problem, of_removed * rule.by_parameter, [&](Index i) {
      V precision = problem.precision[i], pull = precision * problem.deviation(i);
      V direct = given[i] * (1 - problem.noisy[i] * rule.removed);
      V through_sums = of_wald * pull + precision * of_centre;
      return several(direct + of_wald * pull + through_sums, -pull * through_sums);
    });
  }
};

}  // namespace pcs
