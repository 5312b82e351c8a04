"""From a table of cell summaries to shrunk means."""

from typing import Any

import numpy as np

from pcs_jax._arrays.checks import confidence_level
from pcs_jax._engine.task import check_options
from pcs_jax._methods.registry import resolve
from pcs_jax._protocol.method import Method
from pcs_jax._tables.fit import factors
from pcs_jax._tables.labels.frames import (
    as_frame,
    column_name,
    column_names,
    read_numbers,
    refuse_rows,
    require_distinct,
)
from pcs_jax._tables.labels.layout import Layout, Problems, RowFilter, lay_out
from pcs_jax._tables.model import cautions
from pcs_jax._tables.model.estimation import estimate
from pcs_jax._tables.model.findings import Findings, Notes, RawErrors
from pcs_jax._tables.model.programs import Summary, solve_ragged
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.reading import Columns
from pcs_jax._tables.read.statistics import CellStatistics, quotient
from pcs_jax._tables.read.target import Target, read_levels, read_target
from pcs_jax._tables.results.fit import Fit


def fit_summary(
    data: Any,
    mean: str,
    groups: str | list[str],
    *,
    se: str | None = None,
    var: str | None = None,
    count: str | None = None,
    by: str | list[str] | None = None,
    method: str | Method = "pcs",
    target: str | list[str] | None = None,
    level: float = 0.95,
    variance: str = "auto",
    levels: str | list[str] | None = None,
) -> Fit:
    """Shrink means that are already computed, from a table with one row for each cell.

    Args:
        data: a pandas, Polars or Arrow table.
        mean: the column of means or estimates.
        groups: the columns that label the cells.
        se: the column of standard errors. Zero is known exactly, and infinity is no information.
        var: in place of ``se``, the column of variances within cells (ddof 1); it needs ``count``.
            The result is then what ``fit`` gives on the rows, so a cell of one row or with a
            variance of zero takes the pooled one.
        count: the column of rows in each cell. Intervals then use t quantiles, not normal ones.
        variance: with ``var``, a variance rule as in ``fit``.

    The other arguments and the result are those of ``fit``.
    """
    frame, method, level = as_frame(data), resolve(method), confidence_level(level)
    if (se is None) == (var is None) or (var is not None and count is None):
        raise ValueError("give either se, or both var and count")
    mean, count = (
        column_name(frame, "mean", mean, optional=False),
        column_name(frame, "count", count),
    )
    spread = column_name(frame, "se" if var is None else "var", se if var is None else var)
    groups, by = column_names(frame, "groups", groups), column_names(frame, "by", by)
    target = column_names(frame, "target", target)
    require_distinct(mean=[mean], groups=groups, by=by)
    check_options(method, target=bool(target))
    options = Options(outcome=mean, method=method, level=level, variance=variance)
    names = factors(
        method, Columns(y=mean, groups=groups, levels=column_names(frame, "levels", levels))
    )

    means, spreads = read_numbers(frame, mean), read_numbers(frame, spread)
    counts = np.ones(len(frame)) if count is None else read_numbers(frame, count)
    refuse_rows(str(count), counts, (counts < 0) | np.isinf(counts), "finite and zero or more")
    empty = (counts == 0) | (spreads == np.inf)
    refuse_rows(spread, spreads, ~empty & (spreads < 0), "zero or more")
    refuse_rows(mean, means, ~empty & np.isinf(means), "finite")
    thin = ~empty & np.isnan(spreads) & (counts == 1) & (count is not None)
    rows = RowFilter(len(frame))
    for name, values in ((mean, means), (spread, np.where(thin, 0, spreads)), (count, counts)):
        rows.drop(~empty & np.isnan(values), f"with no {name}")
    layout, cells, example = lay_out(frame, by, groups, rows)
    if (repeats := cells.count()).max() > 1:
        raise ValueError(
            f"each cell must have one row, but {repeats.max()} have "
            f"{layout.describe_cell(repeats.argmax())}; add a column to groups or by, or use fit"
        )
    design = read_target(frame, target, layout, cells, example, rows)

    codes = read_levels(frame, names, layout, cells, example, rows)

    empty, thin = empty[example], thin[example]
    means, used = np.where(empty, 0, means[example]), np.where(empty, 0, counts[example])
    within = np.where(empty | thin, 0, spreads[example])
    if var is None:
        within = within**2 * used
    # A variance beside a single row did not come from that row, so it is taken as it is.
    if var is not None and not ((used <= 1) & (within > 0)).any():
        statistics = _as_rows(means, within, used, layout.problems)
        found = estimate(statistics, layout, options, rows=rows, target=design, levels=codes)
    else:
        given = Summary(means, within, used, np.where(used > 1, used - 1, np.inf))
        if var is not None:
            thin = ~empty & (within == 0)
        found = _from_given(given, thin, layout, options, rows=rows, target=design, levels=codes)
        found.variance_source = "given standard errors" if var is None else "given variances"
    found.notes.set(empty & np.isfinite(found.cells.estimate), "no information: the target's fit")
    found.rows_used, counts = len(example), counts[example]
    if count is None:
        found.count = np.full(len(example), np.nan)
    else:
        found.count = counts.astype(np.int64) if (counts % 1 == 0).all() else counts
    return Fit(found)


