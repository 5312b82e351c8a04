// The gradient of empirical Bayes about a common mean.
#pragma once

#include "marginal.h"

namespace pcs {

template <class Tile>
class EmpiricalBayesGradient {
  using T = typename Tile::T;
  using V = typename Tile::V;

 public:
  EmpiricalBayesGradient(const Call& call, Index n)
      : call_(call), cotangent_(n), of_{cotangent_, cotangent_, cotangent_} {}

  // From the cotangents of the estimates and τ², the last two operands, to those of the mean,
  // variance, count and a given τ². A fitted τ² moves so as to keep tr P − y′P²y at zero.
  // Variances are in units of the least variance plus τ².
  void write(const Tile& tile, const Problem<Tile>& problem, const CommonMean<Tile>& marginal,
             const V* weight, V t, V fitted_tau2, bool given_tau2) {
    V per_total = 1 / (1 + t);
    tile.read(call_.inputs[call_.input_count - 2], cotangent_.data());
    tile.clear_spare_lanes(cotangent_.data());
    V per_error = root(per_total), per_unit = per_total / marginal.unit;
    V error = marginal.error / per_error, inverse = 1 / marginal.mass;
    auto residual = [&](Index i) { return (marginal.deviation[i] - marginal.centre) * per_error; };
    auto removed = [&](Index i) { return marginal.own[i] * per_total * weight[i]; };
    auto [of_centre, direct, ww, www, wwr, wwwrr] = totals(tile, [&](Index i) {
      V w = weight[i], wr = w * residual(i), given = cotangent_[i] * removed(i);
      V filled = cotangent_[i] * problem.empty[i];
      return several(given + filled, given * wr, w * w, w * w * w, w * wr, w * wr * wr);
    });
    V of_tau2 = error * (direct - of_centre * wwr * inverse) * per_unit;
    of_tau2 += tile.template read_scalar<T>(call_.inputs[call_.input_count - 1]);
    V bend = 2 * (wwwrr + (www - wwr * wwr) * inverse) - ww * (1 + ww * inverse * inverse);
    V of_score =
        given_tau2 ? V{} : only(fitted_tau2 > 0, -ratio(of_tau2 / (error * per_unit), bend));

    V tau2 = fitted_tau2 * per_unit, common = (of_centre + 2 * of_score * wwr) * inverse;
    V flat = 1 + ww * inverse * inverse;
    Mask<V> solved = has_answer(problem.status);
    for (Index i = 0; i < tile.vectors(); ++i) {
      V w = weight[i], wr = w * residual(i);
      V of_mean = cotangent_[i] * (1 - removed(i)) + w * (common - 2 * of_score * wr);
      V of_variance = of_score * (w * w * (2 * w * inverse - flat) + 2 * w * wr * wr) -
                      w * wr * (cotangent_[i] * tau2 + common);
      V of_within = of_variance * (error * per_unit) / problem.count[i];
      Mask<V> noisy = solved & (problem.noisy[i] > 0);
      of_[kMean][i] = only(solved & (problem.empty[i] == 0), of_mean);
      of_[kVariance][i] = only(noisy, of_within);
      of_[kCount][i] = only(noisy, -of_within * (marginal.own[i] * marginal.unit));
    }
    for (int k : {kMean, kVariance, kCount}) {
      if (call_.outputs[k].size) tile.write(call_.outputs[k], of_[k].data());
    }
    if (const Array& of_parameter = call_.outputs[kCount + 1]; of_parameter.size) {
      tile.template write_scalar<T>(of_parameter, only(solved, of_tau2));
    }
  }

 private:
  const Call& call_;
  Column<V> cotangent_, of_[kCount + 1];
};

}  // namespace pcs
