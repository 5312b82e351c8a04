"""Confidence intervals for the cell means."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._arrays.checks import confidence_level
from pcs_jax._cells.cells import Cells
from pcs_jax._engine.solution import Solution, solve
from pcs_jax._engine.task import Task, for_each_problem, make_task
from pcs_jax._inference.bounded import confine, sampling_of
from pcs_jax._inference.robust import tabulated_critical_value
from pcs_jax._inference.student import log_t_series, t_critical_value
from pcs_jax._methods.ols import OLS
from pcs_jax._pickles.stored import Stored
from pcs_jax._protocol.method import Method
from pcs_jax._protocol.projection import Projection
from pcs_jax._text.choices import one_of
from pcs_jax._text.names import MethodName


class Intervals(Stored, eqx.Module):
    """What ``intervals`` returns.

    Attributes:
        lower, upper: [..., J]; NaN for an empty cell.
        status: [...], zero on success; see ``Status``.
        coverage: what is promised: ``"each cell"``, or ``"average"`` over a problem's cells.
    """

    lower: Float[Array, "*batch J"]
    upper: Float[Array, "*batch J"]
    status: Int[Array, "*batch"]
    coverage: str = eqx.field(static=True)


def intervals(
    cells: Cells, method: MethodName | Method = "pcs", *, target: Any = None, level: float = 0.95
) -> Intervals:
    """Intervals ``.lower`` and ``.upper`` [..., J] for the true means, valid beside the method.

    For ``eb`` they are the robust empirical Bayes intervals of Armstrong, Kolesár and
    Plagborg-Møller (2022), and the rate methods and ``multilevel`` have their models' own. Those
    cover at ``level`` on average over the cells. The other methods get the OLS intervals ȳ ± t·se,
    which cover each cell; an interval that took the shrinkage weights as fixed would not.
    ``.coverage`` says which, and ``.status`` is [...].

    For ``Cells.from_counts`` a score interval replaces the OLS one, and all stay in range.
    """
    return _intervals(make_task(cells, method, target), confidence_level(level))


def coverage_of(method: Method) -> str:
    """The coverage that the method's intervals promise."""
    return "each cell" if method.interval == "raw" else "average"


@eqx.filter_jit
def _intervals(task: Task, level: float) -> Intervals:
    if task.method.interval == "raw":
        task = task._replace(method=OLS())

    def bound(one: Task) -> Intervals:
        solution = solve(one)
        return Intervals(*bounds(solution, level), solution.status, coverage_of(one.method))

    result = "intervals" if sampling_of(task.cells, task.cells.count) is None else None
    return for_each_problem(bound, task, result=result, constants=log_t_series(level))


def bounds(solution: Solution, level: float) -> tuple[Array, Array]:
    """The ends [J] for one solved problem: the one place where an interval is decided."""
    problem, cells, kind = solution.problem, solution.task.cells, solution.task.method.interval
    one_of("Method.interval", kind, ("raw", "robust", "own"))
    dof = jnp.where(cells.count > 1, cells.count - 1, jnp.inf) if cells.dof is None else cells.dof
    critical = t_critical_value(jnp.where(problem.variance > 0, dof, jnp.inf), level)
    margin = critical * root(problem.variance)
    lower, upper, raw = problem.mean - margin, problem.mean + margin, jnp.asarray(kind == "raw")
    if kind == "robust":
        inflation = critical / t_critical_value(jnp.full_like(critical, jnp.inf), level)
        robust = _robust_bounds(solution, level, inflation)
        # Without a residual there is nothing to learn the spread of the true means from.
        raw = (problem.residual_dof <= 0) | (problem.variance == 0)
        lower, upper = jnp.where(raw, lower, robust[0]), jnp.where(raw, upper, robust[1])
    elif kind == "own":
        if solution.smoother.bounds is None:
            raise TypeError('a method whose interval is "own" must give its Smoother bounds')
        lower, upper = solution.smoother.bounds(level, critical)
    if (sampling := sampling_of(cells, problem.count)) is not None:
        lower, upper = confine(lower, upper, problem.mean, sampling, raw=raw, level=level)
    lower, upper = (
        solution.answer(jnp.where(problem.observed, x, jnp.nan)) for x in (lower, upper)
    )
    return lower, upper


def _robust_bounds(solution: Solution, level: float, inflation: Array) -> tuple[Array, Array]:
    """μ̂ ± cva(m₂, κ)·w·se, where ``inflation`` widens each se for its degrees of freedom."""
    problem = solution.problem
    assert solution.smoother.tau2 is not None
    noisy = problem.variance > 0
    precision = jnp.where(noisy, problem.precision, 0)
    size = jnp.maximum(total(jnp.sign(problem.variance)), 1)
    unit = jnp.where(total(precision) > 0, ratio(size, total(precision)), 1)
    variance = problem.variance / unit

    # Both moments are floored as in that paper, under precision weights, so that an estimate at
    # its bound still gives an interval of some width.
    tau2 = jnp.maximum(solution.smoother.tau2 / unit, 2 / size)
    project = Projection(problem.observed / (variance + tau2), problem.project.basis)
    deviation = problem.deviation / root(unit)
    residual = deviation - project(deviation)
    weight = ratio(project.precision**2, total(project.precision**2))
    fourth = total(weight * (residual**4 - 6 * variance * residual**2 + 3 * variance**2))
    least = ratio(32 * total((weight * variance**2) ** 2), total(weight * variance**2))
    kurtosis = jnp.maximum(fourth, tau2**2 + least) / tau2**2

    kept = tau2 / (variance + tau2)
    # The error in the target's fit adds to the distance between it and a true mean.
    distance = tau2 + project.leverage() * (variance + tau2)
    m2 = jnp.where(noisy, variance, 1) * distance / tau2**2
    margin = (
        tabulated_critical_value(m2, kurtosis, level) * kept * inflation * root(problem.variance)
    )
    centre = problem.mean - (1 - kept) * residual * root(unit)
    estimate = solution.estimate()
    return jnp.minimum(centre - margin, estimate), jnp.maximum(centre + margin, estimate)