def _as_rows(
    mean: np.ndarray, variance: np.ndarray, count: np.ndarray, problems: Problems
) -> CellStatistics:
    """The sums of rows with these means and variances, as far as they can be known.

    The rows are taken for 0/1 if every variance is the one that its mean then implies. They are
    taken for counts if the sums allow it and some cell is all zeros.
    """
    square = quotient(variance * np.maximum(count - 1, 0), count)
    events, squares = count * mean, count * (square + mean**2)

    def in_every_cell(holds: np.ndarray) -> np.ndarray:
        return problems.to_rows(problems.sum(~holds) == 0)

    def is_whole(x: np.ndarray) -> np.ndarray:
        return np.abs(x - np.rint(x)) <= 1e-9 * (1 + np.abs(x))

    # Published tables round their figures.
    binary = in_every_cell(np.abs(square - mean * (1 - mean)) <= 0.01 * square)
    zeros = problems.to_rows(problems.sum((squares == 0) & (count > 1)) > 0)
    possible = is_whole(events) & is_whole(squares) & (mean >= 0) & (squares <= events**2 + 1e-6)
    whole = binary | (zeros & in_every_cell(possible))
    reach = np.sqrt(square * count)
    return CellStatistics(
        count=count,
        mean=mean,
        square=square,
        cube=np.zeros_like(mean),
        low=np.where(whole & (square > 0), 0, mean - reach),
        high=np.where(binary & (square > 0), 1, mean + np.where(whole, 2, 1) * reach),
        whole=whole,
    )


def _from_given(
    given: Summary,
    thin: np.ndarray,
    layout: Layout,
    options: Options,
    *,
    rows: RowFilter,
    target: Target | None,
    levels: dict[str, np.ndarray] | None,
) -> Findings:
    """The findings for variances that are taken as they are, but in ``thin`` cells."""
    if options.variance not in ("auto", "cell"):
        raise ValueError(
            f"variance {options.variance!r} needs var, and count above 1 wherever var is not 0"
        )
    problems, seen = layout.problems, given.count > 0
    own_dof = np.maximum(given.count - 1, 0)
    pooled_dof = problems.sum(own_dof)
    pooled = quotient(problems.sum(own_dof * given.variance), pooled_dof, np.nan)
    summary = given._replace(
        variance=np.where(thin, problems.to_rows(pooled), given.variance),
        dof=np.where(thin, problems.to_rows(pooled_dof), given.dof),
    )
    per_cell, per_problem = solve_ragged(
        summary,
        problems,
        options.method,
        target=target,
        levels=np.column_stack(list(levels.values())) if levels else None,
        level=options.level,
    )

    notes = Notes(len(thin))
    notes.set(per_cell.se == 0, "known exactly")
    notes.set(thin & (given.count <= 1), "one row: pooled variance")
    notes.set(thin & (given.count > 1), "equal rows: pooled variance")
    unlimited = np.full(problems.size, np.inf)
    found = Findings(
        outcome=options.outcome,
        layout=layout,
        rows=rows,
        rows_used=len(thin),
        method=options.method,
        variance_source="given variances",
        level=options.level or np.nan,
        count=given.count,
        mean=np.where(seen, given.mean, np.nan),
        problem_dof=problems.sum(np.where(thin | ~seen, 0, given.dof)),
        cells=per_cell,
        raw=RawErrors(per_cell.se, per_cell.dof),
        problems=per_problem,
        notes=notes,
        target=target,
        levels=levels,
        limits=(-unlimited, unlimited),
        scored=np.zeros(problems.size, bool),
    )
    precision = quotient(1, per_cell.se**2)
    advice = "give var and count if they are means of rows, or put the cause in a target"
    found.cautions = cautions.means_follow(found, precision, "their standard errors", advice)
    return found
