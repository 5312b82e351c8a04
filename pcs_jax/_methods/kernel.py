"""The smoothing kernel: one penalty for each cell that lends."""

import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import dominant_entry, sum_of_others, total
from pcs_jax._arrays.status import Status, flag
from pcs_jax._methods.families.penalized import (
    GivenOrSolved,
    Standardized,
    product_penalty,
    standardize,
)
from pcs_jax._methods.ridge import best_ridge_penalty
from pcs_jax._protocol.method import Smoother
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.descent import make_solver
from pcs_jax._solvers.minimize import minimize

# The ratio of the largest count to the smallest below which one start is enough.
_BALANCED = 2.0


class Kernel(GivenOrSolved):
    """The smoothing kernel, λ_kj = λ_j ≥ 0 (eq. 2.8), with the λ_j that minimise (A.8).

        Σ_k a_k ((Σ_{j≠k} λ_j (ȳ_j − ȳ_k))² + n_k² v_k + Σ_{j≠k} λ_j² v_j)/(n_k + Σ_{j≠k} λ_j)²

    The objective can have several minima. The result is never above that of OLS or of the best
    ridge, but is not certified to be the global minimum.

    Args:
        penalty: [..., J], the λ_j to use in place of the plug-in ones.
        optimizer: an optax transformation of plain arrays; by default a projected Newton step.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "kernel"
    parameter_shapes: ClassVar[dict[str, str]] = {"penalty": "J"}

    def fit(self, problem: Problem) -> Smoother:
        ones = jnp.ones_like(problem.mean)
        if self.penalty is not None:
            return product_penalty(problem, ones, self.penalty)

        cells = standardize(problem)
        ridge, _ = best_ridge_penalty(lax.stop_gradient(cells), make_solver(None, None))
        unit = lax.stop_gradient(jnp.where(ridge > 0, ridge, 1))
        cells = cells._replace(count=cells.count / unit)
        starts = _starts(lax.stop_gradient(cells))
        u, converged = minimize(_objective, cells, starts, self._solver())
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
