"""Shrinkage tuned by Stein's unbiased risk estimate."""

from typing import ClassVar

from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._methods.families.fay_herriot import FayHerriot
from pcs_jax._methods.families.marginal import Marginal
from pcs_jax._protocol.method import tuned_kernels


class SURE(FayHerriot):
    """The family of ``EmpiricalBayes``, with the τ² [...] that minimises Stein's risk estimate.

        Σ_k B_k² e_k² + v_k (1 − 2 B_k (1 − h_k))        B_k = v_k/(v_k + τ²)

    e_k and h_k are the residual and leverage of the target's fit. The loss is unweighted squared
    error, as in Xie, Kou and Brown (2012). It needs no model for the true means [..., J].

    Args:
        optimizer: an optax transformation of plain arrays; by default a bracketing search.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "sure"
    _kernels: ClassVar[dict[str, str]] = tuned_kernels("sure")

    @staticmethod
    def _criterion(marginal: Marginal) -> tuple[Array, Array]:
        own, removed = marginal.means.own, marginal.removed
        misfit = total((removed * marginal.residual) ** 2)
        # Plus the constant Σ v_k, so that a very noisy cell's term does not drown the others.
        noise = 2 * total(own * (marginal.kept + removed * marginal.project.leverage()))
        scale = ratio(1, lax.stop_gradient(total(own)))
        return scale * noise, scale * misfit
