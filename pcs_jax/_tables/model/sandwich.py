"""The one sandwich: the means' covariance from each independent row's or cluster's effect."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.model.clusters import Clustering, find_clustering
from pcs_jax._tables.model.covariance import Covariance, sparse_matrix
from pcs_jax._tables.model.covariates import Adjusted, Slopes, adjust, gram, times
from pcs_jax._tables.model.cr2 import PairCR2, pair_cr2
from pcs_jax._tables.model.cr2_slopes import SlopeCR2, slope_cr2
from pcs_jax._tables.read.statistics import CellStatistics, quotient

TOO_FEW_ROWS = "there are too few rows to estimate a variance; use coarser groups"
_COLLINEAR = (
    "the covariates are collinear within cells; drop one, or if it is constant in each cell use "
    "it as a target"
)
ONE_CLUSTER = (
    "a cell lies within one cluster, so the covariance is singular; use coarser groups, finer "
    "clusters, or the method eb"
)
ONLY_ONE_CLUSTER = (
    "every cell lies within one cluster, so no variance can be estimated; use finer clusters, or "
    "in place of cluster use multilevel with the clusters as levels"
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

    fit: Adjusted
    correlated: Correlated
    direct: np.ndarray  # each mean's variance from its own rows or clusters; 0 if it is thin
    from_slopes: np.ndarray  # the variance that the slopes' errors add
    dof: np.ndarray
    problem_dof: np.ndarray  # [P]
    thin: np.ndarray  # has no variance of its own
    failures: dict[str, np.ndarray]  # which problems [P] each message applies to
    clustering: Clustering | None

    def with_stand_ins(self, thin: np.ndarray, variance: np.ndarray) -> "Sandwich":
        """The same, with this ``variance`` [C] in the cells that have none of their own."""
        covariance = self.correlated.covariance
        covariance = dataclasses.replace(covariance, own=np.where(thin, variance, covariance.own))
        return self._replace(correlated=dataclasses.replace(self.correlated, covariance=covariance))


def sandwich(
    statistics: CellStatistics,
    problems: Problems,
    *,
    pooled: bool,
    cluster_type: str,
    precision: bool = False,
    exact: bool = True,
) -> Sandwich:
    """The means, adjusted for any covariates, with their covariance.

    That is CR2 or CR1 if the rows have clusters, classical if ``pooled``, and otherwise HC2, which
    without covariates is the paper's s²/n. The weights are relative, or else a ``precision``.
    Unless it is ``exact``, CR2 leaves out the slopes' leverage, at far less cost.
    """
    fit, clustering = adjust(statistics, problems), None
    cr2: PairCR2 | SlopeCR2 | None = None
    thin, failures = fit.thin, {TOO_FEW_ROWS: fit.residual_dof <= 0, _COLLINEAR: fit.collinear}
    if statistics.pairs is None:
        assert fit.regression is not None
        cells, units = fit.regression.cells, fit.regression.rows
        on_means, on_slopes = _row_effects(fit, pooled, precision)
        own, cross = cells.sum(on_means**2), cells.sum(on_means[:, None] * on_slopes)
        effects, problem_dof = sparse_matrix([], [], [], (0, cells.size)), fit.residual_dof
        direct = own
        dof = np.where(pooled, problems.expand(problem_dof), statistics.count - 1)
    else:
        clustering = find_clustering(statistics, problems)
        units, thin = clustering.units, thin | clustering.balanced
        on_means, on_slopes = _cr1_effects(statistics, fit, clustering, problems)
        dof = clustering.per_cell() - 1.0
        if cluster_type == "CR2":
            cr2, on_means = pair_cr2(fit.pairs, statistics.concentration(), clustering)
            dof = cr2.cell_dof()
            if exact and fit.regression is not None:
                cr2, on_means, on_slopes = slope_cr2(fit, clustering, problems)
                dof = cr2.cell_dof(dof, problems)
        shape = (len(units.index), len(thin))
        effects = sparse_matrix(on_means, clustering.unit, clustering.cell, shape)
        unit = statistics.concentration()
        if precision:
            total = statistics.total()
            unit = quotient(problems.total(total), total * problems.total(statistics.count))
        own, direct = thin * problems.expand(fit.pooled) * unit, effects.power(2).sum(0)
        cross, problem_dof = effects.T @ on_slopes, units.count() - 1.0
        alone = np.where(thin, problems.expand(problem_dof), clustering.per_cell() - 1) == 0
        failures[ONE_CLUSTER] = problems.sum(alone) > 0

    moved = times(gram(on_slopes, on_slopes, units), problems, fit.offset)
    shared, from_slopes = moved / 2 - cross, (moved * fit.offset).sum(1)
    covariance = Covariance(own=own, effects=effects, offset=fit.offset, shared=shared)
    correlated = Correlated(
        covariance=covariance, slopes=fit.slopes, clustered=clustering is not None, cr2=cr2
    )
    dof = np.where(thin, problems.expand(problem_dof), dof)
    direct = np.where(thin, 0, direct)
    return Sandwich(
        fit, correlated, direct, from_slopes, dof, problem_dof, thin, failures, clustering
    )


def _row_effects(fit: Adjusted, pooled: bool, precision: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's effect on its cell's mean [n] and on the slopes [n, q]."""
    regression = fit.regression
    assert regression is not None
    leverage = regression.share + (regression.influence * regression.x).sum(1)
    score = np.where(
        pooled | regression.cells.expand(fit.thin) | (leverage > 1 - 1e-9),
        np.sqrt(regression.rows.expand(fit.pooled) / (regression.weight if precision else 1)),
        regression.residual / np.sqrt(np.maximum(1 - leverage, 1e-9)),
    )
    return regression.share * score, regression.influence * score[:, None]


def _cr1_effects(
    statistics: CellStatistics, fit: Adjusted, clustering: Clustering, problems: Problems
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's effect on its cell's mean [L], and each unit's on the slopes [units, q]."""
    units, rows = clustering.units, problems.sum(statistics.count)
    others = np.maximum(units.count() - 1, 1)
    factor = units.expand(np.sqrt((1 + 1 / others) * (rows - 1) / np.maximum(fit.residual_dof, 1)))
    on_slopes = np.zeros((len(factor), 0))
    if (regression := fit.regression) is not None:
        members = regression.cells.regroup(clustering.unit[regression.pair], len(factor))
        on_slopes = members.sum(regression.influence * regression.residual[:, None])
    return fit.pairs.score * factor[clustering.unit], on_slopes * factor[:, None]
