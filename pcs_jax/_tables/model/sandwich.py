"""The one sandwich: the means' covariance from each independent row's or cluster's effect."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.clusters import Clustering, find_clustering
from pcs_jax._tables.model.covariance import Covariance, sparse_matrix
from pcs_jax._tables.model.covariates import Adjusted, Slopes, adjust, gram, times
from pcs_jax._tables.model.cr2 import PairCR2, pair_cr2
from pcs_jax._tables.model.cr2_slopes import SlopeCR2, slope_cr2
from pcs_jax._tables.read.statistics import CellStatistics

_TOO_FEW_ROWS = "there are too few rows to estimate a variance; use coarser groups"
_COLLINEAR = (
    "the covariates are collinear within cells; drop one, or if it is constant in each cell use "
    "it as a target"
)
_ONE_CLUSTER = (
    "a cell lies within one cluster, so the covariance is singular; cluster at a finer level, or "
    "use coarser groups"
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Correlated:
    """What is known of the errors of means that share clusters or slopes."""

    covariance: Covariance
    slopes: Slopes
    clustered: bool
    cr2: PairCR2 | SlopeCR2 | None = None  # gives a contrast's degrees of freedom


class Sandwich(NamedTuple):
    """Cell means [C] with their errors."""

    mean: np.ndarray
    correlated: Correlated
    dof: np.ndarray
    problem_dof: np.ndarray  # [P]
    thin: np.ndarray  # took the pooled variance
    failures: dict[str, np.ndarray]  # which problems [P] each message applies to
    clustering: Clustering | None


def sandwich(
    statistics: CellStatistics, problems: Problems, *, pooled: bool, cluster_type: str
) -> Sandwich:
    """The means, adjusted for any covariates, with their covariance.

    That is CR2 or CR1 if the rows have clusters, classical if ``pooled``, and otherwise HC2, which
    without covariates is the paper's s²/n.
    """
    fit, clustering = adjust(statistics, problems), None
    cr2: PairCR2 | SlopeCR2 | None = None
    thin, failures = fit.thin, {_TOO_FEW_ROWS: fit.residual_dof <= 0, _COLLINEAR: fit.collinear}
    if statistics.pairs is None:
        assert fit.regression is not None
        cells, units = fit.regression.cells, fit.regression.rows
        on_means, on_slopes = _row_effects(fit, pooled)
        own, cross = cells.sum(on_means**2), cells.sum(on_means[:, None] * on_slopes)
        effects, problem_dof = sparse_matrix([], [], [], (0, cells.size)), fit.residual_dof
        dof = np.where(pooled, problems.expand(problem_dof), statistics.count - 1)
    else:
        clustering = find_clustering(statistics, problems)
        units, thin = clustering.units, thin | clustering.balanced
        if cluster_type == "CR1":
            on_means, on_slopes = _cr1_effects(statistics, fit, clustering, problems)
            dof = clustering.per_cell() - 1.0
        else:
            cr2, on_means = pair_cr2(statistics, clustering)
            on_slopes, dof = np.zeros((len(units.index), 0)), cr2.cell_dof()
            if fit.regression is not None:
                cr2, on_means, on_slopes = slope_cr2(fit, clustering, problems)
                dof = cr2.cell_dof(dof, problems)
        shape = (len(units.index), len(thin))
        effects = sparse_matrix(on_means, clustering.unit, clustering.cell, shape)
        own = thin * problems.expand(fit.pooled) * statistics.concentration()
        cross, problem_dof = effects.T @ on_slopes, units.count() - 1.0
        alone = np.where(thin, problems.expand(problem_dof), clustering.per_cell() - 1) == 0
        failures[_ONE_CLUSTER] = problems.sum(alone) > 0

    shared = times(gram(on_slopes, on_slopes, units), problems, fit.offset) / 2 - cross
    covariance = Covariance(own=own, effects=effects, offset=fit.offset, shared=shared)
    correlated = Correlated(
        covariance=covariance, slopes=fit.slopes, clustered=clustering is not None, cr2=cr2
    )
    dof = np.where(thin, problems.expand(problem_dof), dof)
    return Sandwich(fit.mean, correlated, dof, problem_dof, thin, failures, clustering)


def _row_effects(fit: Adjusted, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's effect on its cell's mean [n] and on the slopes [n, q]."""
    regression = fit.regression
    assert regression is not None
    leverage = regression.share + (regression.influence * regression.x).sum(1)
    score = np.where(
        pooled | regression.cells.expand(fit.thin) | (leverage > 1 - 1e-9),
        regression.rows.expand(np.sqrt(fit.pooled)),
        regression.residual / np.sqrt(np.maximum(1 - leverage, 1e-9)),
    )
    return regression.share * score, regression.influence * score[:, None]


def _cr1_effects(
    statistics: CellStatistics, fit: Adjusted, clustering: Clustering, problems: Problems
) -> tuple[Any, np.ndarray]:
    """Each pair's effect on its cell's mean [L], and each unit's on the slopes [units, q]."""
    assert statistics.pairs is not None
    units, rows = clustering.units, problems.sum(statistics.count)
    others = np.maximum(units.count() - 1, 1)
    factor = units.expand(np.sqrt((1 + 1 / others) * (rows - 1) / np.maximum(fit.residual_dof, 1)))
    score, on_slopes = statistics.pairs.score, np.zeros((len(factor), 0))
    if (regression := fit.regression) is not None:
        score = np.bincount(regression.pair, regression.share * regression.residual)
        members = Segments(clustering.unit[regression.pair], len(factor))
        on_slopes = members.sum(regression.influence * regression.residual[:, None])
    return score * factor[clustering.unit], on_slopes * factor[:, None]
