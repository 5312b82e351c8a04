"""Cell means adjusted for covariates with common slopes, and their sandwich covariance."""

from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.adjusted_clusters import AdjustedClusters, Regression
from pcs_jax._tables.model.clusters import (
    find_clustering,
    pair_dof,
    settle_thin_cells,
    small_sample_factor,
)
from pcs_jax._tables.model.covariance import (
    TOO_FEW_ROWS,
    Blocks,
    Correlated,
    Slopes,
    outer_products,
    sparse_matrix,
)
from pcs_jax._tables.read.statistics import CellStatistics, equal_rows, extremes

_COLLINEAR = (
    "the covariates are collinear within cells; drop one, or if it is constant in each cell use "
    "it as a target"
)


class _Fitted(NamedTuple):
    """The weighted regression of y on cell dummies and covariates, within each problem."""

    regression: Regression
    mean: np.ndarray  # [C], adjusted
    slopes: Slopes
    influence: np.ndarray  # [n, q], each row's effect on the slopes
    collinear: np.ndarray  # [P]


def adjusted_means(
    statistics: CellStatistics, problems: Problems, *, pooled: bool, cluster_type: str
) -> Correlated:
    """The adjusted means with their covariance.

    That is CR2 or CR1 if the rows have clusters, classical if ``pooled``, and otherwise HC2, which
    without covariates is the paper's s²/n.
    """
    blocks, fitted = Blocks(problems), _regress(statistics, problems)
    regression, influence = fitted.regression, fitted.influence
    cells, rows, residual = regression.cells, regression.rows, regression.residual
    share, size = regression.share, rows.count()
    residual_dof = size - problems.sizes - influence.shape[1]
    pooled_variance = rows.sum(regression.weight * residual**2) / np.maximum(residual_dof, 1)
    # Equal outcomes say nothing of the noise, whatever residuals the slopes give them.
    thin = (statistics.square == 0) | (cells.sum(residual**2) == 0)
    common: dict[str, Any] = {
        "mean": fitted.mean,
        "blocks": blocks,
        "slopes": fitted.slopes,
        "failures": {TOO_FEW_ROWS: residual_dof <= 0, _COLLINEAR: fitted.collinear},
    }

    def entries(on_means: Any, on_slopes: np.ndarray, units: Segments) -> np.ndarray:
        return _sandwich(on_means, on_slopes, regression.offset, units, problems, blocks)

    if statistics.pairs is None:
        leverage = share + (influence * regression.x).sum(1)
        score = np.where(
            pooled | cells.to_rows(thin) | (leverage > 1 - 1e-9),
            rows.to_rows(np.sqrt(pooled_variance)),
            residual / np.sqrt(np.maximum(1 - leverage, 1e-9)),
        )
        shape = (len(score), cells.size)
        on_means = sparse_matrix(share * score, np.arange(len(score)), cells.index, shape)
        return Correlated(
            entries=entries(on_means, influence * score[:, None], rows),
            dof=np.where(thin | pooled, problems.to_rows(residual_dof), statistics.count - 1),
            problem_dof=residual_dof.astype(float),
            thin=thin,
            **common,
        )

    assert statistics.rows is not None and statistics.rows.pair is not None
    clustering, pair = find_clustering(statistics, problems), statistics.rows.pair
    if cluster_type == "CR1":
        score = residual * rows.to_rows(small_sample_factor(clustering, size, residual_dof))
        members = Segments(clustering.unit[pair], len(clustering.units.index))
        on_means = sparse_matrix(
            share * score, members.index, cells.index, (members.size, cells.size)
        )
        on_slopes = members.sum(influence * score[:, None])
        dof, contrast_dof = clustering.per_cell() - 1.0, None
    else:
        adjusted = AdjustedClusters(regression, clustering, pair, problems)
        on_means, on_slopes = adjusted.effects()
        dof, contrast_dof = adjusted.cell_dof(pair_dof(statistics)), adjusted.contrast_dof
    found = Correlated(
        entries=entries(on_means, on_slopes, clustering.units),
        dof=dof,
        problem_dof=clustering.units.count() - 1.0,
        thin=thin | clustering.balanced,
        clustering=clustering,
        contrast_dof=contrast_dof,
        **common,
    )
    stand_in = problems.to_rows(pooled_variance) * statistics.concentration()
    return settle_thin_cells(found, stand_in, problems)


def _regress(statistics: CellStatistics, problems: Problems) -> _Fitted:
    assert statistics.rows is not None
    y, weight, covariates, cells, _ = statistics.rows
    rows = Segments(problems.index[cells.index], problems.size)
    size = rows.count()
    weight = np.ones_like(y) if weight is None else weight
    weight = weight * rows.to_rows(size / rows.sum(weight))
    share = weight / cells.to_rows(cells.sum(weight))

    columns = np.column_stack([y, covariates])
    rough = cells.sum(share[:, None] * columns)
    means = rough + cells.sum(share[:, None] * (columns - cells.to_rows(rough)))
    equal = np.transpose([equal_rows(*extremes(column, cells), problems) for column in columns.T])
    centred = np.where(cells.to_rows(equal), 0, columns - cells.to_rows(means))

    x = centred[:, 1:]
    inverse, collinear = _inverse_gram(x, weight, rows)
    influence = weight[:, None] * _apply(inverse, rows, x)
    slope = rows.sum(influence * centred[:, :1])
    centre = rows.sum(weight[:, None] * covariates) / size[:, None]
    offset = means[:, 1:] - problems.to_rows(centre)
    regression = Regression(
        cells=cells,
        rows=rows,
        weight=weight,
        share=share,
        x=x,
        inverse=inverse,
        offset=offset,
        residual=centred[:, 0] - (x * rows.to_rows(slope)).sum(1),
    )
    return _Fitted(
        regression=regression,
        mean=means[:, 0] - (offset * problems.to_rows(slope)).sum(1),
        slopes=Slopes(slope, centre),
        influence=influence,
        collinear=collinear,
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
    on_means: Any,
    on_slopes: np.ndarray,
    offset: np.ndarray,
    units: Segments,
    problems: Problems,
    blocks: Blocks,
) -> np.ndarray:
    """The covariance of mean − offset·slopes, from each independent unit's effect on the two."""
    entries = outer_products(on_means, blocks)
    shared = _apply(_gram(on_slopes, on_slopes, units), problems, offset) / 2
    shared -= on_means.T @ on_slopes
    for left, right in zip(offset.T, shared.T, strict=True):
        entries += left[blocks.row] * right[blocks.column] + right[blocks.row] * left[blocks.column]
    return entries
