"""James–Stein shrinkage."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._protocol.method import Method, Smoother, closed_form_kernels
from pcs_jax._protocol.problem import Problem


class JamesStein(Method):
    """The positive-part, precision-weighted James–Stein estimator of the means [..., J].

        μ̂ = ȳ − min(1, (r − 2)/Q)·d

    r = J − p is the degrees of freedom that the target leaves. With r ≤ 2 it does not shrink.
    """

    name: ClassVar[str] = "james_stein"
    accepts_target: ClassVar[bool] = True
    accepts_covariance: ClassVar[bool] = True
    _stays_between: ClassVar[bool] = True
    _kernels: ClassVar[dict[str, str]] = closed_form_kernels("james_stein")
    default_variance: ClassVar[str] = "auto"

    def fit(self, problem: Problem) -> Smoother:
        dof = problem.residual_dof
        excess = jnp.maximum(dof - 2, 0)
        partial = problem.wald > excess
        removed = ratio(excess, jnp.where(partial, problem.wald, excess))

        def apply(mean: Array) -> Array:
            return mean - removed * (mean - problem.project(mean))

        def divergence() -> Array:
            return total(jnp.sign(problem.variance)) - removed * (dof - 2 * partial)

        return Smoother(
            apply, estimate=problem.mean - removed * problem.deviation, divergence=divergence
        )
