"""What the estimators of eq. 2.3 share: both ridges, the kernel and fixed penalties."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import any_of, not_finite, quotient, ratio, sum_of_others, total
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._methods.families.iterative import Iterative
from pcs_jax._protocol.method import Smoother, parameter
from pcs_jax._protocol.problem import Problem


class GivenOrSolved(Iterative):
    """A method whose penalty is either given or found by an optimizer."""

    penalty: Array | None
    optimizer: Any = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(
        self, penalty: Any = None, *, optimizer: Any = None, max_steps: int | None = None
    ) -> None:
        self._set_solver(optimizer, max_steps, penalty=penalty)
        self.penalty = parameter("penalty", penalty)

    def _kernel(self, result: str) -> str | None:
        return super()._kernel(result) if self.penalty is None else None


def distance_to_others(deviation: Array, variance: Array, observed: Array) -> tuple[Array, Array]:
    """Each cell's gap to the plain average of the others, and the variance of that average."""
    others = total(observed) - 1
    gap = ratio(sum_of_others(deviation) - others * deviation, others)
    return gap, ratio(sum_of_others(variance), others**2)


def pull_toward_others(problem: Problem, pull: Array, lent: Array, **extras: Any) -> Smoother:
    """The smoother μ̂_k = ȳ_k + pull_k Σ_{j≠k} lent_j (ȳ_j − ȳ_k), in O(J)."""
    size = jnp.abs(lax.stop_gradient(lent))

    def apply(mean: Array) -> Array:
        # Centred among the lenders, so that a cell that lends nothing has a weight of exactly 0.
        centred = mean - ratio(total(size * mean), total(size))
        return mean + pull * (sum_of_others(lent * centred) - sum_of_others(lent) * centred)

    return Smoother(apply, **extras)


def screen_penalty(penalty: Array, used: Array) -> tuple[Array, Array]:
    """The penalty with unused or non-finite entries zeroed, and a status for the latter."""
    finite = ~not_finite(penalty)
    status = flag((used & ~finite).any(), Status.INVALID_PARAMETER)
    return jnp.where(used & finite, penalty, 0), status


def penalized_count(problem: Problem, penalty_sum: Array) -> tuple[Array, Array]:
    """The denominators n_k + Σ_l λ_kl of eq. 2.3, and a status if one is not positive."""
    denominator = problem.count + penalty_sum
    status = flag(any_of(problem.observed & (denominator <= 0)), Status.PENALTY_TOO_NEGATIVE)
    return jnp.where(denominator > 0, denominator, 1), status


def product_penalty(problem: Problem, row: Any, column: Any, status: Any = 0) -> Smoother:
    """Eq. 2.3 for λ_kj = row_k · column_j, where each is a scalar or [J]."""
    row, row_status = screen_penalty(row, problem.observed)
    column, column_status = screen_penalty(column, problem.observed)
    denominator, breach = penalized_count(problem, row * sum_of_others(column))
    status = first_failure(row_status, column_status, breach, status)
    return pull_toward_others(problem, quotient(row, denominator), column, status=status)
