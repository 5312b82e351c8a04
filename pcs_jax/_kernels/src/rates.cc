// The beta-binomial and gamma-Poisson methods: _methods/rates/method.py.
#include "rates.h"

#include "problem.h"
#include "registry.h"

namespace pcs {
namespace {

template <bool kBounded>
struct ConjugateRate {
  // From (rate, size) to (odds, dispersion, converged).
  template <class Tile>
  struct Search {
    using T = typename Tile::T;
    using V = typename Tile::V;
    static constexpr Index kCost = 64, kMostAcross = 64;
    const Call& call;
    RateSearch<Tile, kBounded> search;

    Search(const Call& call, Index n) : call(call), search(n) {}

    void operator()(const Tile& tile) {
      search.cells.read(tile, call);
      auto found = search.run(tile);
      tile.template write_scalar<T>(call.outputs[0], only(found.dispersion > 0, found.odds));
      tile.template write_scalar<T>(call.outputs[1], found.dispersion);
      tile.template write_scalar<T>(call.outputs[2], one_where<V>(found.converged));
    }
  };

  // From (rate, size) and the (mean, rest, dispersion) of several priors to the misfit under each.
  template <class Tile>
  struct Misfits {
    using T = typename Tile::T;
    static constexpr Index kCost = 256, kMostAcross = 64;
    const Call& call;
    RateLikelihood<Tile, kBounded> cells;

    Misfits(const Call& call, Index n) : call(call), cells(n) {}

    void operator()(const Tile& tile) {
      cells.read(tile, call);
      Index problems = std::min(Tile::kProblems, call.problems - tile.first());
      for (Index prior = 0; prior < call.outputs[0].size; ++prior) {
        auto operand = [&](int k) {
          Array entry = call.inputs[k];
          entry.data = entry.of<T>(0) + prior;
          return tile.template read_scalar<T>(entry);
        };
        auto misfit = cells.misfit(tile, {operand(2), operand(3), 1 / operand(4)});
        for (Index k = 0; k < problems; ++k)
          call.outputs[0].of<T>(tile.first() + k)[prior] = misfit[k];
      }
    }
  };

  // From cells of counts, and α and β if given, to (estimate, status, τ²).
  template <class Tile>
  struct Estimates {
    using T = typename Tile::T;
    using V = typename Tile::V;
    static constexpr Index kCost = 64, kMostAcross = 64;
    const Call& call;
    Problem<Tile> problem;
    RateSearch<Tile, kBounded> search;

    Estimates(const Call& call, Index n) : call(call), problem(n), search(n) {}

    void operator()(const Tile& tile) {
      problem.pose(tile, call);
      V *rate = search.cells.rate.data(), *size = search.cells.size.data();
      Mask<V> impossible{};
      for (Index i = 0; i < tile.vectors(); ++i) {
        Mask<V> wrong = (problem.mean[i] < 0) | (problem.mean[i] > (kBounded ? 1 : kInfinity<T>));
        impossible |= wrong;
        rate[i] = only(~wrong, problem.mean[i]);
        size[i] = only(problem.empty[i] == 0, problem.count[i]);
      }
      V& status = problem.status;
      status = with_failure(status, tile.in_any_cell(impossible), kInvalidCount);
      auto prior = call.input_count > kAfterCells ? given(tile) : fitted(tile);

      // Written as a weighted average, so that a rate of 0 or 1 costs the estimate no digits.
      Mask<V> overflows{};
      for (Index i = 0; i < tile.vectors(); ++i) {
        V trust = prior.dispersion * size[i];
        V estimate = (prior.mean + trust * rate[i]) / (1 + trust);
        problem.result[i] = problem.noisy[i] + problem.empty[i] > 0 ? estimate : rate[i];
        overflows |= (size[i] > 0) & ~is_finite(problem.result[i]);
      }
      status = with_failure(status, tile.in_any_cell(overflows), kNotFinite);
      for (Index i = 0; !all(has_answer(status)) && i < tile.vectors(); ++i) {
        problem.result[i] = answer(status, problem.result[i]);
      }
      V tau2 = prior.mean * prior.rest * prior.dispersion;
      if constexpr (kBounded) tau2 /= 1 + prior.dispersion;
      tile.write(call.outputs[0], problem.result.data());
      tile.template write_scalar<std::int8_t>(call.outputs[1], status);
      tile.template write_scalar<T>(call.outputs[2], answer(status, tau2));
    }

    struct Prior {
      V mean, rest, dispersion;
    };

    Prior fitted(const Tile& tile) {
      auto found = search.run(tile);
      problem.status = with_failure(problem.status, ~found.converged, kNotConverged);
      return {found.mean, found.rest, found.dispersion};
    }

    Prior given(const Tile& tile) {
      V alpha = tile.template read_scalar<T>(call.inputs[kAfterCells]);
      V beta = tile.template read_scalar<T>(call.inputs[kAfterCells + 1]);
      Mask<V> valid = (alpha > 0) & (beta > 0) & (alpha + beta < kInfinity<T>);
      problem.status = with_failure(problem.status, ~valid, kInvalidParameter);
      V size = kBounded ? alpha + beta : beta;
      return {alpha / size, beta / size, 1 / size};
    }
  };
};

using Beta = ConjugateRate<true>;
using Gamma = ConjugateRate<false>;

const Declared kDeclared[] = {
    {"beta_binomial.search", "f[J] f[J] -> f[] f[] f[]", tiled<Beta::Search>},
    {"gamma_poisson.search", "f[J] f[J] -> f[] f[] f[]", tiled<Gamma::Search>},
    {"beta_binomial.misfits", "f[J] f[J] f[G] f[G] f[G] -> f[G]", tiled<Beta::Misfits>},
    {"gamma_poisson.misfits", "f[J] f[J] f[G] f[G] f[G] -> f[G]", tiled<Gamma::Misfits>},
    {"beta_binomial.estimates", CELLS "-> f[J] b[] f[]", tiled<Beta::Estimates>},
    {"gamma_poisson.estimates", CELLS "-> f[J] b[] f[]", tiled<Gamma::Estimates>},
    {"beta_binomial.estimates", CELLS "f[] f[] -> f[J] b[] f[]", tiled<Beta::Estimates>},
    {"gamma_poisson.estimates", CELLS "f[] f[] -> f[J] b[] f[]", tiled<Gamma::Estimates>},
};

}  // namespace
}  // namespace pcs
