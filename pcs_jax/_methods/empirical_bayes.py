"""Empirical Bayes with τ² by restricted maximum likelihood."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._methods.families.fay_herriot import FayHerriot, Marginal


class EmpiricalBayes(FayHerriot):
    """The Fay–Herriot model for the means [..., J], with τ² ≥ 0 [...] by REML.

        μ̂_k = fit_k + τ²/(τ² + v_k)·(ȳ_k − fit_k)

    The target is fitted under the weights 1/(v_j + τ²). ``shrink`` returns τ² as ``.tau2``.

    Args:
        optimizer: an optax transformation of plain arrays; by default a projected Newton step.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "eb"
    interval: ClassVar[str] = "robust"
    _grid_points: ClassVar[int] = 16
    _kernels: ClassVar[dict[str, str]] = {"estimates": "eb.estimates", "search": "eb.search"}

    @staticmethod
    def _criterion(marginal: Marginal) -> Array:
        project, observed, deviation = marginal.project, marginal.observed, marginal.deviation
        log_variance = -total(jnp.log(project.precision + (1 - observed)))
        # The deviations are nearly residuals already, so little cancels here.
        wald = project.inner(deviation, deviation) - project.explained(deviation)
        return ratio(log_variance + project.log_determinant() + wald, total(observed))
