"""Random effects for the levels that cells share: nested, crossed, or in order."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import root
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._methods.factors.linear import LinearModel
from pcs_jax._methods.factors.method import LevelMethod, LevelSmoother
from pcs_jax._protocol.method import Smoother
from pcs_jax._protocol.problem import Problem


class Multilevel(LevelMethod):
    """A random effect for each level of K factors and for each cell, with variances by REML.

        ȳ = Xβ + Σ_k Z_k u_k + e + noise        V = diag(v + τ²) + Σ_k τ_k² Z_k Z_k′
        μ̂ = ȳ − v·V⁻¹(ȳ − Xβ̂)

    ``shrink`` returns the τ_k² as ``.factor_variances`` [..., K], and τ² as ``.tau2``. A factor
    that repeats the cells, an earlier factor or the target has variance 0. An empty cell takes
    the target's fit plus the effects of its levels.

    Each ordered factor adds a smooth path that all cells share, and each series gets a smooth path
    of its own. A series is the cells that agree in every unordered factor. Both are Gaussian
    processes with a Matérn 3/2 correlation, whose variances and length scales are fitted too.

    The largest factor, and those that contain it in turn, may have any number of levels. The
    others may have 2,000 together, and at most 30 million pairs with the largest one's. A series
    may have 2,000 cells, and an ordered factor 2,000 levels.

    Args:
        levels: [..., J, K] integer ids, one column for each factor; negative for no level.
            ``fit`` supplies them from a table's columns.
        num_levels: for each factor, a bound on its ids. Only ids that are traced, as arguments
            of ``jit`` or ``vmap``, need it; their factors are all solved as crossed.
        ordered: maps a column of ``levels`` to each cell's position [..., J] along that factor,
            such as its year. Positions are constants, with no gradient.
        factor_variances: [..., K], the τ_k² to use in place of fitted ones. They can be learned.
        tau2: [...], likewise τ².
    """

    name: ClassVar[str] = "multilevel"
    default_variance: ClassVar[str] = "auto"

    def fit(self, problem: Problem) -> Smoother:
        layout, setting, spans, status, searches, start = self._prepare(problem)
        rough = problem.project(problem.mean)
        model = LinearModel(layout, setting, problem.mean, problem.variance, rough, setting.given)
        if searches:
            parameters, converged = model.search(start)
            model = model.at_maximum(parameters)
            status = first_failure(status, flag(~converged, Status.NOT_CONVERGED))
        estimate = model.estimate()

        def apply(mean: Array) -> Array:
            return model.for_means(mean, problem.project(mean)).estimate()

        def fill(mean: Array) -> Array:
            return model.for_means(mean, problem.project(mean)).without_own_effect()

        def posterior() -> tuple[Array, Array]:
            wider = model.raised()
            return wider.estimate(), wider.error_variance()

        def bounds(level: float, critical: Array) -> tuple[Array, Array]:
            centre, error = posterior()
            centre, kept = (
                jnp.where(problem.variance > 0, x, problem.mean) for x in (centre, estimate)
            )
            margin = critical * root(error)
            return jnp.minimum(centre - margin, kept), jnp.maximum(centre + margin, kept)

        return LevelSmoother(
            apply,
            estimate=estimate,
            status=status,
            fill=fill,
            tau2=model.parameters[len(layout.sizes)],
            factor_variances=model.parameters[: len(layout.sizes)],
            bounds=bounds,
            effects=model.effects(),
            unseen=model.fixed(),
            log_likelihood=model.log_likelihood,
            model=model,
            spans=spans,
            posterior=posterior,
        )
