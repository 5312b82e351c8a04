"""What the estimators of eq. 2.3 share: both ridges, the kernel and fixed penalties."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import any_of, not_finite, ratio, root, sum_of_others, total
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._protocol.method import Method, Smoother, parameter
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.descent import Solver, make_solver


class GivenOrSolved(Method):
    """A method whose penalty is either given or found by an optimizer."""

    penalty: Array | None
    optimizer: Any = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(
        self, penalty: Any = None, *, optimizer: Any = None, max_steps: int | None = None
    ) -> None:
        if penalty is not None and (optimizer is not None or max_steps is not None):
            raise ValueError(
                "a given penalty leaves nothing to solve: drop optimizer and max_steps"
            )
        make_solver(optimizer, max_steps)
        self.penalty = parameter("penalty", penalty)
        self.optimizer, self.max_steps = optimizer, max_steps

    def _solver(self) -> Solver:
        return make_solver(self.optimizer, self.max_steps)


class Standardized(NamedTuple):
    """A problem with y centred and scaled, so that tolerances do not depend on its units."""

    deviation: Array
    variance: Array
    loss_weight: Array  # a_k/J, and zero for a cell that is not shrunk
    count: Array  # type: ignore[assignment]
    observed: Array  # 1 or 0


def standardize(problem: Problem) -> Standardized:
    """The inputs of the A.5 objectives. An exactly known cell lends its mean and borrows none."""
    noisy = problem.variance > 0
    precision = jnp.where(noisy, problem.precision, 0)
    size = total(noisy.astype(precision.dtype))
    unit = lax.stop_gradient(ratio(total(precision), size))
    return Standardized(
        problem.deviation * root(unit),
        problem.variance * unit,
        ratio(precision, unit * size),
        jnp.where(problem.observed, problem.count, 1),
        problem.observed.astype(precision.dtype),
    )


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
    return pull_toward_others(problem, row / denominator, column, status=status)
