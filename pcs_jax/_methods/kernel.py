"""The smoothing kernel: one penalty for each cell that lends."""

import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._methods.families.penalized import GivenOrSolved, product_penalty
from pcs_jax._methods.kernel_risk import Standardized, expand, natural_scale, risk, standardize
from pcs_jax._methods.ridge import best_ridge_penalty
from pcs_jax._protocol.method import Smoother, tuned_kernels
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.curvature import Curvature
from pcs_jax._solvers.descent import Objective, Solver, descend, make_solver
from pcs_jax._solvers.implicit import implicit_minimum
from pcs_jax._solvers.lanes import in_lanes

# The ratios of the largest to the smallest below which one start is enough.
_BALANCED_COUNTS, _BALANCED_VARIANCES = 2.0, 100.0


class Kernel(GivenOrSolved):
    """The smoothing kernel, λ_kj = λ_j ≥ 0 (eq. 2.8), with the λ_j of least estimated risk (A.8).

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
        cells = standardize(*arrays)
        # On its own scale each penalty has a curvature near 1, however unlike the cells are.
        scale = lax.stop_gradient(natural_scale(found, cells))
        free = found > jnp.finfo(found.dtype).eps ** 0.7 * scale
        scaled = implicit_minimum(_gradient, found / scale, free, (scale, cells))
        return product_penalty(problem, ones, scale * scaled, status)

    def _work(self, num_cells: int) -> int:
        return num_cells if self.penalty is not None else 128 * num_cells


def _best_penalties(solver: Solver, *arrays: Array) -> tuple[Array, Array]:
    """The λ_j [J] from the deviations, variances and counts, and whether they converged."""
    ridge, _ = best_ridge_penalty(make_solver(None, None), *arrays)
    cells = standardize(*arrays)
    fewest = jnp.where(cells.observed > 0, cells.count, jnp.inf).min()
    ridge = jnp.where(ridge > 0, ridge, 1)
    unit = jnp.where(
        jnp.isfinite(fewest), jnp.maximum(ridge, jnp.finfo(ridge.dtype).eps * fewest), 1
    )
    cells = cells._replace(count=cells.count / unit)
    search = functools.partial(descend, Objective(_value, _expand), solver)
    u, converged = in_lanes(search, cells, _starts(cells, ridge / unit))
    return unit * _penalty(u, cells), converged


def _penalty(u: Array, cells: Standardized) -> Array:
    """Linear in u near the bound at 0, and exponential beyond the ridge penalty."""
    return jnp.expm1(u) * cells.observed


def _value(u: Array, cells: Standardized) -> Array:
    return risk(_penalty(u, cells), cells)


def _expand(u: Array, cells: Standardized) -> tuple[Array, Array, Curvature]:
    penalty = _penalty(u, cells)
    return expand(penalty, cells.observed + penalty, cells)


def _gradient(scaled: Array, data: tuple[Array, Standardized]) -> Array:
    return expand(scaled * data[0], *data)[1]


def _starts(cells: Standardized, ridge: Array) -> Array:
    """The best ridge; the most precise cell lending alone; and all cells lending heavily.

    The last two reach the other minima that unlike cells create, and are skipped without those.
    """
    observed = cells.observed > 0
    largest = jnp.where(observed, cells.count, 0).max()
    variance = jnp.where(observed, cells.variance, jnp.inf)
    unequal = largest > _BALANCED_COUNTS * jnp.where(observed, cells.count, jnp.inf).min()
    unequal |= cells.variance.max() > _BALANCED_VARIANCES * variance.min()
    most_precise = jnp.arange(len(observed)) == variance.argmin()
    heavy = jnp.where(unequal, largest, jnp.nan)
    penalties = [
        jnp.full_like(cells.count, ridge),
        heavy * most_precise,
        jnp.full_like(cells.count, heavy),
    ]
    return jnp.log1p(jnp.stack(penalties) * cells.observed)
