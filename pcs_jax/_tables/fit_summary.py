"""From a table of cell summaries to shrunk means."""

from typing import Any

import numpy as np

from pcs_jax._arrays.checks import confidence_level
from pcs_jax._arrays.status import Status
from pcs_jax._engine.task import check_options
from pcs_jax._methods.registry import resolve
from pcs_jax._protocol.method import Method
from pcs_jax._tables.batches import Summary, solve_ragged
from pcs_jax._tables.findings import Findings, Notes
from pcs_jax._tables.frames import (
    as_frame,
    column_name,
    column_names,
    read_numbers,
    refuse_rows,
    require_distinct,
)
from pcs_jax._tables.layout import RowFilter, lay_out
from pcs_jax._tables.result import Fit
from pcs_jax._tables.target import read_target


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
) -> Fit:
    """Shrink means that are already computed, from a table with one row for each cell.

    Args:
        data: a pandas, Polars or Arrow table.
        mean: the column of means or estimates.
        groups: the columns that label the cells.
        se: the column of standard errors. Zero is known exactly, and infinity is no information.
        var: in place of ``se``, the column of variances within cells (ddof 1); it needs ``count``.
            A cell of one row with no variance takes the pooled one.
        count: the column of rows in each cell. Intervals then use t quantiles, not normal ones.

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

    problems = layout.problems
    means, spreads, counts, empty, thin = (
        x[example] for x in (means, spreads, counts, empty, thin)
    )
    used = np.where(empty, 0, counts)
    variance = np.where(empty | thin, 0, spreads) ** (2 if var is None else 1) * (
        used if var is None else 1
    )
    own_dof = np.maximum(used - 1, 0)
    pooled_dof = problems.sum(own_dof)
    with np.errstate(invalid="ignore"):
        pooled = problems.sum(own_dof * variance) / pooled_dof
    dof = np.where(thin, problems.to_rows(pooled_dof), np.where(own_dof > 0, own_dof, np.inf))
    summary = Summary(means, np.where(thin, problems.to_rows(pooled), variance), used, dof)
    per_cell, per_problem = solve_ragged(summary, problems, method, target=design, level=level)
    per_problem.status[(pooled_dof == 0) & (problems.sum(thin) > 0)] = Status.NO_VARIANCE

    notes = Notes(cells.size)
    notes.set(per_cell.se == 0, "known exactly")
    notes.set(thin, "one row: pooled variance")
    notes.set(empty, "no information: the target's fit")
    if count is None:
        counts = np.full(cells.size, np.nan)
    elif (counts % 1 == 0).all():
        counts = counts.astype(np.int64)
    source = "given standard errors" if var is None else "given variances"
    problem_dof = problems.sum(np.where(thin | empty, 0, dof))
    means = np.where(empty, np.nan, means)
    return Fit(
        Findings(
            mean,
            layout,
            rows,
            method,
            source,
            level,
            counts,
            means,
            problem_dof,
            per_cell,
            per_problem,
            notes,
            design,
        )
    )
