"""From a table's cells to everything that a fit finds: the one way through the model."""

import functools

import numpy as np

from pcs_jax._arrays.status import Status
from pcs_jax._tables.labels.layout import TableLayout
from pcs_jax._tables.model import cautions, outcomes
from pcs_jax._tables.model.clusters import singular_causes
from pcs_jax._tables.model.covariance import check_size
from pcs_jax._tables.model.findings import Findings, Notes, RawErrors
from pcs_jax._tables.model.programs import (
    CellResults,
    EventCounts,
    ProblemResults,
    solve_ragged,
)
from pcs_jax._tables.model.raw_means import RawMeans, given_means, raw_means
from pcs_jax._tables.model.single_rows import with_residual_noise
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.reading import Reading
from pcs_jax._tables.read.statistics import without_rounding


def estimate(reading: Reading, options: Options) -> Findings:
    """Give the cells their variances, and shrink their means."""
    statistics, layout, problems = reading.statistics, reading.layout, reading.layout.problems
    method, columns = options.method, options.columns
    outcomes.check_events(statistics, layout, options)
    if reading.given is None:
        statistics = without_rounding(statistics, problems)
    counted = columns.counted or ("exposure" if method.outcome == "count" else None)
    outcome = outcomes.recognise(statistics, problems, counted)
    if reading.given is None:
        means = raw_means(statistics, problems, outcome, options)
    else:
        means = given_means(statistics, problems, reading.given, options)

    solve = functools.partial(_solve, options=options)
    means, started = with_residual_noise(reading, means, options, solve)
    cells, solved = solve(means, started)
    trouble = _trouble(solved.status, means, layout)
    if (solved.status > Status.NOT_CONVERGED).all():
        scope = "any by group" if problems.size > 1 else repr(columns.y)
        raise ValueError(f"cannot shrink {scope}: {trouble.texts[trouble.codes[0]]}")
    raw = _raw_errors(cells, means)
    if isinstance(means.cells, EventCounts) or method.interval == "raw":
        cells = cells._replace(se=raw.se)

    seen = statistics.count > 0
    notes = {text: where & seen for text, where in means.notes.items()}
    if cells.apart is not None:
        notes["stands apart: the estimate may be shrunk too far"] = cells.apart
    notes["no information: the target's fit"] = ~seen & np.isfinite(cells.estimate)
    warned = {}
    if options.level is not None:
        warned = cautions.collect(
            statistics, problems, outcome, means, cells, solved, options, reading.levels
        )
    return Findings(
        outcome=columns.y,
        layout=layout,
        rows_used=reading.rows_used,
        left_out=reading.left_out,
        method=method,
        variance_source=_source(means, options),
        level=options.level or np.nan,
        count=_as_shown(statistics.size_or_count() if reading.count is None else reading.count),
        mean=np.where(seen, means.mean, np.nan),
        problem_dof=means.problem_dof,
        cells=cells,
        raw=raw,
        problems=solved,
        notes=Notes.of(len(seen), notes | trouble.causes(problems.index)),
        trouble=trouble,
        cautions=warned,
        limits=(outcome.low, outcome.high),
        scored=problems.sum(means.sampling.dispersion) > 0,
        target=reading.target,
        levels=reading.levels,
        correlated=means.sandwich and means.sandwich.correlated,
        covariates=columns.covariates,
        per=columns.size,
    )


def _solve(
    means: RawMeans, reading: Reading, options: Options
) -> tuple[CellResults, ProblemResults]:
    cells, sampling, problems = means.cells, means.sampling, reading.layout.problems
    if (failed := np.any(list(means.failures.values()), 0)).any():
        # The engine then gives these problems a status, and no numbers.
        cells = type(cells)(np.where(problems.expand(failed), np.nan, cells[0]), *cells[1:])
    covariance = None
    # The raw means need no inverse, so they can live with a singular covariance.
    if means.sandwich and options.method.accepts_covariance and options.method._inverts_covariance:
        check_size(problems)
        covariance = means.sandwich.correlated.covariance
    informative = (sampling.low == 0).any() or sampling.variance.any() or sampling.residual.any()
    return solve_ragged(
        cells,
        problems,
        options.method,
        target=reading.target,
        levels=reading.levels,
        covariance=covariance,
        sampling=sampling if informative else None,
        level=options.level,
    )


def _trouble(status: np.ndarray, means: RawMeans, layout: TableLayout) -> Notes:
    """What went wrong in each problem, in the most particular words that there are."""
    causes = {code.message: status == code for code in map(Status, np.unique(status[status != 0]))}
    if (singular := status == Status.SINGULAR_COVARIANCE).any() and means.sandwich is not None:
        why = singular_causes(means.sandwich.clustering, means.sandwich.thin, layout)
        causes |= {message: singular & where for message, where in why.items()}
    return Notes.of(len(status), causes | means.failures)


def _raw_errors(cells: CellResults, means: RawMeans) -> RawErrors:
    sampling = means.sampling
    if not (own := (sampling.variance > 0) & ~np.isnan(cells.se)).any():
        return RawErrors(cells.se, cells.dof)
    return RawErrors(
        np.where(own, np.sqrt(sampling.variance), cells.se), np.where(own, sampling.dof, cells.dof)
    )


def _as_shown(count: np.ndarray) -> np.ndarray:
    whole = (count == np.rint(count)).all() and count.max() < 2**63
    return count.astype(np.int64) if whole else count


def _source(means: RawMeans, options: Options) -> str:
    source, columns = means.source, options.columns
    if columns.counted:
        source += f", {columns.counted} in {columns.size}"
    if columns.covariates:
        source += f", adjusted for {', '.join(map(str, columns.covariates))}"
    return source
