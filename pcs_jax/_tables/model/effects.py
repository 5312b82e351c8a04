"""The errors of a fit's effects. Few fits are asked for them, so they have their own program."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pcs_jax._cells.cells import Cells
from pcs_jax._engine.task import Task, for_each_problem
from pcs_jax._methods.factors.linear import LinearModel
from pcs_jax._programs.stored import stored_jit
from pcs_jax._protocol.problem import pose, usable_cells
from pcs_jax._tables.model.batches import assemble, batches
from pcs_jax._tables.model.findings import Findings


class EffectErrors(NamedTuple):
    """For each cell's level of each factor [C, K]."""

    variance: Any  # of the effect's error
    wider_centre: Any  # the effect, at the raised variances that intervals use
    wider_variance: Any


def effect_errors(found: Findings) -> EffectErrors:
    """The errors at the parameters that the fit found."""
    assert found.levels is not None
    problems, cells, target = found.layout.problems, found.cells, found.target
    start = problems.expand(np.nan_to_num(found.problems.parameters(), nan=1))
    bind = dataclasses.replace(found.levels, start=start).bind
    mean, variance = (found.mean, cells.se**2) if cells.working is None else cells.working.T
    seen = np.isfinite(found.mean) & np.isfinite(mean + variance)
    given = np.where(seen, mean, 0), np.where(seen, variance, 0), 1.0 * seen
    columns, solved = 0 if target is None else target.design.shape[1], []
    with jax.enable_x64(True):
        for batch in batches(problems, found.method, bind, columns, False):
            design = None if target is None else batch.pad_target(target.design)
            errors = _errors(batch.pad(given), design, batch.method)
            solved.append((batch, jax.device_get(errors), None))
    return assemble(solved)[0]


def _solve(given: tuple[Any, ...], target: Any, method: Any) -> EffectErrors:
    def of_one(task: Any) -> EffectErrors:
        problem, _ = pose(task.cells, usable_cells(task.cells), task.target)
        layout, setting, *_, start = task.method._prepare(problem)
        rough = problem.project(problem.mean)
        model = LinearModel(layout, setting, problem.mean, problem.variance, rough, start)

        def at(parameters: Any) -> tuple[Any, Any]:
            return model.at(parameters).effects(), model.at(parameters).effect_errors()

        centre, variance = jax.vmap(at)(jnp.stack([start, model.raised().parameters]))
        return EffectErrors(variance[0], centre[1], variance[1])

    return for_each_problem(of_one, Task(Cells(*given), method, target))


_errors = stored_jit(_solve)
