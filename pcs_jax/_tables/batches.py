"""Solving problems of different sizes as a few padded batches, in float64."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._cells.cells import Cells, replace
from pcs_jax._cells.moments import Moments
from pcs_jax._cells.variance_rules import to_cells
from pcs_jax._engine.solution import solve
from pcs_jax._engine.task import Task, check_method, for_each_problem
from pcs_jax._inference.intervals import bounds
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.covariance import Correlated
from pcs_jax._tables.layout import Problems
from pcs_jax._tables.target import Target

# Padding that costs less than compiling for one more shape.
_FREE_PADDING = 2**17
# Work that runs in less time than the compiler would take to optimise it.
_SMALL_WORK = 2**20


class Summary(NamedTuple):
    """Cells [C] that are given rather than estimated from rows."""

    mean: Any
    variance: Any
    count: Any
    dof: Any


class CellResults(NamedTuple):
    """What is found for each cell [C]."""

    se: Any
    dof: Any
    estimate: Any
    lower: Any
    upper: Any
    fitted: Any  # the target's fit


class ProblemResults(NamedTuple):
    """What is found for each problem [P]."""

    status: Any
    moved: Any  # the share of the way from the means to the target
    residual_dof: Any
    tau2: Any


def solve_ragged(
    statistics: Moments | Summary,
    problems: Problems,
    method: Method,
    *,
    rule: str = "cell",
    target: Target | None = None,
    correlated: Correlated | None = None,
    level: float | None = None,
) -> tuple[CellResults, ProblemResults]:
    """Run the method on every problem; ``level`` None leaves the intervals out."""
    if np.ptp(problems.sizes):
        _refuse_parameters_by_cell(method)
    per_cell = CellResults(*np.full((len(CellResults._fields), len(problems.index)), np.nan))
    per_problem = ProblemResults(*np.full((len(ProblemResults._fields), problems.size), np.nan))
    for members, width in _batches(problems.sizes, squared=correlated is not None):
        if any(check_method(method, width).values()):
            raise ValueError(f"a table takes one {method_name(method)}, not a batch of parameters")
        present = np.arange(width) < problems.sizes[members, None]
        cells = problems.starts[members, None] + np.arange(width) * present
        pad = _padder(cells, present)
        covariance = None
        if correlated is not None:
            place = correlated.blocks.place(cells[:, :, None], cells[:, None])
            covariance = correlated.entries[place] * (present[:, :, None] & present[:, None])
        with jax.enable_x64(True):
            padded, design = jax.tree.map(pad, (statistics, target and target.design))
            small = present.size * method._work(width) <= _SMALL_WORK and covariance is None
            run = _solve_soon if small else _solve_fast
            found = jax.device_get(run(padded, design, covariance, method, rule, level))
        for whole, part in zip(per_cell, found[0], strict=True):
            whole[cells[present]] = part[present]
        for whole, part in zip(per_problem, found[1], strict=True):
            whole[members] = part
    return per_cell, per_problem._replace(status=per_problem.status.astype(int))


def _refuse_parameters_by_cell(method: Method) -> None:
    """They go by position, which names different cells in problems of different sizes."""
    for field, core in method.parameter_shapes.items():
        if core and getattr(method, field) is not None:
            raise ValueError(
                f"{field} of {method_name(method)} has an entry for each cell, but the by groups "
                "differ in their cells; fit them one at a time"
            )


def _padder(cells: np.ndarray, present: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.where(present.reshape(present.shape + (1,) * (x.ndim - 1)), x[cells], 0.0)


def _batches(sizes: np.ndarray, squared: bool) -> Iterator[tuple[np.ndarray, int]]:
    """Runs of problems, largest first, that padding to one width at most triples."""
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        cost = sizes[order].astype(float) ** (2 if squared else 1)
        affordable = cost[0] * np.arange(1, len(order) + 1) <= 3 * np.cumsum(cost) + _FREE_PADDING
        taken = len(order) if affordable.all() else int(affordable.argmin())
        yield order[:taken], int(sizes[order[0]])
        order = order[taken:]


def _solve(
    statistics: Moments | Summary,
    target: Any,
    covariance: Any,
    method: Method,
    rule: str,
    level: float | None,
) -> tuple[CellResults, ProblemResults]:
    if isinstance(statistics, Moments):
        cells = to_cells(statistics, rule)
    else:
        cells = Cells(*statistics[:3], dof=statistics.dof)
    if covariance is not None:
        cells = replace(cells, covariance=covariance)

    def report(one: Task) -> tuple[CellResults, ProblemResults]:
        solution = solve(one)
        problem, result = solution.problem, solution.shrinkage()
        lower, upper = (result.estimate,) * 2 if level is None else bounds(solution, level)
        fitted = (solution.smoother.fill or problem.project)(problem.mean)
        fitted = jnp.where(jnp.isnan(fitted), problem.project(problem.mean), fitted)
        gap = jnp.where(problem.variance > 0, problem.mean - fitted, 0) * root(problem.precision)
        step = jnp.where(problem.observed, problem.mean - result.estimate, 0) * root(
            problem.precision
        )
        moved = jnp.where(total(gap * gap) > 0, ratio(total(step * gap), total(gap * gap)), jnp.nan)
        se = jnp.where(problem.observed, root(problem.variance), jnp.nan)
        tau2 = jnp.full_like(moved, jnp.nan) if result.tau2 is None else result.tau2
        return (
            CellResults(se, one.cells.dof, result.estimate, lower, upper, solution.answer(fitted)),
            ProblemResults(result.status, moved, problem.residual_dof, tau2),
        )

    return for_each_problem(report, Task(cells, method, target))


_solve_fast = eqx.filter_jit(_solve)
_solve_soon = eqx.filter_jit(_solve, compiler_options={"xla_backend_optimization_level": 0})  # type: ignore[call-overload]
