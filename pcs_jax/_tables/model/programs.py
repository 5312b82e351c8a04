"""Every call from a table into JAX: its problems, solved as a few padded batches in float64."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._cells.cells import Cells, RowRecord, replace
from pcs_jax._cells.sampling import Sampling
from pcs_jax._engine.solution import Solution, solve
from pcs_jax._engine.task import Task, check_method, for_each_problem
from pcs_jax._inference.bounded import sampling_of
from pcs_jax._inference.intervals import bounds
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.model.covariance import Covariance
from pcs_jax._tables.read.levels import Levels
from pcs_jax._tables.read.target import Target

# Padding that costs less than compiling for one more shape.
_FREE_PADDING = 2**17
# Work that runs in less time than the compiler would take to optimise it.
_SMALL_WORK = 2**20


class Summary(NamedTuple):
    """Cells [C] with the variances that a method is to weigh them by."""

    mean: Any
    variance: Any
    count: Any
    dof: Any


class EventCounts(NamedTuple):
    """Events [C] out of trials, or else per unit of exposure."""

    events: Any
    trials: Any = None
    exposure: Any = None


class CellResults(NamedTuple):
    """What is found for each cell [C]."""

    se: Any
    dof: Any
    estimate: Any
    lower: Any
    upper: Any
    fitted: Any  # the target's fit
    unseen: Any  # what a new cell with this one's target and no known level would get
    effects: Any = None  # [C, K], for a method with levels


class ProblemResults(NamedTuple):
    """What is found for each problem [P]."""

    status: Any
    moved: Any  # the share of the way from the means to the target
    residual_dof: Any
    tau2: Any
    factor_variances: Any = None  # [P, K], for a method with levels


def solve_ragged(
    statistics: Summary | EventCounts,
    problems: Problems,
    method: Method,
    *,
    target: Target | None,
    levels: Levels | None,
    covariance: Covariance | None,
    sampling: Sampling | None,
    level: float | None,
) -> tuple[CellResults, ProblemResults]:
    """Run the method on every problem. ``level`` None leaves the intervals out."""
    if np.ptp(problems.sizes) and levels is None:
        _refuse_parameters_by_cell(method)
    by_cell = statistics, None if target is None else target.design, sampling
    results, cell_order, problem_order = [], [], []
    for members, width in _batches(problems.sizes, squared=covariance is not None):
        if levels is None and any(check_method(method, width).values()):
            raise ValueError(f"a table takes one {method_name(method)}, not a batch of parameters")
        present = np.arange(width) < problems.sizes[members, None]
        cells = problems.starts[members, None] + np.arange(width) * present
        padded = jax.tree.map(_padder(cells, present), by_cell)
        matrices = None if covariance is None else covariance.dense(cells, present)
        with jax.enable_x64(True):
            ready = method if levels is None else levels.bind(method, cells, present)
            small = present.size * ready._work(width) <= _SMALL_WORK and covariance is None
            run: Any = _solve_soon if small else _solve_fast
            found = run(*padded, matrices, ready, level)
            per_cell, per_problem = jax.device_get(found)
        results.append((jax.tree.map(operator.itemgetter(present), per_cell), per_problem))
        cell_order.append(cells[present])
        problem_order.append(members)
    per_cell, per_problem = zip(*results, strict=True)
    return _assemble(per_cell, cell_order), _assemble(per_problem, problem_order)


def _assemble(parts: Sequence[Any], places: list[np.ndarray]) -> Any:
    """One tree of whole arrays, from each batch's tree and the places of its entries."""

    def join(*leaves: np.ndarray) -> np.ndarray:
        whole = np.empty((sum(map(len, places)), *leaves[0].shape[1:]), leaves[0].dtype)
        for place, leaf in zip(places, leaves, strict=True):
            whole[place] = leaf
        return whole

    return jax.tree.map(join, *parts)


def _refuse_parameters_by_cell(method: Method) -> None:
    """They go by position, which names different cells in problems of different sizes."""
    for field, core in method.parameter_shapes.items():
        if core and getattr(method, field) is not None:
            raise ValueError(
                f"{field} of {method_name(method)} has an entry for each cell, but the by groups "
                "differ in their cells; fit them one at a time"
            )


def _padder(cells: np.ndarray, present: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    def pad(x: np.ndarray) -> np.ndarray:
        return np.where(present.reshape(present.shape + (1,) * (x.ndim - 1)), x[cells], False)

    return pad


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
    statistics: Summary | EventCounts,
    target: Any,
    sampling: Sampling | None,
    covariance: Any,
    method: Method,
    level: float | None,
) -> tuple[CellResults, ProblemResults]:
    if isinstance(statistics, EventCounts):
        cells = Cells.from_counts(**statistics._asdict())
    else:
        cells = Cells(statistics.mean, statistics.variance, statistics.count, dof=statistics.dof)
    cells = replace(cells, covariance=covariance, _rows=RowRecord(sampling=sampling))
    return for_each_problem(lambda one: _report(solve(one), level), Task(cells, method, target))


def _report(solution: Solution, level: float | None) -> tuple[CellResults, ProblemResults]:
    """The results for one problem."""
    problem, smoother, result = solution.problem, solution.smoother, solution.shrinkage()
    estimate = result.estimate
    lower, upper = (estimate, estimate) if level is None else bounds(solution, level)
    fitted = (smoother.fill or problem.project)(problem.mean)
    fitted = jnp.where(jnp.isnan(fitted), problem.project(problem.mean), fitted)
    scale = root(problem.precision)
    gap = jnp.where(problem.variance > 0, problem.mean - fitted, 0) * scale
    step = jnp.where(problem.observed, problem.mean - estimate, 0) * scale
    moved = jnp.where(total(gap * gap) > 0, ratio(total(step * gap), total(gap * gap)), jnp.nan)
    if (sampling := sampling_of(solution.task.cells, problem.count)) is not None:
        estimate = jnp.clip(estimate, sampling.low, sampling.high)
    per_cell = CellResults(
        se=jnp.where(problem.observed, root(problem.variance), jnp.nan),
        dof=solution.task.cells.dof,
        estimate=estimate,
        lower=lower,
        upper=upper,
        fitted=solution.answer(fitted),
        unseen=solution.answer(fitted if smoother.unseen is None else smoother.unseen),
        effects=jax.tree.map(solution.answer, smoother.effects),
    )
    return per_cell, ProblemResults(
        status=result.status,
        moved=moved,
        residual_dof=problem.residual_dof,
        tau2=jnp.full_like(moved, jnp.nan) if result.tau2 is None else result.tau2,
        factor_variances=jax.tree.map(solution.answer, smoother.factor_variances),
    )


_solve_fast = eqx.filter_jit(_solve)
_solve_soon = eqx.filter_jit(_solve, compiler_options={"xla_backend_optimization_level": 0})  # type: ignore[call-overload]
