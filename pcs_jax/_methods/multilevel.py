"""Random intercepts for the levels that cells share, nested or crossed."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import root
from pcs_jax._arrays.checks import host_array, whole_number
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._methods.factors.equations import NOWHERE, Equations
from pcs_jax._methods.factors.layout import Layout, crossed_layout, find_layout, renumber
from pcs_jax._methods.factors.model import effects_seen, raised_variances, standardize
from pcs_jax._methods.factors.reml import fit_variances
from pcs_jax._protocol.method import Method, Smoother
from pcs_jax._protocol.problem import Problem


class Multilevel(Method):
    """A random effect for each level of K factors and for each cell, with variances by REML.

        ȳ = Xβ + Σ_k Z_k u_k + e + noise        V = diag(v + τ²) + Σ_k τ_k² Z_k Z_k′
        μ̂ = ȳ − v·V⁻¹(ȳ − Xβ̂)

    ``shrink`` returns the τ_k² as ``.factor_variances`` [..., K], and τ² as ``.tau2``. A factor
    that repeats the cells, an earlier factor or the target has variance 0. An empty cell takes
    the target's fit plus the effects of its levels.

    The largest factor, and those that contain it in turn, may have any number of levels. The
    others may have 2,000 together, and at most 30 million pairs with the largest one's.

    Args:
        levels: [..., J, K] integer ids, one column for each factor; negative for no level.
            ``fit`` supplies them from a table's columns.
        num_levels: for each factor, a bound on its ids. Only ids that are traced, as arguments
            of ``jit`` or ``vmap``, need it; their factors are all solved as crossed.
    """

    name: ClassVar[str] = "multilevel"
    accepts_target: ClassVar[bool] = True
    accepts_levels: ClassVar[bool] = True
    default_variance: ClassVar[str] = "auto"
    interval: ClassVar[str] = "own"
    interval_promise: ClassVar[str] = (
        "prediction intervals, which include the error in the factors' effects and cover on "
        "average over the cells"
    )
    parameter_shapes: ClassVar[dict[str, str]] = {"levels": "JK", "_redundant": "K"}

    levels: Array | np.ndarray | None
    _redundant: Array | np.ndarray | None = eqx.field(repr=False)
    _layout: Layout | None = eqx.field(static=True, repr=False)

    def __init__(self, levels: Any = None, *, num_levels: Any = None) -> None:
        self.levels = self._redundant = self._layout = None
        if levels is None:
            return
        levels = _integer_ids(levels)
        if num_levels is None and isinstance(levels, jax.core.Tracer):
            raise TypeError(
                "traced levels need num_levels, a bound on each factor's ids; "
                "or build Multilevel(levels) outside jit and vmap, and pass that in"
            )
        if num_levels is None:
            self.levels = renumber(np.asarray(levels))
            self._layout, self._redundant = find_layout(self.levels)
        else:
            sizes = tuple(whole_number("num_levels", size) for size in np.ravel(num_levels))
            if len(sizes) != levels.shape[-1]:
                raise ValueError(
                    f"num_levels must have an entry for each of {levels.shape[-1]} factors, "
                    f"got {len(sizes)}"
                )
            self.levels, self._layout = levels, crossed_layout(sizes)

    def with_levels(self, levels: Any) -> "Multilevel":
        return type(self)(levels)

    def fit(self, problem: Problem) -> Smoother:
        if self.levels is None or (layout := self._layout) is None:
            raise ValueError(
                "method multilevel needs each cell's levels: use Multilevel(levels), with "
                "integer ids [J, K], or fit a table of rows"
            )
        sizes = np.array(layout.sizes, np.int32)[None]
        levels = jnp.asarray(self.levels).astype(jnp.int32)
        model, unit = standardize(
            problem, jnp.where((levels < 0) | (levels >= sizes), NOWHERE, levels)
        )
        dof = effects_seen(problem, layout, model, self._redundant)
        variances, converged = fit_variances(layout, model, problem.deviation / root(unit), dof)
        equations = Equations(layout, model, variances)

        def predict(mean: Array, equations: Equations = equations) -> tuple[Array, Array, Array]:
            """The estimates [J], the target's fit [J] and the effects [J, K]."""
            first_fit = problem.project(mean)
            found = equations.solve(jnp.where(problem.observed, mean - first_fit, 0))
            estimate = mean - model.variance * equations.weight * found.residual
            return estimate, first_fit + found.fixed, found.by_factor

        def fill(mean: Array) -> Array:
            _, fixed, effects = predict(mean)
            return fixed + effects.sum(1)

        def bounds(level: float, critical: Array) -> tuple[Array, Array]:
            wider = Equations(layout, model, raised_variances(equations, dof))
            removed = model.variance * wider.weight
            error = removed * wider.variances[-1] + removed**2 * wider.error_variance()
            noisy = problem.variance > 0
            centre = jnp.where(noisy, predict(problem.mean, wider)[0], problem.mean)
            margin = critical * root(unit * jnp.where(noisy, jnp.maximum(error, 0), 0))
            kept = jnp.where(noisy, estimate, problem.mean)
            return jnp.minimum(centre - margin, kept), jnp.maximum(centre + margin, kept)

        estimate, fixed, effects = predict(problem.mean)
        return Smoother(
            lambda mean: predict(mean)[0],
            estimate=estimate,
            status=first_failure(
                flag((levels >= sizes).any(), Status.LEVEL_OUT_OF_RANGE),
                flag(converged == 0, Status.NOT_CONVERGED),
            ),
            fill=fill,
            tau2=unit * variances[-1],
            factor_variances=unit * variances[:-1],
            bounds=bounds,
            effects=effects,
            unseen=fixed,
        )

    def _work(self, num_cells: int) -> int:
        if (layout := self._layout) is None:
            return num_cells
        dense = layout.level_pairs + layout.crossed_levels**2
        return 4 * ((len(layout.sizes) + 1) * num_cells + dense)


def _integer_ids(levels: Any) -> Any:
    ids = levels if isinstance(levels, jax.Array) else host_array("levels", levels)
    if ids.dtype.kind not in "iu":
        raise TypeError(f"levels must be integer ids, not {ids.dtype}; number the labels first")
    if ids.ndim < 2 or 0 in ids.shape[-2:]:
        raise ValueError(
            f"levels must have shape [..., J, K], a column for each factor, got {ids.shape}"
        )
    return ids
