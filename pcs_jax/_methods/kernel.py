"""The smoothing kernel: one penalty for each cell that lends."""

import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._methods.families.penalized import GivenOrSolved, product_penalty
from pcs_jax._methods.kernel_risk import Standardized, expand, risk, standardize
from pcs_jax._methods.ridge import best_ridge_penalty
from pcs_jax._protocol.method import Smoother, tuned_kernels
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.descent import Objective, Solver, descend, make_solver
from pcs_jax._solvers.implicit import implicit_minimum
from pcs_jax._solvers.lanes import in_lanes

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
    _kernels: ClassVar[dict[str, str]] = tuned_kernels("kernel")

    def fit(self, problem: Problem) -> Smoother:
        ones = jnp.ones_like(problem.mean)
        if self.penalty is not None:
            return product_penalty(problem, ones, self.penalty)

        arrays = problem.deviation, problem.variance, problem.count
        found, status = self._search(_best_penalties, arrays, ones.shape, copies=32)
        free = found > 0
        unit = jnp.where(free.any(), jnp.where(free, found, jnp.inf).min(), 1)
        u = implicit_minimum(_gradient, jnp.log1p(found / unit), free, standardize(*arrays, unit))
        return product_penalty(problem, ones, unit * jnp.expm1(u), status)

    def _work(self, num_cells: int) -> int:
        return num_cells if self.penalty is not None else 128 * num_cells


def _best_penalties(solver: Solver, *arrays: Array) -> tuple[Array, Array]:
    """The λ_j [J] from the deviations, variances and counts, and whether they converged."""
    ridge, _ = best_ridge_penalty(make_solver(None, None), *arrays)
    unit = jnp.where(ridge > 0, ridge, 1)
    cells = standardize(arrays[0], arrays[1], arrays[2], unit)
    search = functools.partial(descend, Objective(risk, expand), solver)
    u, converged = in_lanes(search, cells, _starts(cells))
    return unit * jnp.expm1(u) * cells.observed, converged


def _gradient(u: Array, cells: Standardized) -> Array:
    return expand(u, cells)[1]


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
