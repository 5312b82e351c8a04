// The target's fit under one value of τ²: `Marginal` of _methods/families/fay_herriot.py.
#pragma once

#include "tiles.h"

namespace pcs {

// A tile's means, in units of the least standard error.
template <class Tile>
class Marginal {
  using V = typename Tile::V;

 public:
  // Under the weights w = unit/(v + τ²), which leave the residuals r and the leverages h.
  struct Sums {
    V trace;        // Σ w(1 − h), which is tr P
    V wald;         // Σ wr²
    V pull;         // Σ w²r²
    V square_mass;  // Σ w²
  };

  Column<V> deviation;
  Column<V> variance;  // infinite in an empty cell

  // A `width` of 0 stands for a common mean.
  Marginal(Index vectors, Index width)
      : deviation(vectors),
        variance(vectors),
        vectors_(vectors),
        width_(width),
        basis_(width * vectors),
        columns_(width ? (width + 1) * vectors : 0),
        weight_(width ? vectors : 0),
        norms_(std::max<Index>(width, 1)) {}

  void read_basis(const Tile& tile, const Array& array) {
    for (Index k = 0; k < width_; ++k) tile.read(array, &basis_[k * vectors_], k, width_);
  }

  Sums fit(const Tile& tile, V tau2, V unit) {
    return width_ ? about_target(tile, tau2, unit) : about_mean(tile, tau2, unit);
  }

  // Σ log(v + τ²) + log det X′WX + Σ wr².
  __attribute__((noinline)) V deviance(const Tile& tile, V tau2) {
    auto log_or_zero = [](V x) {
      return only(x > 0, from_lanes<V>([&](int lane) { return std::log(x[lane]); }));
    };
    V value = fit(tile, tau2, splat<V>(1)).wald;
    for (V norm : norms_) value += log_or_zero(norm);
    return value - total(tile, [&](Index i) { return log_or_zero(1 / (variance[i] + tau2)); });
  }

 private:
  Sums about_mean(const Tile& tile, V tau2, V unit) {
    auto [mass, first, second, square_mass, square_first, square_second] =
        totals(tile, [&](Index i) {
          V weight = unit / (variance[i] + tau2), weighed = weight * deviation[i];
          return several(weight, weighed, weighed * deviation[i], weight * weight, weight * weighed,
                         weighed * weighed);
        });
    V inverse = 1 / mass, centre = first * inverse;
    norms_[0] = mass;
    return {mass - square_mass * inverse, second - centre * first,
            square_second - centre * (2 * square_first - centre * square_mass), square_mass};
  }

  // Modified Gram–Schmidt, with the deviations as a last column.
  __attribute__((noinline, flatten)) Sums about_target(const Tile& tile, V tau2, V unit) {
    V *weight = weight_.data(), *residual = &columns_[width_ * vectors_];
    std::copy(basis_.begin(), basis_.end(), columns_.begin());
    auto [trace, square_mass] = totals(tile, [&](Index i) {
      residual[i] = deviation[i];
      weight[i] = unit / (variance[i] + tau2);
      return several(weight[i], weight[i] * weight[i]);
    });
    for (Index k = 0; k < width_; ++k) {
      V* column = &columns_[k * vectors_];
      auto [norm, leverage] = totals(tile, [&](Index i) {
        V weighed = weight[i] * column[i];
        return several(weighed * column[i], weighed * weighed);
      });
      V inverse = ratio(splat<V>(1), norms_[k] = norm);
      trace -= leverage * inverse;
      for (V* later = column + vectors_; later <= residual; later += vectors_) {
        V share = inverse * total(tile, [&](Index i) { return weight[i] * column[i] * later[i]; });
        for (Index i = 0; i < vectors_; ++i) later[i] -= share * column[i];
      }
    }
    auto [wald, pull] = totals(tile, [&](Index i) {
      V weighed = weight[i] * residual[i];
      return several(weighed * residual[i], weighed * weighed);
    });
    return {trace, wald, pull, square_mass};
  }

  Index vectors_, width_;
  std::vector<V> basis_, columns_, weight_;
  std::vector<V> norms_;  // of the last fit; their product is det X′WX
};

}  // namespace pcs
