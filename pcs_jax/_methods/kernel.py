"""The smoothing kernel: one penalty for each cell that lends."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._base.arithmetic import dominant_entry, sum_of_others, total
from pcs_jax._base.status import Status, flag
from pcs_jax._methods.ridge import best_ridge_penalty
from pcs_jax._protocol.method import Method, Smoother, parameter
from pcs_jax._protocol.penalized import (
    Standardized,
    check_solver_options,
    product_penalty,
    standardize,
)
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.minimize import make_solver, minimize

# The ratio of the largest count to the smallest below which one start is enough.
_BALANCED = 2.0


class Kernel(Method):
    """The smoothing kernel, λ_kj = λ_j ≥ 0 (eq. 2.8), with the λ_j that minimise (A.8).

        Σ_k a_k ((Σ_{j≠k} λ_j (ȳ_j − ȳ_k))² + n_k² v_k + Σ_{j≠k} λ_j² v_j)/(n_k + Σ_{j≠k} λ_j)²

    The objective can have several minima. The result is never above that of OLS or of the best
    ridge, but is not certified to be the global minimum.

    Args:
        penalty: [..., J], the λ_j to use in place of the plug-in ones.
        optimizer: any ``optax.GradientTransformation``; by default a projected Newton step.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "kernel"
    parameter_shapes: ClassVar[dict[str, str]] = {"penalty": "J"}

    penalty: Array | None
    optimizer: Any = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(
        self, penalty: Any = None, *, optimizer: Any = None, max_steps: int | None = None
    ) -> None:
        self.penalty = parameter("penalty", penalty)
        check_solver_options(penalty, optimizer, max_steps)
        self.optimizer, self.max_steps = optimizer, max_steps

    def fit(self, problem: Problem) -> Smoother:
        ones = jnp.ones_like(problem.mean)
        if self.penalty is not None:
            return product_penalty(problem, ones, self.penalty)

        cells = standardize(problem)
        ridge, _ = best_ridge_penalty(lax.stop_gradient(cells), make_solver(None, None))
        unit = lax.stop_gradient(jnp.where(ridge > 0, ridge, 1))
        cells = cells._replace(count=cells.count / unit)
        starts = _starts(lax.stop_gradient(cells))
        solver = make_solver(self.optimizer, self.max_steps)
        u, converged = minimize(_objective, cells, starts, solver)
        penalty = unit * _penalty(u, cells)
        return product_penalty(problem, ones, penalty, flag(~converged, Status.NOT_CONVERGED))

    def _work(self, num_cells: int) -> int:
        return num_cells if self.penalty is not None else 128 * num_cells


def _penalty(u: Array, cells: Standardized) -> Array:
    """Linear in u near the bound at 0, and exponential beyond the ridge penalty at 1."""
    return (jnp.exp(u) - 1) * cells.observed


def _objective(u: Array, cells: Standardized) -> Array:
    return _risk(_penalty(u, cells), cells)


def _risk(penalty: Array, cells: Standardized) -> Array:
    others = functools.partial(sum_of_others, dominant=dominant_entry(penalty))
    lent = others(penalty)
    bias = others(penalty * cells.deviation) - lent * cells.deviation
    variance = cells.count**2 * cells.variance + others(penalty**2 * cells.variance)
    return total(cells.loss_weight * (bias**2 + variance) * (1 / (cells.count + lent)) ** 2)


def _starts(cells: Standardized) -> Array:
    """The best ridge; the most precise cell lending alone; and all cells lending heavily.

    The last two reach the other minima that unequal counts create, and are skipped without those.
    """
    observed = cells.observed > 0
    largest = jnp.where(observed, cells.count, 0).max()
    unequal = largest > _BALANCED * jnp.where(observed, cells.count, jnp.inf).min()
    most_precise = (
        jnp.arange(len(observed)) == jnp.where(observed, cells.variance, jnp.inf).argmin()
    )
    heavy = jnp.where(unequal, largest, jnp.nan)
    penalties = [
        jnp.ones_like(cells.count),
        heavy * most_precise,
        jnp.full_like(cells.count, heavy),
    ]
    return jnp.log1p(jnp.stack(penalties) * cells.observed)
