"""From each cell's sums to everything that a fit finds."""

import numpy as np

from pcs_jax._inference.bounded import Sampling, confine
from pcs_jax._protocol.method import method_name
from pcs_jax._tables.labels.layout import Layout, Problems, RowFilter
from pcs_jax._tables.model import cautions, outcomes
from pcs_jax._tables.model.findings import Findings, Notes, RawErrors
from pcs_jax._tables.model.outcomes import Outcome
from pcs_jax._tables.model.programs import (
    CellResults,
    Counts,
    ProblemResults,
    solve_ragged,
)
from pcs_jax._tables.model.raw_means import RawMeans, raw_means
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.statistics import CellStatistics, without_rounding
from pcs_jax._tables.read.target import Target
from pcs_jax._text.display import counted

__all__ = ["Options", "estimate"]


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
    if method.outcome == "count" and not options.counted:
        outcome = outcomes.recognise(statistics, problems, "exposure")
    means = raw_means(statistics, problems, outcome, options)
    per_cell, per_problem = solve_ragged(
        means.cells,
        problems,
        method,
        target=target,
        # The raw means need no inverse, so they can live with a singular covariance.
        correlated=means.correlated if method._inverts_covariance else None,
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
        if options.variance in ("cell", "moderated"):
            found.cautions[cautions.biased_rule(options.rule)] = means.follow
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


def _keep_in_range(
    cells: CellResults,
    solved: ProblemResults,
    means: RawMeans,
    problems: Problems,
    options: Options,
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
    count = statistics.size_or_count()
    whole = (count == np.rint(count)).all() and count.max() < 2**63
    return count.astype(np.int64) if whole else count


def _notes(statistics: CellStatistics, means: RawMeans, se: np.ndarray) -> Notes:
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


def _source(means: RawMeans, outcome: Outcome, options: Options) -> str:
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
