"""From each cell's sums to everything that a fit finds."""

import dataclasses

import numpy as np

from pcs_jax._cells.moments import Moments, WeightSums
from pcs_jax._inference.bounded import Sampling, confine
from pcs_jax._methods.ols import OLS
from pcs_jax._protocol.method import method_name
from pcs_jax._tables import cautions, outcomes
from pcs_jax._tables.batches import (
    CellResults,
    Counts,
    ProblemResults,
    Summary,
    apply_rule,
    follow_means,
    solve_ragged,
)
from pcs_jax._tables.clusters import clustered_means
from pcs_jax._tables.covariance import Correlated
from pcs_jax._tables.covariates import adjusted_means
from pcs_jax._tables.findings import Findings, Notes, RawErrors
from pcs_jax._tables.layout import Layout, Problems, RowFilter
from pcs_jax._tables.options import Options
from pcs_jax._tables.outcomes import Outcome
from pcs_jax._tables.statistics import CellStatistics, quotient, without_rounding
from pcs_jax._tables.target import Target
from pcs_jax._text.display import counted

__all__ = ["Options", "estimate"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Means:
    """The raw means [C] as a method is given them, and what is known of their errors."""

    cells: Summary | Counts
    mean: np.ndarray
    sampling: Sampling
    thin: np.ndarray  # has no variance of its own
    problem_dof: np.ndarray  # [P]
    correlated: Correlated | None = None
    follow: np.ndarray | np.bool_ = (
        np.False_
    )  # [P], whether the variances were found to follow the means


def estimate(
    statistics: CellStatistics,
    layout: Layout,
    options: Options,
    *,
    rows: RowFilter,
    target: Target | None = None,
    levels: dict[str, np.ndarray] | None = None,
) -> Findings:
    """Shrink the cells' means. ``levels`` holds each factor's integer codes [C]."""
    problems, method = layout.problems, options.method
    _check_events(statistics, layout, options)
    statistics = without_rounding(statistics, problems)
    outcome = outcomes.recognise(statistics, problems, options.counted)
    if options.correlated:
        means = _correlated_means(statistics, problems, outcome, options)
    elif method.outcome or (options.counted and options.variance in ("auto", "pooled")):
        if method.outcome == "count" and not options.counted:
            outcome = outcomes.recognise(statistics, problems, "exposure")
        means = _rates(statistics, problems, outcome, options)
    else:
        means = _independent_means(statistics, problems, outcome, options)

    per_cell, per_problem = solve_ragged(
        means.cells,
        problems,
        method,
        target=target,
        # The raw means need no inverse, so they can live with a singular covariance.
        correlated=None if isinstance(method, OLS) else means.correlated,
        levels=np.column_stack(list(levels.values())) if levels else None,
        level=options.level,
    )
    per_cell = _keep_in_range(per_cell, per_problem, means, problems, options)
    raw = _raw_errors(per_cell, means.sampling)
    if isinstance(means.cells, Counts) or method.interval == "raw":
        per_cell = per_cell._replace(se=raw.se)
    found = Findings(
        outcome=options.outcome,
        layout=layout,
        rows=rows,
        rows_used=int(statistics.count.sum()),
        method=method,
        variance_source=_source(means, outcome, options),
        level=options.level or np.nan,
        count=_counts_shown(statistics),
        mean=np.where(statistics.count > 0, means.mean, np.nan),
        problem_dof=means.problem_dof,
        cells=per_cell,
        raw=raw,
        problems=per_problem,
        notes=_notes(statistics, means, per_cell.se),
        target=target,
        levels=levels,
        limits=(outcome.low, outcome.high),
        scored=problems.sum(means.sampling.dispersion) > 0,
        correlated=means.correlated,
        covariates=options.covariates,
    )
    if options.level is not None:
        modelled = isinstance(means.cells, Counts)
        found.cautions = cautions.of_rows(found, statistics, outcome, modelled=modelled)
        if options.variance in ("cell", "moderated") and means.follow.any():
            found.cautions[cautions.biased_rule(options.rule)] = np.asarray(means.follow)
    return found


def _check_events(statistics: CellStatistics, layout: Layout, options: Options) -> None:
    kind = options.method.outcome
    if options.counted:
        outcomes.refuse_impossible_counts(statistics, layout, options.outcome, options.trials)
    elif kind is not None:
        wrong = ~statistics.whole | (statistics.low < 0)
        needed, advice = "a count", "; for rates, give the events and exposure"
        if kind == "share":
            wrong |= statistics.high > 1
            needed, advice = "0 or 1", "; for events out of several, give trials"
        fault = f"method {method_name(options.method)} needs {options.outcome!r} to be {needed}"
        outcomes.refuse_cells(
            layout, wrong & (statistics.count > 0), f"{fault} in every row, and it is not", advice
        )


def _independent_means(
    statistics: CellStatistics, problems: Problems, outcome: Outcome, options: Options
) -> _Means:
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
    return _Means(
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
    sums = WeightSums(weighted.total, weighted.concentration, np.zeros_like(count))
    spread = quotient(count * weighted.sandwich, weighted.concentration)
    return Moments(count, statistics.mean, spread, sums)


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
) -> _Means:
    """Means whose variances are binomial or Poisson."""
    size = statistics.effective_count() if statistics.size is None else statistics.size
    events = statistics.mean * size
    trials = options.trials is not None or options.method.outcome == "share"
    variance = outcomes.event_variance(statistics.mean, outcome, problems)
    sampling = outcomes.sampling_within(outcome, problems)._replace(
        variance=quotient(variance, size), dispersion=quotient(1, size)
    )
    return _Means(
        cells=Counts(events, trials=size) if trials else Counts(events, exposure=size),
        mean=statistics.mean,
        sampling=sampling,
        thin=variance == 0,
        problem_dof=np.full(problems.size, np.inf),
    )


def _correlated_means(
    statistics: CellStatistics, problems: Problems, outcome: Outcome, options: Options
) -> _Means:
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
    return _Means(
        cells=Summary(found.mean, variance * statistics.count, statistics.count, found.dof),
        mean=found.mean,
        sampling=sampling,
        thin=found.thin,
        problem_dof=found.problem_dof,
        correlated=found,
    )


def _keep_in_range(
    cells: CellResults, solved: ProblemResults, means: _Means, problems: Problems, options: Options
) -> CellResults:
    """The results, with what the raw means' sampling law says of estimates and intervals."""
    sampling, kind = means.sampling, options.method.interval
    if not ((sampling.low == 0).any() or sampling.variance.any()):
        return cells
    estimate = np.clip(cells.estimate, sampling.low, sampling.high)
    if options.level is None:
        return cells._replace(estimate=estimate)
    raw = problems.to_rows((kind == "raw") | ((kind == "robust") & (solved.residual_dof <= 0)))
    ends = confine(cells.lower, cells.upper, means.mean, sampling, raw=raw, level=options.level)
    lower, upper = (np.where(np.isnan(cells.lower), np.nan, end) for end in ends)
    return cells._replace(estimate=estimate, lower=lower, upper=upper)


def _raw_errors(cells: CellResults, sampling: Sampling) -> RawErrors:
    own = sampling.variance > 0
    if not own.any():
        return RawErrors(cells.se, cells.dof)
    return RawErrors(
        np.where(own, np.sqrt(sampling.variance), cells.se), np.where(own, sampling.dof, cells.dof)
    )


def _counts_shown(statistics: CellStatistics) -> np.ndarray:
    """Each cell's trials or exposure, or else its rows, as integers if all are whole."""
    count = statistics.count if statistics.size is None else statistics.size
    whole = (count == np.rint(count)).all() and count.max() < 2**63
    return count.astype(np.int64) if whole else count


def _notes(statistics: CellStatistics, means: _Means, se: np.ndarray) -> Notes:
    notes, thin = Notes(len(se)), means.thin & (statistics.count > 0)
    if isinstance(means.cells, Counts):
        notes.set(thin & (means.mean == 0), "no events: se at the overall rate")
        notes.set(thin & (means.mean > 0), "only events: se at the overall rate")
        return notes
    notes.set(thin & (statistics.count == 1), "one row: pooled variance")
    notes.set(thin & (statistics.count > 1), "equal rows: pooled variance")
    if means.correlated is not None and means.correlated.clustering is not None:
        notes.set(means.correlated.clustering.balanced, "equal cluster means: pooled variance")
    notes.set(se == 0, "no spread in any cell: not shrunk")
    return notes


def _source(means: _Means, outcome: Outcome, options: Options) -> str:
    """Where the variances came from, in words."""
    follow, rule = means.follow, "moderated" if options.rule == "auto" else options.rule
    if isinstance(means.cells, Counts):
        source = "binomial variances" if outcome.share.all() else "Poisson variances"
    elif options.cluster is not None:
        source = f"clustered by {options.cluster} ({options.cluster_type})"
    elif options.variance != "auto" or not follow.any():
        source = f"{rule} variances"
    elif follow.all():
        source = "pooled variances (the cells' own follow their means)"
    else:
        source = (
            f"pooled variances in {counted(int(follow.sum()), 'by group')} (the cells' own follow "
            f"their means) and {rule} variances in the rest"
        )
    if options.counted:
        source += f", {options.counted} in {options.trials or options.exposure}"
    if options.covariates:
        source += f", adjusted for {', '.join(map(str, options.covariates))}"
    return source
