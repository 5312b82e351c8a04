"""Empirical Bayes toward a line in log size."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import quotient, ratio, total
from pcs_jax._cells.cells import Cells
from pcs_jax._methods.empirical_bayes import EmpiricalBayes
from pcs_jax._protocol.basis import column_basis
from pcs_jax._protocol.method import Smoother
from pcs_jax._protocol.problem import Problem
from pcs_jax._protocol.projection import Projection


class TrendEmpiricalBayes(EmpiricalBayes):
    """``EmpiricalBayes`` for the means [..., J], whose target also has a slope in log size.

        fit_k = x_k′β + b·log n_k        μ̂_k = fit_k + τ²/(τ² + v_k)·(ȳ_k − fit_k)

    Where every count is 1, as from ``Cells.from_estimates``, the size is the precision 1/v_k.
    An empty or unseen cell takes the fit at the smallest size observed.

    Args:
        tau2: a scalar or [...], the τ² to use in place of the fitted one. It can be learned.
        optimizer: an ``optax.GradientTransformation``; by default a bracketing search.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "eb_trend"
    _kernels: ClassVar[dict[str, str]] = {"estimates": "eb_trend.estimates", "search": "eb.search"}

    def extend_target(self, cells: Cells, observed: Array, target: Array | None) -> Array:
        log_size = _log_size(cells, observed)[:, None]
        return jnp.concatenate([jnp.ones_like(log_size) if target is None else target, log_size], 1)

    def fit(self, problem: Problem) -> Smoother:
        smoother = super().fit(problem)
        assert problem.target is not None and smoother.fill is not None
        fitted, log_size = smoother.fill(problem.mean), problem.target[:, -1]
        # The slope b is that of the fit on the part of log size that the other columns leave.
        others = column_basis(problem.target[:, :-1], problem.observed)
        rest = log_size - Projection(problem.observed.astype(fitted.dtype), others)(log_size)
        rest = jnp.where(problem.observed, rest, 0)
        distinct = total(rest**2) > jnp.finfo(rest.dtype).eps * total(log_size**2)
        slope = jnp.where(distinct, ratio(total(rest * fitted), total(rest**2)), 0)
        return dataclasses.replace(smoother, unseen=fitted - slope * log_size)

    def _kernel(self, result: str) -> str | None:
        return super()._kernel(result) if self.tau2 is None else None


def _log_size(cells: Cells, observed: Array) -> Array:
    """log(size/smallest size) [J], and 0 in an empty cell."""
    count = jnp.where(observed, cells.count, 1)
    variance = jnp.where(observed, cells.variance, 0)
    # An exactly known estimate stands with the most precise of the others.
    precision = ratio(1, variance)
    precision = jnp.where(variance > 0, precision, jnp.where(variance.any(), precision.max(), 1))
    size = jnp.where((count == 1).all(), precision, count)
    smallest = jnp.where(observed, size, size.max()).min()
    # Equal sizes give exactly 0, and keep their derivative.
    return jnp.log1p(quotient(jnp.where(observed, size - smallest, 0), smallest))
