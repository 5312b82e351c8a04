"""Penalties chosen by the user."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.status import first_failure
from pcs_jax._methods.families.penalized import penalized_count, screen_penalty
from pcs_jax._protocol.method import Method, Smoother, parameter
from pcs_jax._protocol.problem import Problem


class Fixed(Method):
    """Cross-smoothing with penalties that you give for each pair of cells (eq. 2.3).

        μ̂_k = (n_k ȳ_k + Σ_{j≠k} λ_kj f_j)/(n_k + Σ_{j≠k} λ_kj)

    Args:
        penalty: [..., J, J], the λ_kj. They may be negative, but a denominator that is not
            positive gives a status. The diagonal and the entries of empty cells play no part.
        first_stage: [..., J], the f_j. By default they are the cell means (eq. 2.4).
    """

    parameter_shapes: ClassVar[dict[str, str]] = {"penalty": "JJ", "first_stage": "J"}

    penalty: Array
    first_stage: Array | None

    def __init__(self, penalty: Any, first_stage: Any = None) -> None:
        if penalty is None:
            raise TypeError("penalty must be an array of shape [..., J, J], got None")
        self.penalty = parameter("penalty", penalty)
        self.first_stage = parameter("first_stage", first_stage)

    def fit(self, problem: Problem) -> Smoother:
        observed = problem.observed
        pairs = observed[:, None] & observed & ~jnp.eye(len(observed), dtype=bool)
        penalty, status = screen_penalty(self.penalty, pairs)
        denominator, breach = penalized_count(problem, penalty.sum(1))
        first_stage, stage_status = None, None
        if self.first_stage is not None:
            first_stage, stage_status = screen_penalty(self.first_stage, observed)

        def apply(mean: Array) -> Array:
            toward = mean if first_stage is None else first_stage
            return mean + (penalty * (toward - mean[:, None])).sum(1) / denominator

        return Smoother(apply, status=first_failure(status, stage_status, breach))

    def _is_linear(self) -> bool:
        return self.first_stage is None
