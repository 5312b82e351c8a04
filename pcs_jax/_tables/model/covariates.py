"""Cell means adjusted for covariates with common slopes."""

from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.read.statistics import CellStatistics, Rows, equal_rows, quotient


class Slopes(NamedTuple):
    """Each problem's common slopes [P, q], and the point [P, q] that its means are adjusted to."""

    slope: np.ndarray
    centre: np.ndarray


class Regression(NamedTuple):
    """The rows [n] of a weighted regression on cell dummies and covariates, in each problem."""

    cells: Segments
    rows: Segments  # each row's problem
    pair: Any  # each row's place among the pairs, under clusters
    weight: np.ndarray
    share: np.ndarray  # of its cell's weight
    x: np.ndarray  # [n, q], centred within cells
    inverse: np.ndarray  # [P, q, q], (x′Wx)⁻¹, or zero if there is none
    influence: np.ndarray  # [n, q], on the slopes
    residual: np.ndarray


class Adjusted(NamedTuple):
    """The means at the covariates' average, and what is left of the rows."""

    mean: np.ndarray  # [C]
    offset: np.ndarray  # [C, q], the cell's covariate means less its problem's
    square: np.ndarray  # [C], Σpe² of the residuals
    pairs: Any  # under clusters, the ``Pairs`` of the residuals
    thin: np.ndarray  # [C], has no residual of its own
    slopes: Slopes
    pooled: np.ndarray  # [P], the residuals' variance
    residual_dof: np.ndarray  # [P]
    collinear: np.ndarray  # [P]
    regression: Regression | None  # None without covariates


def adjust(statistics: CellStatistics, problems: Problems) -> Adjusted:
    """The regression on the cells and the covariates. Without any, the sums are enough."""
    size, total = problems.sum(statistics.count), statistics.total()
    mean, square, offset = statistics.mean, statistics.square, np.zeros((len(total), 0))
    regression, collinear = None, np.zeros(problems.size, bool)
    slopes = Slopes(*np.zeros((2, problems.size, 0)))
    pairs = statistics.pairs
    if statistics.rows is not None:
        regression, mean, offset, slopes, collinear = _regress(statistics.rows, problems)
        square = regression.cells.sum(regression.share * regression.residual**2)
        if pairs is not None:
            members, residual = (
                regression.cells.regroup(regression.pair, len(pairs.cell)),
                regression.residual,
            )
            pairs = pairs._replace(
                score=members.sum(regression.share * residual), residual=members.sum(residual)
            )
    dof = size - problems.sum(total > 0) - offset.shape[1]
    pooled = quotient(problems.sum(total * square), problems.sum(total)) * size / np.maximum(dof, 1)
    # Equal outcomes say nothing of the noise, whatever residuals the slopes give them.
    thin = (statistics.square == 0) | (square == 0)
    return Adjusted(mean, offset, square, pairs, thin, slopes, pooled, dof, collinear, regression)


def _regress(
    given: Rows, problems: Problems
) -> tuple[Regression, np.ndarray, np.ndarray, Slopes, np.ndarray]:
    y, weight, covariates, cells, pair = given
    rows = cells.regroup(problems.index[cells.index], problems.size)
    size = rows.count()
    weight = np.ones_like(y) if weight is None else weight
    weight = weight * rows.expand(size / rows.sum(weight))
    share = weight / cells.expand(cells.sum(weight))

    columns = np.column_stack([y, covariates])
    rough = cells.sum(share[:, None] * columns)
    means = rough + cells.sum(share[:, None] * (columns - cells.expand(rough)))
    ranges = ([cells.extreme(pick, x) for pick in (np.minimum, np.maximum)] for x in columns.T)
    equal = np.transpose([equal_rows(low, high, problems) for low, high in ranges])
    centred = np.where(cells.expand(equal), 0, columns - cells.expand(means))

    x = centred[:, 1:]
    inverse, collinear = _inverse_gram(x, weight, rows)
    influence = weight[:, None] * times(inverse, rows, x)
    slope = rows.sum(influence * centred[:, :1])
    centre = rows.sum(weight[:, None] * covariates) / size[:, None]
    offset = means[:, 1:] - problems.expand(centre)
    residual = centred[:, 0] - (x * rows.expand(slope)).sum(1)
    regression = Regression(cells, rows, pair, weight, share, x, inverse, influence, residual)
    mean = means[:, 0] - (offset * problems.expand(slope)).sum(1)
    return regression, mean, offset, Slopes(slope, centre), collinear


def times(matrices: np.ndarray, owners: Segments, vectors: np.ndarray) -> np.ndarray:
    """Each vector [N, q] times its owner's symmetric matrix [P, q, q], in O(Nq) memory."""
    result = np.zeros_like(vectors)
    for k in range(vectors.shape[1]):
        result += owners.expand(matrices[:, k]) * vectors[:, k, None]
    return result


def gram(left: np.ndarray, right: np.ndarray, owners: Segments) -> np.ndarray:
    """Each owner's sum [P, q, q] of outer products of the vectors [N, q]."""
    sums = np.zeros((owners.size, left.shape[1], left.shape[1]))
    for k in range(left.shape[1]):
        sums[:, k] = owners.sum(left[:, k, None] * right)
    return sums


def _inverse_gram(
    x: np.ndarray, weight: np.ndarray, rows: Segments
) -> tuple[np.ndarray, np.ndarray]:
    """(X′WX)⁻¹ for each problem, zero where it does not exist, and where that is."""
    sums = gram(weight[:, None] * x, x, rows)
    norm = np.sqrt(np.einsum("pkk->pk", sums))
    scale = np.where(norm > 0, norm, 1)[:, :, None] * np.where(norm > 0, norm, 1)[:, None]
    collinear = np.linalg.eigvalsh(sums / scale).min(1, initial=1) < 1e-11
    usable = np.where(collinear[:, None, None], np.eye(x.shape[1]), sums / scale)
    return np.linalg.inv(usable) / scale * ~collinear[:, None, None], collinear
