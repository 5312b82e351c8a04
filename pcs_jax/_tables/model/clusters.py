"""Which clusters each cell has rows in, and when they are too few for a covariance."""

from typing import NamedTuple

import numpy as np

from pcs_jax._tables.labels.codes import Codes, cross, densify
from pcs_jax._tables.labels.layout import Problems, Segments, TableLayout
from pcs_jax._tables.model.covariance import sparse_matrix
from pcs_jax._tables.read.statistics import ROUNDING, CellStatistics, quotient


class Clustering(NamedTuple):
    """Which clusters each cell has rows in. A unit is one cluster within one problem."""

    cell: np.ndarray  # [L], for each pair of a cell and a unit
    unit: np.ndarray  # [L]
    units: Segments  # each unit's problem
    effective: np.ndarray  # [C], 1/Σ(a unit's share of the cell)²
    balanced: np.ndarray  # [C], its rows differ but its clusters' means do not

    def per_cell(self) -> np.ndarray:
        """The number of clusters in each cell [C]."""
        return np.bincount(self.cell, minlength=len(self.effective))


def find_clustering(statistics: CellStatistics, problems: Problems) -> Clustering:
    """The units behind the pairs, and what they say of each cell."""
    pairs = statistics.pairs
    assert pairs is not None
    problem = problems.index[pairs.cell]
    cluster = Codes(pairs.cluster, int(pairs.cluster.max()) + 1)
    unit, example = densify(cross([Codes(problem, problems.size), cluster]))
    cells = Segments(pairs.cell, len(statistics.mean))
    noise = ROUNDING * np.abs(statistics.mean) + 1e-12 * np.sqrt(statistics.square)
    level = np.sqrt(cells.sum(pairs.score**2)) <= noise
    return Clustering(
        cell=pairs.cell,
        unit=unit,
        units=Segments(problem[example], problems.size),
        effective=quotient(1, cells.sum(pairs.share**2)),
        balanced=level & (cells.count() > 1) & (statistics.square > 0),
    )


def singular_causes(
    clustering: Clustering | None, thin: np.ndarray, layout: TableLayout
) -> dict[str, np.ndarray]:
    """Why a covariance would be singular in each problem [P]. The later cause is the nearer one."""
    from scipy.sparse.csgraph import connected_components

    problems = layout.problems
    start = "the covariance of the means is singular"
    advice = "use the method eb or ols, which need no inverse"
    causes = {
        f"{start}, since the errors of some cells move exactly in step; {advice}": np.ones(
            problems.size, bool
        )
    }
    if clustering is None:
        return causes
    # Each cell's residuals sum to zero, so cells that share k clusters have k − 1 dimensions.
    size = len(thin)
    nodes = size + len(clustering.units.index)
    links = sparse_matrix(
        np.ones(len(clustering.cell)), clustering.cell, size + clustering.unit, (nodes, nodes)
    )
    count, part = connected_components(links, directed=False)
    cells = np.bincount(part[:size], ~thin, count).astype(int)
    units = np.bincount(part[size:], minlength=count)
    short = (cells >= units)[part[:size]]
    cause = "some cells share no more clusters than there are of them"
    if problems.size == 1 and short.any():
        first = int(short.argmax())
        cause = (
            f"{cells[part[first]]} cells, one of them with {layout.describe_cell(first)}, lie in "
            f"only {units[part[first]]} clusters"
        )
    causes[f"{start}, since {cause}, which is too few clusters for that arm; {advice}"] = (
        problems.sum(short) > 0
    )
    causes[
        f"{start}, as it is unless there are more clusters than cells; use fewer cells, finer "
        "clusters, or the method ols or eb"
    ] = clustering.units.count() <= problems.sizes
    return causes
