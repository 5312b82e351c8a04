"""Estimates, weights and penalties for a batch of problems."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._arrays.status import has_answer
from pcs_jax._cells.cells import Cells
from pcs_jax._engine.solution import Shrinkage, solve
from pcs_jax._engine.task import Task, for_each_problem, make_task
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._text.names import MethodName


def shrink(
    cells: Cells,
    method: MethodName | Method = "pcs",
    *,
    target: Any = None,
    oracle: Cells | None = None,
) -> Shrinkage:
    """Shrink the means of each problem toward each other (eq. 3.7 for PCS).

    Args:
        cells: Cells [..., J].
        method: a ``Method``, or one of the names ols, pcs, james_stein, eb, eb_trend, sure,
            ridge, grr, kernel, mallows, beta_binomial and gamma_poisson.
        target: [..., J, p], a design matrix whose fit the means are shrunk toward. The default
            is a common mean.
        oracle: Cells [..., J] of true values. The weights come from it and are applied to
            ``cells`` (eq. 3.5 for PCS).

    Returns:
        ``.estimate`` [..., J] and ``.status`` [...].

    >>> import pcs_jax as pcs
    >>> cells = pcs.Cells([22.08, 23.40, 24.12, 22.10], [80, 97, 61, 39], [42, 42, 15, 13])
    >>> print(*(f"{x:.2f}" for x in pcs.shrink(cells).estimate))
    22.43 23.09 23.46 22.44
    """
    return shrink_task(make_task(cells, method, target, oracle))


def weights(cells: Cells, method: MethodName | Method = "pcs", *, target: Any = None) -> Array:
    """The weights ω [..., J, J] for which ``estimate == ω @ mean`` (eq. 3.6 for PCS).

    The arguments are those of ``shrink``. An empty cell has a column of zeros, and a problem
    with no answer is NaN.
    """
    return _if_linear(_weights, make_task(cells, method, target))


def penalties(cells: Cells, method: MethodName | Method = "pcs") -> Array:
    """The penalties λ [..., J, J] of eq. 2.2 that give the method's estimates.

    λ_kj = n_k ω_kj/ω_kk inverts eq. 3.3. The diagonal is zero, as are the row and column of an
    empty cell. A problem with no answer is NaN.
    """
    return _if_linear(_penalties, make_task(cells, method))


def _if_linear(matrix: Callable[[Task], Array], task: Task) -> Array:
    """``matrix(task)``, if the estimate is a weighting of the means."""
    name = method_name(task.method)
    if not task.method._is_linear():
        raise ValueError(
            f"the estimate of {name} is not a weighting of the means, as "
            "with a first_stage or a prior, so it has no weights or implied penalties; use shrink"
        )
    if task.method.fit.__module__.startswith("pcs_jax."):
        return matrix(task)
    nonlinear = _is_nonlinear(task)
    if not isinstance(nonlinear, jax.core.Tracer) and nonlinear.any():
        raise ValueError(
            f"the Smoother of {name} has an apply that is not linear in the means, so it has no "
            "weights or implied penalties; to study such an estimator, pass it to simulate as a "
            "plain function of the cells"
        )
    with usual_promotion():
        return jnp.where(nonlinear[..., None, None], jnp.nan, matrix(task))


@eqx.filter_jit
def _is_nonlinear(task: Task) -> Array:
    """Whether the weights fail to give each problem's estimates."""

    def check(one: Task) -> Array:
        solution = solve(one)
        mean = solution.problem.mean
        terms, estimate = solution.weights() * mean, solution.smooth(mean)
        allowed = jnp.finfo(mean.dtype).eps ** 0.4 * jnp.nanmax(jnp.abs(terms).sum(1))
        return has_answer(solution.status) & (jnp.abs(terms.sum(1) - estimate) > allowed).any()

    return for_each_problem(check, task, widen=task.cells.mean.shape[-1])


@eqx.filter_jit
def shrink_task(task: Task) -> Shrinkage:
    """``shrink`` for arguments that are already checked."""
    return for_each_problem(lambda one: solve(one).shrinkage(), task, result="estimates")


@eqx.filter_jit
def _weights(task: Task) -> Array:
    def matrix(one: Task) -> Array:
        solution = solve(one)
        return solution.answer(solution.weights())

    return for_each_problem(matrix, task, widen=task.cells.mean.shape[-1], result="weights")


@eqx.filter_jit
def _penalties(task: Task) -> Array:
    def matrix(one: Task) -> Array:
        solution = solve(one)
        omega = jnp.where(solution.problem.observed[:, None], solution.weights(), 0)
        own = jnp.diagonal(omega)
        penalty = omega * ratio(solution.problem.count, own)[:, None]
        # A cell that keeps none of its own mean has an infinite penalty.
        penalty = jnp.where((own == 0)[:, None] & (omega != 0), jnp.inf * jnp.sign(omega), penalty)
        return solution.answer(jnp.where(jnp.eye(len(own), dtype=bool), 0, penalty))

    return for_each_problem(matrix, task, widen=task.cells.mean.shape[-1])
