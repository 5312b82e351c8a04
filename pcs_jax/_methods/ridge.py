"""Ridge: one penalty for all pairs of cells."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import any_of, ratio, total
from pcs_jax._arrays.status import Status, flag
from pcs_jax._methods.families.penalized import (
    GivenOrSolved,
    Standardized,
    distance_to_others,
    product_penalty,
    standardize,
)
from pcs_jax._protocol.method import Smoother
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.descent import Solver
from pcs_jax._solvers.scalar import minimize_scalar

_GRID_POINTS = 32


class Ridge(GivenOrSolved):
    """Ridge regression, λ_kj = λ (eq. 2.10), with the λ that minimises A.5.2 globally.

        Σ_k a_k ((1 − ω_k)² v_k + ω_k² (g_k² + u_k))        ω_k = (J − 1)λ/(n_k + (J − 1)λ)

    g_k is the gap from ȳ_k to the plain average of the other means, and u_k that average's
    variance.

    Args:
        penalty: a scalar or [...], the λ to use in place of the plug-in one.
        optimizer: an optax transformation of plain arrays; by default a projected Newton step.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "ridge"
    parameter_shapes: ClassVar[dict[str, str]] = {"penalty": ""}

    def fit(self, problem: Problem) -> Smoother:
        ones = jnp.ones_like(problem.mean)
        if self.penalty is not None:
            return product_penalty(problem, self.penalty, ones)
        penalty, converged = best_ridge_penalty(standardize(problem), self._solver())
        return product_penalty(problem, penalty, ones, flag(~converged, Status.NOT_CONVERGED))

    def _work(self, num_cells: int) -> int:
        return num_cells if self.penalty is not None else _GRID_POINTS * num_cells


def best_ridge_penalty(cells: Standardized, solver: Solver) -> tuple[Array, Array]:
    """The λ [] that minimises A.5.2, and whether the solver converged."""
    gap, noise = distance_to_others(cells.deviation, cells.variance, cells.observed)
    error = gap**2 + noise
    others = total(cells.observed) - 1

    # Cell k alone is best served by (J − 1)λ = n_k v_k/error_k, so the minimum lies among these.
    shrunk = cells.loss_weight > 0
    eps = jnp.finfo(error.dtype).eps
    alone = lax.stop_gradient(cells.count * ratio(cells.variance, error + eps * cells.variance))
    lowest = jnp.where(any_of(shrunk), jnp.where(shrunk, alone, jnp.inf).min() / 2, 1)
    span = jnp.log(jnp.maximum(alone.max() / lowest, 2))

    data = (cells.count / lowest, cells.loss_weight * cells.variance, cells.loss_weight * error)
    u, converged = minimize_scalar(_objective, data, span, solver, _GRID_POINTS)
    return ratio(lowest * jnp.exp(u), others), converged


def _objective(u: Array, data: tuple[Array, Array, Array]) -> Array:
    count, own_risk, borrowed_risk = data
    penalty = jnp.exp(u)
    inverse = 1 / (count + penalty)
    return total((count * inverse) ** 2 * own_risk + (penalty * inverse) ** 2 * borrowed_risk)
