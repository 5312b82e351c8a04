"""Cells under clusters or covariates, put so that the variance rules can pool or moderate them."""

import numpy as np

from pcs_jax._cells.moments import Moments
from pcs_jax._cells.variance_rules import own_spread
from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.sandwich import Sandwich
from pcs_jax._tables.read.statistics import CellStatistics, quotient


def as_moments(
    statistics: CellStatistics, found: Sandwich, problems: Problems, precision: bool
) -> Moments:
    """Rows of known precision that would give each mean its sandwich variance and its dof.

    A mean's variance is taken to be σ²(ρ/clusters + (1 − ρ)/rows), in effective numbers of both,
    with one ρ for the problem. The rules then pool or moderate σ².
    """
    count, dof = statistics.count, own_spread(statistics.moments(precision))[1]
    unit = quotient(1, statistics.total()) if precision else statistics.concentration()
    if found.clustering is not None:
        dof = np.where(found.clustering.per_cell() > 1, found.dof, 0)
        unit = _variance_by_design(statistics, found, problems, unit, precision)
    # Equal rows or cluster means say as little as a single one.
    dof = np.where(found.thin, 0, dof)
    spread, rows = dof * quotient(found.direct, unit), (count > 0) * (dof + 1)
    return Moments(rows, found.fit.mean, spread, precision=quotient(1, unit))


def _variance_by_design(
    statistics: CellStatistics,
    found: Sandwich,
    problems: Problems,
    unit: np.ndarray,
    precision: bool,
) -> np.ndarray:
    """Each mean's variance [C] under effects for the clusters and the rows, by their moments."""
    pairs, count = found.fit.pairs, statistics.count
    cells = Segments(pairs.cell, len(count))
    between, crowding = cells.sums(pairs.score**2 / pairs.share, pairs.share**2)
    # What rows of unit variance would add to the squares of the clusters' means, and of the rows.
    of_means = cells.count() * unit if precision else cells.sum(pairs.concentration / pairs.share)
    of_rows = count * unit if precision else 1

    def add(x: np.ndarray) -> np.ndarray:
        return problems.total(count * x)

    within_dof = problems.total(count - cells.count())
    rows = quotient(add(np.maximum(found.fit.square - between, 0)), add(of_rows - of_means))
    rows = np.where(within_dof > 0, rows, 0)
    clusters = quotient(np.maximum(add(between - rows * (of_means - unit)), 0), add(1 - crowding))
    variance = clusters * crowding + rows * unit
    return np.where((within_dof > 0) & (variance > 0), variance, unit)
