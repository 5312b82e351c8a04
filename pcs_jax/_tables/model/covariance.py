"""The covariance of the cell means under clusters or covariates, for every problem at once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._cells.cells import MAX_COVARIANCE_CELLS
from pcs_jax._tables.labels.layout import Layout, Problems, Segments

MAX_ENTRIES = 5 * 10**7


class Blocks:
    """The entries of a block-diagonal matrix [C, C] with a block for each problem, in order."""

    def __init__(self, problems: Problems) -> None:
        check_size(problems)
        width = problems.to_rows(problems.sizes)
        self.first_column = problems.to_rows(problems.starts)
        self.row_start = np.cumsum(width) - width
        self.row = np.repeat(np.arange(len(width)), width)
        self.column = np.arange(len(self.row)) - (self.row_start - self.first_column)[self.row]

    def place(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return self.row_start[row] + column - self.first_column[row]


def check_size(problems: Problems) -> None:
    """Refuse covariances that would be too large."""
    entries = int((problems.sizes**2).sum())
    if problems.sizes.max() > MAX_COVARIANCE_CELLS or entries > MAX_ENTRIES:
        raise ValueError(
            f"cluster and covariates are limited to {MAX_COVARIANCE_CELLS:,} cells in a problem "
            f"and {MAX_ENTRIES:,} covariances in all, and this needs {problems.sizes.max():,} and "
            f"{entries:,}; use coarser groups, split them with by, or leave those options out"
        )


class Slopes(NamedTuple):
    """Each problem's common slopes [P, q], and the point [P, q] that its means are adjusted to."""

    slope: np.ndarray
    centre: np.ndarray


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Correlated:
    """Cell means with their covariance."""

    mean: np.ndarray  # [C]
    blocks: Blocks
    entries: np.ndarray
    dof: np.ndarray  # [C]
    problem_dof: np.ndarray  # [P]
    thin: np.ndarray  # [C], took the pooled variance
    slopes: Slopes
    failures: dict[str, np.ndarray]  # which problems [P] each message applies to
    clustering: Clustering | None = None
    # Under CR2, maps a contrast's coefficients [C] to its degrees of freedom [P].
    contrast_dof: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def variance(self) -> np.ndarray:
        cells = np.arange(len(self.mean))
        return np.maximum(self.entries[self.blocks.place(cells, cells)], 0)


TOO_FEW_ROWS = "there are too few rows to estimate a variance; use coarser groups"


def sparse_matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix, in which the values given for one place add up."""
    from scipy import sparse

    return sparse.csr_array((values, (rows, columns)), shape)


def outer_products(effects: Any, blocks: Blocks) -> np.ndarray:
    """The entries of E′E, for the sparse effects E [units, C] of each unit on each mean."""
    products = (effects.T @ effects).tocoo()
    entries = np.zeros(len(blocks.row))
    entries[blocks.place(products.row, products.col)] = products.data
    return entries


def singular_causes(correlated: Correlated, layout: Layout) -> dict[str, np.ndarray]:
    """Why a covariance would be singular in each problem [P]. The later cause is the nearer one."""
    from scipy.sparse.csgraph import connected_components

    problems, clustering = layout.problems, correlated.clustering
    start = "the covariance of the means is singular"
    advice = "use the method ols, which needs no inverse"
    causes = {
        f"{start}, since the errors of some cells move exactly in step; {advice}": np.ones(
            problems.size, bool
        )
    }
    if clustering is None:
        return causes
    # Each cell's residuals sum to zero, so cells that share k clusters have k − 1 dimensions.
    size = len(correlated.mean)
    nodes = size + len(clustering.units.index)
    links = sparse_matrix(
        np.ones(len(clustering.cell)), clustering.cell, size + clustering.unit, (nodes, nodes)
    )
    count, part = connected_components(links, directed=False)
    cells = np.bincount(part[:size], ~correlated.thin, count).astype(int)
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
        "clusters, or the method ols"
    ] = clustering.units.count() <= problems.sizes
    return causes
