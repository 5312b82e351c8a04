// Empirical Bayes and SURE: _methods/families/fay_herriot.py.
#pragma once

#include "criteria.h"
#include "eb_gradient.h"
#include "robust.h"
#include "tuned.h"

namespace pcs {

template <class Tile, template <class, class> class Criterion, template <class> class Fit>
class FayHerriot {
  using T = typename Tile::T;
  using V = typename Tile::V;
  using Objective = Criterion<Tile, Fit<Tile>>;
  static constexpr bool kIsPlainEb = std::is_same_v<Objective, Reml<Tile, CommonMean<Tile>>>;

 public:
  static constexpr Index kCost = 16;

  FayHerriot(const Call& call, Problem<Tile>& problem, Index n)
      : call_(call),
        problem_(problem),
        marginal_(call, n),
        weight_(Fit<Tile>::kHasEstimates ? n : 0),
        cotangents_(call, call.variant == kGradient ? n : 0),
        intervals_(call, call.variant == kIntervals ? n : 0) {}

  Mask<V> tune(const Tile& tile) {
    marginal_.prepare(tile, problem_);
    Objective objective{marginal_};
    Mask<V> identified = (marginal_.size > marginal_.rank);
    V top = identified ? marginal_.top : splat<V>(kNaN<T>);
    ScalarSearch search(tile, objective, top, marginal_.most_variance);
    tau2_ = only(identified & (search.best > 0), search.best + marginal_.offset) * marginal_.unit;
    return search.converged | ~identified;
  }

  void write_choice(const Tile& tile) { tile.template write_scalar<T>(call_.outputs[0], tau2_); }

  void write_estimates(const Tile& tile) {
    if constexpr (Fit<Tile>::kHasEstimates) {
      V t = tau2_ / marginal_.unit - marginal_.offset;
      // Without the offset, the least variance may be lost in the rounding of the sum.
      if (any(marginal_.offset > 0)) t = remove_offset(tile);
      marginal_.fit_values(tile, t, weight_.data());
      V per_total = 1 / (1 + t);
      auto fit = [&](Index i) { return problem_.centre + marginal_.error * marginal_.fitted(i); };
      auto removed = [&](Index i) { return marginal_.own[i] * per_total * weight_[i]; };
      if constexpr (kIsPlainEb) {
        if (call_.variant == kGradient) {
          return write_eb_gradient(tile, call_, problem_, marginal_, weight_.data(), t,
                                   cotangents_);
        }
        if (call_.variant == kIntervals) {
          auto move = [&](Index i) { return removed(i) * (fit(i) - problem_.mean[i]); };
          return intervals_.write(tile, problem_, tau2_, move);
        }
      }
      problem_.write_estimates(tile, call_, fit, removed);
      tile.template write_scalar<T>(call_.outputs[2], answer(problem_.status, tau2_));
    }
  }

 private:
  V remove_offset(const Tile& tile) {
    V floor = T(std::pow(kEpsilon<T>, 0.7)) * least(tile, [&](Index i) {
                return problem_.noisy[i] > 0 ? marginal_.own[i] : splat<V>(kInfinity<T>);
              });
    for (Index i = 0; i < tile.vectors(); ++i) {
      Mask<V> shifted = (marginal_.offset > 0) & (problem_.empty[i] == 0);
      marginal_.variance[i] = shifted ? larger(marginal_.own[i], floor) : marginal_.variance[i];
    }
    return tau2_ / marginal_.unit;
  }

  const Call& call_;
  Problem<Tile>& problem_;
  Fit<Tile> marginal_;
  Column<V> weight_;
  Cotangents<Tile> cotangents_;
  RobustIntervals<Tile> intervals_;
  V tau2_;
};

template <template <class, class> class Criterion, template <class> class Fit>
struct Family {
  template <class Tile>
  using Body = Tuned<Tile, FayHerriot<Tile, Criterion, Fit>>;
};

}  // namespace pcs
