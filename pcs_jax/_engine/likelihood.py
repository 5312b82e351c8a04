"""The marginal likelihood of the methods that have one."""

from typing import Any

import equinox as eqx
from jax import Array

from pcs_jax._cells.cells import Cells
from pcs_jax._engine.solution import solve
from pcs_jax._engine.task import Task, for_each_problem, make_task
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._text.names import MethodName


def log_likelihood(cells: Cells, method: MethodName | Method, target: Any = None) -> Array:
    """The log likelihood [...] that the method maximises, at its given or fitted prior.

    For ``eb``, ``eb_trend`` and ``multilevel`` it is the restricted one: the normal density of
    orthonormal contrasts of the means that the target does not affect. For ``beta_binomial`` and
    ``gamma_poisson`` it is the probability of the events. Its negative is the natural loss for
    learning a prior. The arguments are those of ``shrink``, and a problem with no answer gives NaN.

    >>> import pcs_jax as pcs
    >>> cells = pcs.Cells.from_estimates([0.0, 4.0, 2.0, 8.0], 1)
    >>> print(f"{pcs.log_likelihood(cells, pcs.EmpiricalBayes(tau2=9)):.3f}")
    -7.961
    """
    return _log_likelihood(make_task(cells, method, target))


@eqx.filter_jit
def _log_likelihood(task: Task) -> Array:
    def evaluate(one: Task) -> Array:
        solution = solve(one)
        if solution.smoother.log_likelihood is None:
            raise ValueError(
                f"method {method_name(one.method)} has no likelihood; use eb, eb_trend, "
                "multilevel, beta_binomial or gamma_poisson, or risk_estimate as the loss"
            )
        return solution.answer(solution.smoother.log_likelihood())

    return for_each_problem(evaluate, task)
