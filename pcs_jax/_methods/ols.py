"""The cell means, unshrunk."""

from typing import ClassVar

import jax.numpy as jnp

from pcs_jax._arrays.arithmetic import total
from pcs_jax._protocol.method import Method, Smoother
from pcs_jax._protocol.problem import Problem


class OLS(Method):
    """The raw means [..., J], with no shrinkage (eq. 3.1). An empty cell is NaN."""

    name: ClassVar[str] = "ols"
    accepts_covariance: ClassVar[bool] = True
    _inverts_covariance: ClassVar[bool] = False
    _kernels: ClassVar[dict[str, str]] = {"intervals": "ols.intervals"}

    def fit(self, problem: Problem) -> Smoother:
        return Smoother(
            lambda mean: mean,
            fill=lambda mean: jnp.full_like(mean, jnp.nan),
            divergence=lambda: total(jnp.sign(problem.variance)),
        )
