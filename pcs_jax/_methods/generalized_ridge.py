"""Generalised ridge: one penalty for each cell that borrows."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._methods.families.penalized import (
    distance_to_others,
    product_penalty,
    pull_toward_others,
)
from pcs_jax._protocol.method import Method, Smoother, parameter
from pcs_jax._protocol.problem import Problem


class GeneralizedRidge(Method):
    """Generalised ridge regression, λ_kj = λ_k (eq. 2.6), tuned in closed form (A.5.3).

        μ̂_k = ȳ_k + ω_k g_k        ω_k = v_k/(v_k + u_k + g_k²)

    g_k is the gap from ȳ_k to the plain average of the other means, and u_k that average's
    variance. The paper advises against this plug-in form: its risk can exceed OLS's by a fifth.

    Args:
        penalty: [..., J], the λ_k to use in place of the plug-in ones.
    """

    name: ClassVar[str] = "grr"
    parameter_shapes: ClassVar[dict[str, str]] = {"penalty": "J"}
    _kernels: ClassVar[dict[str, str]] = {"estimates": "grr.estimates"}

    penalty: Array | None

    def __init__(self, penalty: Any = None) -> None:
        self.penalty = parameter("penalty", penalty)

    def fit(self, problem: Problem) -> Smoother:
        observed = problem.observed.astype(problem.mean.dtype)
        if self.penalty is not None:
            return product_penalty(problem, self.penalty, observed)

        variance = problem.variance
        gap, noise = distance_to_others(problem.deviation, variance, observed)
        error = variance + noise + gap**2
        share = jnp.where(problem.size > 1, ratio(variance, error), 0)

        def divergence() -> Array:
            return total(jnp.sign(variance) - share * (1 - 2 * ratio(gap**2, error)))

        pull = ratio(share, problem.size - 1)
        return pull_toward_others(problem, pull, observed, divergence=divergence)
