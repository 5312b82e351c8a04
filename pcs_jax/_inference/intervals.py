"""Confidence intervals for the cell means."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._arrays.checks import confidence_level
from pcs_jax._cells.cells import Cells
from pcs_jax._engine.solution import Solution, solve
from pcs_jax._engine.task import Task, for_each_problem, make_task
from pcs_jax._inference.own_distance import Distance, is_apart, own_bounds, stands_apart
from pcs_jax._inference.raw import own_variance, raw_bounds, sampling_of
from pcs_jax._inference.robust import critical_value_table, tabulated_critical_value
from pcs_jax._inference.student import log_t_series, t_critical_value
from pcs_jax._methods.ols import OLS
from pcs_jax._pickles.stored import Stored
from pcs_jax._protocol.method import Method
from pcs_jax._protocol.projection import Projection
from pcs_jax._text.choices import one_of
from pcs_jax._text.names import MethodName

Ends = tuple[Array, Array]


class Intervals(Stored, eqx.Module):
    """What ``intervals`` returns: the two ends, a status, and the kind of coverage.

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
    cover at ``level`` on average over the cells, and are stretched for a cell that is far from its
    target. The other methods get the OLS intervals ȳ ± t·se,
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
        lower, upper, _ = bounds(solution, level)
        return Intervals(lower, upper, solution.status, coverage_of(one.method))

    result = "intervals" if sampling_of(task.cells, task.cells.count) is None else None
    constants = log_t_series(level)
    if task.method.interval == "robust":
        constants = constants + np.append(*critical_value_table(level)).tolist()
    return for_each_problem(bound, task, result=result, constants=constants)


class Bounds(NamedTuple):
    """One problem's intervals [J]."""

    lower: Array
    upper: Array
    apart: Array  # whether the cell is too far from the others to be one of them


def bounds(solution: Solution, level: float) -> Bounds:
    """The intervals of one solved problem: the one place where an interval is decided."""
    problem, cells, smoother = solution.problem, solution.task.cells, solution.smoother
    kind = one_of("Method.interval", solution.task.method.interval, ("raw", "robust", "own"))
    if kind == "robust" and smoother.bounds is not None:
        kind = "own"  # A given prior is taken as known.
    mean, variance, sampling = problem.mean, problem.variance, sampling_of(cells, problem.count)
    dof = jnp.where(cells.count > 1, cells.count - 1, jnp.inf) if cells.dof is None else cells.dof
    critical = t_critical_value(jnp.where(variance > 0, dof, jnp.inf), level)
    ends = raw = raw_bounds(mean, critical * root(variance), sampling, level)
    apart, distance = jnp.zeros(mean.shape, bool), None

    if kind == "robust":
        ends, distance = _robust_bounds(solution, level, critical)
    elif kind == "own":
        if smoother.bounds is None:
            raise TypeError('a method whose interval is "own" must give its Smoother bounds')
        ends = smoother.bounds(level, critical)
        if (posterior := getattr(smoother, "posterior", None)) is not None:
            distance = _implied_distance(mean, variance, *posterior())
    noise = variance if sampling is None else jnp.maximum(variance, own_variance(mean, sampling))
    if distance is not None:
        apart = stands_apart(noise, distance)
        stretched = _spanning(ends, own_bounds(mean, variance, noise, distance, critical))
        ends = stretched if sampling is None else _choose(sampling.residual, ends, stretched)
        ends = _choose(apart, _spanning(ends, raw), ends)
    elif (surprise := getattr(smoother, "surprise", None)) is not None:
        apart = is_apart(surprise(), noise)
        ends = _choose(apart, _spanning(ends, raw), ends)
    elif kind == "own" and smoother.tau2 is not None and smoother.effects is None:
        gap = mean - (smoother.fill or problem.project)(mean)
        apart = stands_apart(noise, Distance(gap, smoother.tau2))
    if kind == "robust":
        # Without a residual there is nothing to learn the spread of the true means from.
        ends = _choose((problem.residual_dof <= 0) | (variance == 0), raw, ends)
    if sampling is not None:
        outside = jnp.maximum(ends[0], sampling.low) >= jnp.minimum(ends[1], sampling.high)
        lower, upper = _choose(outside, raw, ends)
        ends = jnp.maximum(lower, sampling.low), jnp.minimum(upper, sampling.high)
    lower, upper = (solution.answer(jnp.where(problem.observed, x, jnp.nan)) for x in ends)
    return Bounds(lower, upper, apart)


def _spanning(first: Ends, second: Ends) -> Ends:
    return jnp.minimum(first[0], second[0]), jnp.maximum(first[1], second[1])


def _choose(where: Array, first: Ends, second: Ends) -> Ends:
    return jnp.where(where, first[0], second[0]), jnp.where(where, first[1], second[1])


def _implied_distance(mean: Array, variance: Array, centre: Array, error: Array) -> Distance:
    """What the other cells alone say of each, given its posterior ``centre`` and variance."""
    removed = jnp.maximum(ratio(variance - error, variance), jnp.finfo(mean.dtype).eps ** 0.5)
    return Distance((mean - centre) / removed, jnp.maximum(error, 0) / removed)


def _robust_bounds(solution: Solution, level: float, critical: Array) -> tuple[Ends, Distance]:
    """μ̂ ± cva(m₂, κ)·w·se, with each se widened by t/z for its degrees of freedom."""
    problem = solution.problem
    assert solution.smoother.tau2 is not None
    noisy = problem.variance > 0
    precision = jnp.where(noisy, problem.precision, 0)
    size = jnp.maximum(total(jnp.sign(problem.variance)), 1)
    unit = jnp.where(total(precision) > 0, ratio(size, total(precision)), 1)
    variance = problem.variance / unit

    # Both moments are floored as in that paper, so that an estimate at its bound still gives an
    # interval of some width. One very precise cell says little of τ², so it must not set the floor.
    typical = jnp.exp(total(jnp.log(jnp.where(noisy, variance, 1))) / size)
    tau2 = jnp.maximum(solution.smoother.tau2 / unit, 2 * typical / size)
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
    inflation = critical / t_critical_value(jnp.full_like(critical, jnp.inf), level)
    margin = (
        tabulated_critical_value(m2, kurtosis, level) * kept * inflation * root(problem.variance)
    )
    centre = problem.mean - (1 - kept) * residual * root(unit)
    estimate = solution.estimate()
    ends = _spanning((centre - margin, centre + margin), (estimate, estimate))
    return ends, Distance(residual * root(unit), tau2 * unit)
