"""Empirical Bayes with τ² by restricted maximum likelihood."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._arrays.status import Status, flag
from pcs_jax._methods.families.fay_herriot import FayHerriot
from pcs_jax._methods.families.marginal import Marginal
from pcs_jax._protocol.method import parameter, tuned_kernels
from pcs_jax._protocol.problem import Problem


class EmpiricalBayes(FayHerriot):
    """The Fay–Herriot model for the means [..., J], with τ² ≥ 0 [...] by REML.

        μ̂_k = fit_k + τ²/(τ² + v_k)·(ȳ_k − fit_k)

    The target is fitted under the weights 1/(v_j + τ²). ``shrink`` returns τ² as ``.tau2``.

    Args:
        tau2: a scalar or [...], the τ² to use in place of the fitted one. It can be learned.
        optimizer: an optax transformation of plain arrays; by default a bracketing search.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "eb"
    interval: ClassVar[str] = "robust"
    parameter_shapes: ClassVar[dict[str, str]] = {"tau2": ""}
    _kernels: ClassVar[dict[str, str]] = tuned_kernels("eb", "gradient", "intervals")

    tau2: Array | None

    def __init__(
        self, *, tau2: Any = None, optimizer: Any = None, max_steps: int | None = None
    ) -> None:
        if isinstance(tau2, int | float) and not 0 <= tau2 < math.inf:
            raise ValueError(f"tau2 must be finite and not negative, got {tau2}")
        self._set_solver(optimizer, max_steps, tau2=tau2)
        self.tau2 = parameter("tau2", tau2)

    @staticmethod
    def _criterion(marginal: Marginal) -> tuple[Array, Array]:
        share = ratio(1, total(marginal.means.observed))
        return share * marginal.log_determinants(), share * marginal.wald()

    def _choose_tau2(self, problem: Problem) -> tuple[Array, Array, Any]:
        if self.tau2 is None:
            return super()._choose_tau2(problem)
        valid = jnp.greater_equal(self.tau2, 0) & jnp.isfinite(self.tau2)
        tau2 = jnp.where(valid, self.tau2, 0).astype(problem.mean.dtype)
        return tau2, flag(~valid, Status.INVALID_PARAMETER), lambda _: tau2

    def _inference(self, problem: Problem, marginal: Marginal) -> dict[str, Any]:
        def restricted() -> Array:
            """The density of J − p orthonormal contrasts that the target does not affect."""
            means, size = marginal.means, total(marginal.means.observed)
            deviance = (size - means.rank) * jnp.log(2 * jnp.pi * means.unit)
            deviance += marginal.log_determinants() + marginal.wald()
            if means.basis is None:
                deviance -= jnp.log(jnp.maximum(size, 1))
            return -deviance / 2

        def posterior(level: float, critical: Array) -> tuple[Array, Array]:
            """With τ² known, what is left is the cell's own error and that of the target's fit."""
            removed = marginal.removed
            centre = problem.mean - removed * (problem.mean - marginal.project(problem.mean))
            share = 1 - removed * (1 - marginal.project.leverage())
            margin = critical * root(problem.variance * jnp.maximum(share, 0))
            return centre - margin, centre + margin

        return {"log_likelihood": restricted, "bounds": None if self.tau2 is None else posterior}

    def _work(self, num_cells: int) -> int:
        return super()._work(num_cells) if self.tau2 is None else num_cells
