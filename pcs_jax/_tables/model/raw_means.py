"""The raw means and their variances: from the rows' spread, from a law, or with a covariance."""

import dataclasses
from typing import Any

import numpy as np

from pcs_jax._cells.moments import Moments, WeightSums
from pcs_jax._inference.bounded import Sampling
from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.model import outcomes
from pcs_jax._tables.model.clusters import clustered_means
from pcs_jax._tables.model.covariance import Correlated
from pcs_jax._tables.model.covariates import adjusted_means
from pcs_jax._tables.model.outcomes import Outcome
from pcs_jax._tables.model.programs import (
    Counts,
    Summary,
    apply_rule,
    follow_means,
)
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.statistics import CellStatistics, quotient


@dataclasses.dataclass(frozen=True, kw_only=True)
class RawMeans:
    """The raw means [C] as a method is given them, and what is known of their errors."""

    cells: Summary | Counts
    mean: np.ndarray
    sampling: Sampling
    thin: np.ndarray  # has no variance of its own
    problem_dof: np.ndarray  # [P]
    correlated: Correlated | None = None
    follow: np.ndarray  # [P], whether the variances were found to follow the means


def raw_means(
    statistics: CellStatistics, problems: Problems, outcome: Outcome, options: Options
) -> RawMeans:
    """The means with the variances that the options call for."""
    if options.correlated:
        return _correlated_means(statistics, problems, outcome, options)
    if options.method.outcome or (options.counted and options.variance in ("auto", "pooled")):
        return _rates(statistics, problems, outcome, options)
    return _independent_means(statistics, problems, outcome, options)


def _independent_means(
    statistics: CellStatistics, problems: Problems, outcome: Outcome, options: Options
) -> RawMeans:
    """Means whose variances come from the spread of their rows, by a variance rule."""
    moments, rule = _moments(statistics), options.rule
    follow = np.zeros(problems.size, bool)
    if options.method.default_variance == "auto":
        follow = follow_means(moments, problems)
    cells = apply_rule(moments, problems, rule, follow)
    if options.variance == "auto" and rule == "cell":
        follow = outcomes.has_rare_events(statistics, outcome, problems)
        if follow.any():
            pooled, rare = apply_rule(moments, problems, "pooled", None), problems.to_rows(follow)
            cells = Summary(*(np.where(rare, *both) for both in zip(pooled, cells, strict=True)))

    # Where the rule's variance would mislead, a raw mean's interval and contrasts take its own.
    weighted = statistics.weighted is not None and rule == "cell"
    own = (follow | weighted) & (options.variance == "auto")
    scored = outcome.events & ((options.variance == "auto") | (problems.sum(moments.spread) == 0))
    sampling = outcomes.sampling_within(outcome, problems)
    if own.any() or scored.any():
        variance, dof = _own_variances(statistics)
        binary = problems.to_rows(outcome.share & (options.counted is None))
        # The law of a 0/1 row is known, so it needs no correction for a small sample.
        plain = quotient(moments.spread * statistics.concentration(), moments.count)
        dispersion = outcomes.dispersion(
            statistics, np.where(binary, plain, variance), outcome, problems
        )
        sampling = sampling._replace(
            variance=variance * problems.to_rows(own),
            dof=np.where(variance > 0, dof, np.maximum(cells.dof, 1)),
            dispersion=dispersion * problems.to_rows(scored),
            exact=binary,
        )
    return RawMeans(
        cells=cells,
        mean=statistics.mean,
        sampling=sampling,
        thin=moments.spread == 0,
        problem_dof=problems.sum(np.maximum(statistics.count - 1, 0)),
        follow=follow,
    )


def _moments(statistics: CellStatistics) -> Moments:
    count, weighted = statistics.count, statistics.weighted
    if weighted is None:
        return Moments(count, statistics.mean, count * statistics.square)
    # The tilt serves only to merge chunks.
    sums: list[Any] = [weighted.total, weighted.concentration, np.zeros_like(count)]
    spread = quotient(count * weighted.sandwich, weighted.concentration)
    return Moments(count, statistics.mean, spread, WeightSums(*sums))


def _own_variances(statistics: CellStatistics) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each mean from its own rows [C], and its degrees of freedom.

    A heavy row pulls the mean toward itself, which hides its residual from the sandwich. The
    jackknife (HC3) restores it, and under equal weights is s²/n.
    """
    dof = np.maximum(statistics.count - 1, 0)
    if statistics.weighted is None:
        return quotient(statistics.square, dof), dof
    variance = quotient(statistics.weighted.jackknife * dof, statistics.count)
    return variance, _effective_dof(statistics)


def _effective_dof(statistics: CellStatistics) -> np.ndarray:
    """One less than Kish's effective number of rows [C], and at least 1."""
    return np.maximum(statistics.effective_count() - 1, 1)


def _rates(
    statistics: CellStatistics, problems: Problems, outcome: Outcome, options: Options
) -> RawMeans:
    """Means whose variances are binomial or Poisson."""
    size = statistics.effective_count() if statistics.size is None else statistics.size
    events = statistics.mean * size
    trials = options.trials is not None or options.method.outcome == "share"
    variance = outcomes.event_variance(statistics.mean, outcome, problems)
    sampling = outcomes.sampling_within(outcome, problems)._replace(
        variance=quotient(variance, size), dispersion=quotient(1, size)
    )
    return RawMeans(
        cells=Counts(events, trials=size) if trials else Counts(events, exposure=size),
        mean=statistics.mean,
        sampling=sampling,
        thin=variance == 0,
        problem_dof=np.full(problems.size, np.inf),
        follow=np.zeros(problems.size, bool),
    )


def _correlated_means(
    statistics: CellStatistics, problems: Problems, outcome: Outcome, options: Options
) -> RawMeans:
    """Means with a covariance, from clusters or from the slopes that they share."""
    if options.covariates:
        found = adjusted_means(
            statistics, problems, pooled=options.rule == "pooled", cluster_type=options.cluster_type
        )
    else:
        found = clustered_means(statistics, problems, options.cluster_type)
    auto = options.variance == "auto" and options.cluster_type == "CR2"
    if auto and found.clustering is None and statistics.weighted is not None:
        dof = np.where(found.thin, found.dof, _effective_dof(statistics))
        found = dataclasses.replace(found, dof=dof)

    variance = found.variance
    scored = (auto and not options.covariates) | (variance == 0)
    dispersion = outcomes.dispersion(statistics, variance * ~found.thin, outcome, problems)
    sampling = outcomes.sampling_within(outcome, problems)._replace(
        dof=np.maximum(found.dof, 1), dispersion=np.where(scored, dispersion, 0)
    )
    return RawMeans(
        cells=Summary(found.mean, variance * statistics.count, statistics.count, found.dof),
        mean=found.mean,
        sampling=sampling,
        thin=found.thin,
        problem_dof=found.problem_dof,
        follow=np.zeros(problems.size, bool),
        correlated=found,
    )
