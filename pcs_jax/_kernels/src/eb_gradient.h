// The gradient of empirical Bayes about a common mean.
#pragma once

#include "cotangents.h"
#include "marginal.h"

namespace pcs {

// The cotangents of the estimates and of τ² follow the cells. A positive τ² moves so as to keep the
// score tr P − y′P²y at zero. Variances are in units of the least variance plus τ².
template <class Tile, class V>
void write_eb_gradient(const Tile& tile, const Call& call, const Problem<Tile>& problem,
                       const CommonMean<Tile>& marginal, const V* weight, V t,
                       Cotangents<Tile>& cotangents) {
  const V* given = cotangents.read(tile, call.inputs[kAfterCells]);
  V per_total = 1 / (1 + t), per_error = root(per_total), per_mass = 1 / marginal.mass;
  V error = marginal.error / per_error, tau2 = t * per_total;
  auto pull = [&](Index i) {
    return weight[i] * (marginal.deviation[i] - marginal.centre) * per_error;
  };
  auto removed = [&](Index i) { return marginal.own[i] * per_total * weight[i]; };
  auto [of_fit, direct, ww, www, wwr, wwwrr] = totals(tile, [&](Index i) {
    V w = weight[i], wr = pull(i), moved = given[i] * removed(i);
    return several(moved + given[i] * problem.empty[i], moved * wr, w * w, w * w * w, w * wr,
                   w * wr * wr);
  });
  V of_tau2 = direct - of_fit * wwr * per_mass +
              error * tile.template read_scalar<Element<V>>(call.inputs[kAfterCells + 1]);
  V flat = 1 + ww * per_mass * per_mass;
  V bend = 2 * (wwwrr + (www - wwr * wwr) * per_mass) - ww * flat;
  V of_score = only(t > 0, -ratio(of_tau2, bend));
  V common = (of_fit + 2 * of_score * wwr) * per_mass, natural = 1 / error;
  cotangents.write(tile, problem, V{}, [&](Index i) {
    V w = weight[i], wr = pull(i);
    V of_variance = of_score * w * (w * (2 * w * per_mass - flat) + 2 * wr * wr) -
                    w * wr * (given[i] * tau2 + common);
    return several(given[i] * (1 - removed(i)) + w * (common - 2 * of_score * wr),
                   natural * of_variance);
  });
}

}  // namespace pcs
