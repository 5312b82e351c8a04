"""Every call from a table into JAX: its problems, solved as a few padded batches in float64."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pcs_jax._arrays.arithmetic import root
from pcs_jax._cells.cells import Cells, RowRecord, replace
from pcs_jax._cells.sampling import Sampling
from pcs_jax._engine.solution import Solution, solve
from pcs_jax._engine.task import Task, for_each_problem
from pcs_jax._inference.intervals import bounds
from pcs_jax._inference.raw import sampling_of
from pcs_jax._programs.stored import LIGHTLY_OPTIMISED, QUICK_TO_COMPILE, stored_jit
from pcs_jax._protocol.method import Method
from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.model.batches import assemble, batches
from pcs_jax._tables.model.covariance import Covariance
from pcs_jax._tables.read.levels import Levels
from pcs_jax._tables.read.target import Target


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
    dof: Any = None  # of the dispersion by which the events and their sizes were scaled down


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
    pull: Any = None  # Py, with ordered factors: a path is its covariances with the cells times it
    working: Any = None  # [C, 2], under a link: the mean and its variance on that scale
    apart: Any = None  # whether it is too far from the others to be one of them


class ProblemResults(NamedTuple):
    """What is found for each problem [P]."""

    status: Any
    residual_dof: Any
    tau2: Any
    factor_variances: Any = None  # [P, K], for a method with levels
    path_variances: Any = None  # [P, O + 1], along each ordered factor, then of each series
    lengths: Any = None  # [P, O], the paths' length scales

    def parameters(self) -> np.ndarray:
        """All that a method with levels fitted [P, n]."""
        parts = (self.factor_variances, self.tau2, self.path_variances, self.lengths)
        return np.column_stack([x for x in parts if x is not None])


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
    bind = None if levels is None else levels.bind
    columns = 0 if target is None else target.design.shape[1]
    for_large = _solve_fast if levels is None else _solve_with_levels
    solved: list[Any] = []
    with jax.enable_x64(True):
        for batch in batches(problems, method, bind, columns, covariance is not None):
            found = (_solve_soon if batch.small else for_large)(
                batch.pad(statistics),
                None if target is None else batch.pad_target(target.design),
                batch.pad(sampling),
                None if covariance is None else covariance.dense(batch.cells, batch.present),
                batch.method,
                level,
            )
            solved.append((batch, *jax.device_get(found)))
    return assemble(solved)


def _solve(
    statistics: Summary | EventCounts,
    target: Any,
    sampling: Sampling | None,
    covariance: Any,
    method: Method,
    level: float | None,
) -> tuple[CellResults, ProblemResults]:
    if isinstance(statistics, EventCounts):
        events, trials, exposure, dof = statistics
        cells = replace(Cells.from_counts(events, trials=trials, exposure=exposure), dof=dof)
    else:
        cells = Cells(statistics.mean, statistics.variance, statistics.count, dof=statistics.dof)
    cells = replace(cells, covariance=covariance, _rows=RowRecord(sampling=sampling))
    return for_each_problem(lambda one: _report(solve(one), level), Task(cells, method, target))


def _report(solution: Solution, level: float | None) -> tuple[CellResults, ProblemResults]:
    """The results for one problem."""
    problem, smoother, result = solution.problem, solution.smoother, solution.shrinkage()
    estimate = result.estimate
    lower, upper, apart = (estimate, estimate, None) if level is None else bounds(solution, level)
    fitted = (smoother.fill or problem.project)(problem.mean)
    fitted = jnp.where(jnp.isnan(fitted), problem.project(problem.mean), fitted)
    if (sampling := sampling_of(solution.task.cells, problem.count)) is not None:
        estimate = jnp.clip(estimate, sampling.low, sampling.high)
    more: Any = smoother.for_tables() if hasattr(smoother, "for_tables") else ({}, {})
    of_cells, of_problem = jax.tree.map(solution.answer, more)
    per_cell = CellResults(
        se=jnp.where(problem.observed, root(problem.variance), jnp.nan),
        dof=solution.task.cells.dof,
        estimate=estimate,
        lower=lower,
        upper=upper,
        apart=apart,
        fitted=solution.answer(fitted),
        unseen=solution.answer(fitted if smoother.unseen is None else smoother.unseen),
        effects=jax.tree.map(solution.answer, smoother.effects),
        **of_cells,
    )
    return per_cell, ProblemResults(
        status=result.status,
        residual_dof=problem.residual_dof,
        tau2=jnp.full_like(problem.wald, jnp.nan) if result.tau2 is None else result.tau2,
        factor_variances=jax.tree.map(solution.answer, smoother.factor_variances),
        **of_problem,
    )


_solve_fast = stored_jit(_solve)
_solve_with_levels = stored_jit(_solve, compiler_options=LIGHTLY_OPTIMISED)
_solve_soon = stored_jit(_solve, compiler_options=QUICK_TO_COMPILE)
