"""Shrinkage tuned by Stein's unbiased risk estimate."""

from typing import ClassVar

from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._methods.families.fay_herriot import FayHerriot, Marginal


class SURE(FayHerriot):
    """The family of ``EmpiricalBayes``, with the τ² [...] that minimises Stein's risk estimate.

        Σ_k B_k² e_k² + v_k (1 − 2 B_k (1 − h_k))        B_k = v_k/(v_k + τ²)

    e_k and h_k are the residual and leverage of the target's fit. The loss is unweighted squared
    error, as in Xie, Kou and Brown (2012). It needs no model for the true means [..., J].

    Args:
        optimizer: an optax transformation of plain arrays; by default a projected Newton step.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "sure"
    _grid_points: ClassVar[int] = 24

    @staticmethod
    def _criterion(marginal: Marginal) -> Array:
        variance = marginal.variance * marginal.observed
        removed = variance * marginal.project.precision
        kept = 1 - 2 * removed * (1 - marginal.project.leverage())
        residual = marginal.deviation - marginal.project(marginal.deviation)
        return ratio(total((removed * residual) ** 2 + variance * kept), total(variance))
