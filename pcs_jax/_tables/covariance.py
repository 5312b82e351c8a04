"""Cell means adjusted for covariates, and their sandwich covariance, for every problem at once."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pcs_jax._cells.cells import MAX_COVARIANCE_CELLS
from pcs_jax._tables.labels import Codes, cross, densify
from pcs_jax._tables.layout import Problems, Segments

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


@dataclasses.dataclass(frozen=True)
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

    @property
    def variance(self) -> np.ndarray:
        cells = np.arange(len(self.mean))
        return np.maximum(self.entries[self.blocks.place(cells, cells)], 0)


def correlated_means(
    y: np.ndarray,
    weight: np.ndarray,
    covariates: np.ndarray,
    cluster: Codes | None,
    cells: Segments,
    problems: Problems,
    pooled: bool,
) -> Correlated:
    """Regress y [n] on cell dummies and covariates [n, q] within each problem.

    The covariance is CR1 under ``cluster``, classical if ``pooled``, and otherwise HC2, which
    without covariates is the paper's s²/n.
    """
    blocks = Blocks(problems)
    rows = Segments(problems.index[cells.index], problems.size)
    count, size = cells.count(), rows.count()
    weight = weight / weight.max()
    weight = weight * rows.to_rows(size / rows.sum(weight))
    share = weight / cells.to_rows(cells.sum(weight))

    def within(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rough = cells.sum(share[:, None] * columns)
        mean = rough + cells.sum(share[:, None] * (columns - cells.to_rows(rough)))
        return mean, columns - cells.to_rows(mean)

    means, centred = within(np.column_stack([y, covariates]))
    x = centred[:, 1:]
    inverse, collinear = _inverse_gram(x, weight, rows)
    influence = weight[:, None] * _apply(inverse, rows, x)
    slope = rows.sum(influence * centred[:, :1])
    centre = rows.sum(weight[:, None] * covariates) / size[:, None]
    offset = means[:, 1:] - problems.to_rows(centre)
    residual = centred[:, 0] - (x * rows.to_rows(slope)).sum(1)

    residual_dof = size - problems.sizes - x.shape[1]
    sigma = np.sqrt(rows.sum(weight * residual**2) / np.maximum(residual_dof, 1))
    thin = cells.sum(residual**2) == 0
    dof = np.where(thin | pooled, problems.to_rows(residual_dof), count - 1)
    failures = {
        "there are too few rows to estimate a variance; use coarser groups": residual_dof <= 0,
        "the covariates are collinear within cells; drop one, or if it is constant in each cell "
        "use it as a target": collinear,
    }
    if cluster is None:
        unit, units = np.arange(len(y)), rows
        leverage = share + (influence * x).sum(1)
        stand_in = pooled | cells.to_rows(thin) | (leverage > 1 - 1e-9)
        score = np.where(
            stand_in, rows.to_rows(sigma), residual / np.sqrt(np.maximum(1 - leverage, 1e-9))
        )
        problem_dof, extra = residual_dof, np.zeros(cells.size)
    else:
        unit, example = densify(cross([Codes(rows.index, rows.size), cluster]))
        units = Segments(rows.index[example], rows.size)
        problem_dof = units.count() - 1
        correction = (1 + 1 / np.maximum(problem_dof, 1)) * (size - 1) / np.maximum(residual_dof, 1)
        score = residual * rows.to_rows(np.sqrt(correction))
        extra = thin * problems.to_rows(sigma**2) * cells.sum(share**2)
        _, pairs = densify(cross([Codes(cells.index, cells.size), Codes(unit, len(example))]))
        own_dof = np.bincount(cells.index[pairs], minlength=cells.size) - 1
        dof = np.where(thin, problems.to_rows(problem_dof), own_dof)
        failures[
            "a cell lies within one cluster, so the covariance is singular; cluster at a finer "
            "level, or use coarser groups"
        ] = problems.sum(dof == 0) > 0

    entries = _sandwich(
        share * score, influence * score[:, None], offset, unit, units, cells, problems, blocks
    )
    entries += np.where(blocks.row == blocks.column, extra[blocks.row], 0)
    mean = means[:, 0] - (offset * problems.to_rows(slope)).sum(1)
    return Correlated(
        mean,
        blocks,
        entries,
        dof.astype(float),
        problem_dof.astype(float),
        thin,
        Slopes(slope, centre),
        failures,
    )


def _apply(matrices: np.ndarray, owners: Segments, vectors: np.ndarray) -> np.ndarray:
    """Each vector [N, q] times its owner's symmetric matrix [P, q, q], in O(Nq) memory."""
    result = np.zeros_like(vectors)
    for k in range(vectors.shape[1]):
        result += owners.to_rows(matrices[:, k]) * vectors[:, k, None]
    return result


def _gram(left: np.ndarray, right: np.ndarray, owners: Segments) -> np.ndarray:
    """Each owner's sum [P, q, q] of outer products of the vectors [N, q]."""
    gram = np.zeros((owners.size, left.shape[1], left.shape[1]))
    for k in range(left.shape[1]):
        gram[:, k] = owners.sum(left[:, k, None] * right)
    return gram


def _inverse_gram(
    x: np.ndarray, weight: np.ndarray, rows: Segments
) -> tuple[np.ndarray, np.ndarray]:
    """(X′WX)⁻¹ for each problem, zero where it does not exist, and where that is."""
    gram = _gram(weight[:, None] * x, x, rows)
    norm = np.sqrt(np.einsum("pkk->pk", gram))
    scale = np.where(norm > 0, norm, 1)[:, :, None] * np.where(norm > 0, norm, 1)[:, None]
    collinear = np.linalg.eigvalsh(gram / scale).min(1, initial=1) < 1e-11
    usable = np.where(collinear[:, None, None], np.eye(x.shape[1]), gram / scale)
    return np.linalg.inv(usable) / scale * ~collinear[:, None, None], collinear


def _sandwich(
    on_mean: np.ndarray,
    on_slopes: np.ndarray,
    offset: np.ndarray,
    unit: np.ndarray,
    units: Segments,
    cells: Segments,
    problems: Problems,
    blocks: Blocks,
) -> np.ndarray:
    """The covariance of mean − offset·slopes, from each row's effect on the two.

    Rows of one ``unit`` may be correlated, and ``units`` gives each unit's problem.
    """
    from scipy import sparse

    effects = sparse.csr_array((on_mean, (unit, cells.index)), (len(units.index), cells.size))
    products = (effects.T @ effects).tocoo()
    entries = np.zeros(len(blocks.row))
    entries[blocks.place(products.row, products.col)] = products.data

    slope_effects = Segments(unit, len(units.index)).sum(on_slopes)
    shared = _apply(_gram(slope_effects, slope_effects, units), problems, offset) / 2
    shared -= effects.T @ slope_effects
    for left, right in zip(offset.T, shared.T, strict=True):
        entries += left[blocks.row] * right[blocks.column] + right[blocks.row] * left[blocks.column]
    return entries
