// The estimates, weights, risk estimate and gradient of the methods in rules.h.
#pragma once

#include "rules.h"

namespace pcs {

template <class Tile>
struct Shrinker {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 1;
  const Call& call;
  Problem<Tile> problem;

  Shrinker(const Call& call, Index vectors) : call(call), problem(vectors) {}

  Rule<V> solve(const Tile& tile) {
    problem.pose(tile, call);
    return choose_rule(tile, call, problem.wald, problem.residual_dof(), problem.status);
  }

  // Σ a_j d_j. It is zero but for rounding, which matters beside a cell that is known exactly.
  V imbalance(const Tile& tile) const {
    return total(tile, [&](Index i) {
      return problem.cells[i].precision * problem.deviation(problem.cells[i]);
    });
  }
};

template <class Tile>
struct Estimates : Shrinker<Tile> {
  using Shrinker<Tile>::Shrinker;

  void operator()(const Tile& tile) {
    auto rule = this->solve(tile);
    auto centre = this->problem.centre;
    this->problem.store_estimates(
        tile, this->call, [&](Index) { return centre; }, [&](Index) { return rule.removed; });
  }
};

template <class Tile>
struct Weights : Shrinker<Tile> {
  using Shrinker<Tile>::Shrinker;
  using V = typename Tile::V;
  static constexpr Index kCost = 4;

  void operator()(const Tile& tile) {
    auto rule = this->solve(tile);
    const auto& problem = this->problem;
    const auto& cells = problem.cells;
    V unit = 1 / problem.mass, imbalance = this->imbalance(tile);
    for (Index k = 0; k < tile.cells(); ++k) {
      V noisy = tile.pick(k, [&](Index i) { return cells[i].noisy; });
      V seen = tile.pick(k, [&](Index i) { return one_where<V>(problem.observed(cells[i])); });
      V deviation = tile.pick(k, [&](Index i) { return problem.deviation(cells[i]); });
      V kept = noisy > 0 ? rule.kept : seen;
      V paired = only(noisy > 0, rule.paired * deviation);
      for (Index i = 0; i < tile.vectors(); ++i) {
        V common = cells[i].precision * unit;
        V lent = cells[i].precision * problem.deviation(cells[i]) - common * imbalance;
        V weight = only(tile.is_cell(i, k), kept) + (1 - kept) * common + paired * lent;
        tile.store(this->call.outputs[0], i, answer(problem.status, weight), k);
      }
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
      const auto& cell = problem.cells[i];
      auto change = only(cell.noisy > 0, rule.removed * (cell.mean - problem.centre));
      return cell.precision * change * change;
    });
    auto risk = moved + problem.noisy - 2 * rule.divergence;
    tile.template store_scalar<typename Tile::T>(this->call.outputs[0], answer(problem.status, risk));
  }
};

// From the cotangent of the estimates to those of the mean, variance, count and parameter.
// A result of size 0 is not wanted.
template <class Tile>
struct Gradient : Shrinker<Tile> {
  using V = typename Tile::V;
  std::vector<V> given;

  Gradient(const Call& call, Index vectors) : Shrinker<Tile>(call, vectors), given(vectors) {}

  void operator()(const Tile& tile) {
    auto rule = this->solve(tile);
    const Call& call = this->call;
    const auto& problem = this->problem;
    auto sums = totals(tile, [&](Index i) {
      const auto& cell = problem.cells[i];
      given[i] = only(tile.holds_cells(i), tile.load(call.inputs[call.input_count - 1], i));
      V follows = cell.noisy > 0 ? rule.removed : one_where<V>(~problem.observed(cell));
      return several(only(cell.noisy > 0, -given[i] * problem.deviation(cell)),
                        given[i] * follows);
    });
    V of_removed = sums[0], of_wald = of_removed * rule.by_wald;
    V of_centre = (sums[1] - 2 * of_wald * this->imbalance(tile)) / problem.mass;

    Mask<V> solved = has_answer(problem.status);
    for (Index i = 0; i < tile.vectors(); ++i) {
      const auto& cell = problem.cells[i];
      V deviation = problem.deviation(cell);
      if (call.outputs[kMean].size) {
        V direct = given[i] * (1 - only(cell.noisy > 0, rule.removed));
        V of_mean = direct + cell.precision * (2 * of_wald * deviation + of_centre);
        tile.store(call.outputs[kMean], i, only(solved & problem.observed(cell), of_mean));
      }
      if (!call.outputs[kVariance].size && !call.outputs[kCount].size) continue;
      V of_precision = deviation * (of_wald * deviation + of_centre);
      V of_count = only(solved & (cell.noisy > 0), of_precision / tile.load(call.inputs[kVariance], i));
      if (call.outputs[kVariance].size) {
        tile.store(call.outputs[kVariance], i, -of_count * cell.precision);
      }
      if (call.outputs[kCount].size) tile.store(call.outputs[kCount], i, of_count);
    }
    if (const Array& of_parameter = call.outputs[kCount + 1]; of_parameter.size) {
      tile.template store_scalar<typename Tile::T>(of_parameter,
                                                   only(solved, of_removed * rule.by_parameter));
    }
  }
};

}  // namespace pcs
