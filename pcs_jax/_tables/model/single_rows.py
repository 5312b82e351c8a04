"""The noise in cells of one row, from what a multilevel fit leaves unexplained.

With one row to a cell, nothing tells a cell's own effect from its noise. As in lme4's model with
an intercept for each factor, all of it is then taken for noise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pcs_jax._arrays.status import Status
from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.model.programs import ProblemResults, Summary
from pcs_jax._tables.model.raw_means import RawMeans
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.levels import Levels
from pcs_jax._tables.read.reading import Reading
from pcs_jax._tables.read.statistics import quotient

# Fewer repeated rows than this, in a table of mostly single rows, are too few to set the noise.
_FEW_REPEATS = 10
# Unless they agree so closely that the residuals' variance would give that with this chance.
_BY_CHANCE = 1e-3
# As a share of the means' variance: small enough for the first fit to take them as exact.
_NEARLY_EXACT = 1e-9


def with_residual_noise(
    reading: Reading,
    means: RawMeans,
    options: Options,
    solve: Callable[[RawMeans, Reading], tuple[Any, ProblemResults]],
) -> tuple[RawMeans, Reading]:
    """The means with that variance where their rows give none, and where the search is to start."""
    problems, levels, cells = reading.layout.problems, reading.levels, means.cells
    plain = isinstance(cells, Summary) and means.sandwich is None and reading.given is None
    if levels is None or not plain or getattr(options.method, "tau2", 0) is not None:
        return means, reading
    assert isinstance(cells, Summary)
    seen = cells.count > 0
    size, repeats = problems.sum(seen), problems.sum(np.maximum(cells.count - 1, 0))
    scarce = (repeats < np.minimum(_FEW_REPEATS, size / 4)) & (options.variance == "auto")
    if not (scarce := scarce | (repeats == 0)).any():
        return means, reading
    shared = _shared_levels(levels, problems, seen)
    if not (scarce := scarce & (size > 2) & ((shared > 0) | bool(levels.ordered))).any():
        return means, reading

    factor = np.ones(len(seen))
    if options.columns.weight_type == "precision":
        factor = reading.statistics.moments(precision=True).design_effect()
        factor = quotient(factor * problems.expand(size), problems.total(factor))

    def with_variance(where: np.ndarray, variance: np.ndarray, dof: np.ndarray) -> RawMeans:
        own, sampling = problems.expand(where), means.sampling
        unknown = Status.NO_VARIANCE.message
        return dataclasses.replace(
            means,
            cells=cells._replace(
                variance=np.where(own, factor * problems.expand(variance), cells.variance),
                dof=np.where(own, problems.expand(dof), cells.dof),
            ),
            sampling=sampling._replace(
                variance=sampling.variance * ~own,
                dispersion=sampling.dispersion * ~own,
                residual=own,
            ),
            problem_dof=np.where(where, dof, means.problem_dof),
            notes={text: applies & ~own for text, applies in means.notes.items()},
            failures=means.failures | {unknown: means.failures.get(unknown, False) & ~where},
        )

    centre = problems.expand(quotient(problems.sum(seen * cells.mean), size))
    spread = quotient(problems.sum(seen * (cells.mean - centre) ** 2), size)
    dof = np.maximum(size - shared - 1, 1)
    _, first = solve(with_variance(scarce, _NEARLY_EXACT * spread, dof), reading)
    noise = first.tau2 + _NEARLY_EXACT * spread
    scarce &= np.isfinite(noise)
    if (scarce & (repeats > 0)).any():
        from scipy.special import fdtr

        within = quotient(problems.sum(np.maximum(cells.count - 1, 0) * cells.variance), repeats)
        # Rows that are exactly equal are copies, or rounded, and say nothing of the noise.
        scarce &= ~((within > 0) & (fdtr(repeats, dof, quotient(within, noise)) < _BY_CHANCE))
    if not scarce.any():
        return means, reading

    start = first._replace(tau2=np.where(scarce, 0, first.tau2)).parameters()
    source = "one row to a cell, so the noise is what the effects leave unexplained"
    return (
        dataclasses.replace(
            with_variance(scarce, noise, dof),
            source=source if scarce.all() else f"{means.source}; in some by groups {source}",
        ),
        dataclasses.replace(
            reading, levels=dataclasses.replace(levels, start=problems.expand(start))
        ),
    )


def _shared_levels(levels: Levels, problems: Problems, seen: np.ndarray) -> np.ndarray:
    """In each problem [P], the levels beyond the first of the factors that join any cells."""
    found = np.zeros(problems.size)
    for names in levels.factors.values():
        level, example = levels.level_of(names, problems)
        count = np.bincount(problems.index[example], np.bincount(level, seen) > 0, problems.size)
        found += np.where(count < problems.sum(seen), np.maximum(count - 1, 0), 0)
    return found
