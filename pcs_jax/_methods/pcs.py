"""Pairwise cross-smoothing."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._arrays.status import Status, flag
from pcs_jax._protocol.method import Method, Smoother, closed_form_kernels, parameter
from pcs_jax._protocol.problem import Problem


class PCS(Method):
    """Pairwise cross-smoothing, for a few cells (eqs. 3.6 and 3.7; with an oracle, eq. 3.5).

        ω_kj = a_j/G + a_j d_k d_j/(c + Q)        μ̂ = ȳ − c·d/(c + Q)

    Args:
        strength: c ≥ 0, a scalar or [...]. The paper has 1. With r = J − p degrees of freedom
            left by the target, the estimator dominates OLS for 0 < c ≤ 2(r − 2).
    """

    name: ClassVar[str] = "pcs"
    accepts_target: ClassVar[bool] = True
    accepts_covariance: ClassVar[bool] = True
    _stays_between: ClassVar[bool] = True
    _kernels: ClassVar[dict[str, str]] = closed_form_kernels("pcs")
    parameter_shapes: ClassVar[dict[str, str]] = {"strength": ""}

    strength: Array

    def __init__(self, strength: Any = 1.0) -> None:
        if strength is None or (isinstance(strength, int | float) and not 0 <= strength < jnp.inf):
            raise ValueError(f"strength must be finite and not negative, got {strength}")
        self.strength = parameter("strength", strength)

    def _pcs_strength(self) -> float:
        return float(self.strength)

    def fit(self, problem: Problem) -> Smoother:
        deviation, project = problem.deviation, problem.project
        valid = jnp.greater_equal(self.strength, 0) & jnp.isfinite(self.strength)
        strength = jnp.where(valid, self.strength, 1).astype(deviation.dtype)
        scale = strength + problem.wald
        scale = jnp.where(scale == 0, 1, scale)
        removed = strength / scale

        def apply(mean: Array) -> Array:
            fitted = project(mean)
            return fitted + deviation * (project.inner(deviation, mean - fitted) / scale)

        def matrix() -> Array:
            common = ratio(1, project.mass)
            return problem.precision * (common + jnp.outer(deviation * (1 / scale), deviation))

        def divergence() -> Array:
            noisy = total(jnp.sign(problem.variance))
            return noisy - removed * (problem.residual_dof - 2 * (1 - removed))

        return Smoother(
            apply,
            estimate=problem.mean - removed * deviation,
            status=flag(~valid, Status.INVALID_PARAMETER),
            divergence=divergence,
            _matrix=matrix if project.basis is None else None,
        )
