// What τ² minimises. P is W − WX(X′WX)⁻¹X′W, whose derivative in τ² is −P².
#pragma once

#include "marginal.h"
#include "scalar.h"

namespace pcs {

// _methods/empirical_bayes.py: log det V + log det X′WX + y′Py.
template <class Tile, class Fit>
struct Reml {
  using V = typename Tile::V;
  Fit& marginal;

  // tr P and y′P²y. The second is at most y′Py/(1 + t). As t grows, y′Py falls and (1 + t)·tr P
  // rises, so once the last is the greater it stays so.
  Slopes<V> slopes(const Tile& tile, V t) {
    auto [trace, wald, pull] = marginal.fit(tile, t);
    V rise = (1 + t) * trace;
    return {rise, pull, wald < rise};
  }

  V value(const Tile& tile, V t) {
    V wald = marginal.fit(tile, t).wald / (1 + t);
    V determinant = marginal.log_determinant() - marginal.rank * logarithm(1 + t);
    return marginal.log_variance(tile, t) + determinant + wald;
  }
};

// _methods/sure.py: |VPy|² − 2 tr V²P, whose slopes are tr V²P² and y′PV²P²y. B is v/(v + τ²).
template <class Tile, class Fit>
struct Sure;

template <class Tile>
struct Sure<Tile, CommonMean<Tile>> {
  using V = typename Tile::V;
  CommonMean<Tile>& marginal;

  Slopes<V> slopes(const Tile& tile, V t) {
    // The largest B becomes 1.
    V scale = (1 + t / marginal.most_variance) / (1 + t);
    auto [w, wd, ww, wwd, bb, bbd, bbw, bbwd, bbwdd] = totals(tile, [&](Index i) {
      V d = marginal.deviation[i], w = marginal.weight(i, t), wd = w * d;
      V b = marginal.own[i] * scale * w, bb = b * b, bbd = bb * d;
      return several(w, wd, w * w, w * wd, bb, bbd, bb * w, bb * wd, bbd * wd);
    });
    V inverse = 1 / w, c = wd * inverse;
    V rise = bb + inverse * (bb * ww * inverse - 2 * bbw);
    V fall = bbwdd - c * (2 * bbwd - c * bbw) - (bbd - c * bb) * (wwd - c * ww) * inverse;
    return {(1 + t) * rise, fall};
  }

  V value(const Tile& tile, V t) {
    marginal.fit(tile, t);
    return total(tile, [&](Index i) {
      V w = marginal.weight(i, t), b = marginal.own[i] * w / (1 + t);
      V moved = b * (marginal.deviation[i] - marginal.centre);
      return moved * moved + 2 * b * (t + marginal.offset + marginal.own[i] * w / marginal.mass);
    });
  }
};

template <class Tile>
struct Sure<Tile, Target<Tile>> {
  using V = typename Tile::V;
  Target<Tile>& marginal;

  __attribute__((noinline, flatten)) Slopes<V> slopes(const Tile& tile, V t) {
    marginal.fit(tile, t);
    V scale = (1 + t / marginal.most_variance) / (1 + t);
    // Σ B²xy, Σ B²wxy and Σ w²xy.
    auto products = [&](Index k, Index m) {
      const V *x = marginal.column(k), *y = marginal.column(m);
      return totals(tile, [&](Index i) {
        V w = marginal.weights[i], b = marginal.own[i] * scale * w, bbxy = b * x[i] * (b * y[i]);
        return several(bbxy, bbxy * w, w * x[i] * (w * y[i]));
      });
    };
    V rise = total(tile, [&](Index i) {
      V b = marginal.own[i] * scale * marginal.weights[i];
      return b * b;
    });
    const Index residual = marginal.width;
    V fall = products(residual, residual)[1];
    for (Index k = 0; k < marginal.width; ++k) {
      V inverse = ratio(splat<V>(1), marginal.norms[k]);
      auto own = products(k, k), shared = products(k, residual);
      rise += inverse * (own[0] * (inverse * own[2]) - 2 * own[1]);
      fall -= shared[0] * (inverse * shared[2]);
      for (Index m = 0; m < k; ++m) {
        auto pair = products(k, m);
        rise += 2 * ratio(pair[0], marginal.norms[m]) * (inverse * pair[2]);
      }
    }
    return {(1 + t) * rise, fall};
  }

  V value(const Tile& tile, V t) {
    marginal.fit(tile, t);
    return total(tile, [&](Index i) {
      V w = marginal.weights[i], b = marginal.own[i] * w / (1 + t), leverage{};
      for (Index k = 0; k < marginal.width; ++k) {
        leverage += ratio(w * marginal.column(k)[i], marginal.norms[k]) * marginal.column(k)[i];
      }
      V moved = b * marginal.column(marginal.width)[i];
      return moved * moved + 2 * b * (t + marginal.offset + marginal.own[i] * leverage);
    });
  }
};

}  // namespace pcs
