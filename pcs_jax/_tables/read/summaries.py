"""Reading a table that has one row for each cell."""

import dataclasses
from typing import Any

import numpy as np

from pcs_jax._tables.labels.frames import Frame, column_name, read_numbers, refuse_rows
from pcs_jax._tables.labels.layout import Problems, RowFilter, lay_out
from pcs_jax._tables.options import Columns
from pcs_jax._tables.read.reading import Reading
from pcs_jax._tables.read.statistics import CellStatistics, quotient

STANDARD_ERRORS, VARIANCES = "given standard errors", "given variances"


def read_summaries(frame: Frame, columns: Columns, se: Any, var: Any, count: Any) -> Reading:
    """The cells that these columns describe, as the sums of their rows where that can be."""
    if (se is None) == (var is None) or (var is not None and count is None):
        raise ValueError("give either se, or both var and count")
    mean, count = columns.y, column_name(frame, "count", count)
    spread = column_name(frame, "se" if var is None else "var", se if var is None else var)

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
    placed = lay_out(frame, columns.by, columns.groups, rows)
    if (repeats := placed.cells.count()).max() > 1:
        raise ValueError(
            f"each cell must have one row, but {repeats.max()} have "
            f"{placed.layout.describe_cell(repeats.argmax())}; add a column to groups or by, or "
            "use fit"
        )

    means, used, within = (np.where(empty, 0, x)[placed.example] for x in (means, counts, spreads))
    given = None
    if var is None:
        given, within = STANDARD_ERRORS, within**2 * used
    elif ((used <= 1) & (within > 0)).any():
        # A variance beside a single row did not come from that row.
        given, within = VARIANCES, np.where((within == 0) & (used > 0), np.nan, within)
    if given is None:
        statistics = _as_rows(means, np.nan_to_num(within), used, placed.layout.problems)
    else:
        statistics = _as_given(means, within, used)
    shown = np.full(len(used), np.nan) if count is None else counts[placed.example]
    return dataclasses.replace(Reading.of(statistics, placed, columns), count=shown, given=given)


def _as_given(mean: np.ndarray, variance: np.ndarray, count: np.ndarray) -> CellStatistics:
    """Cells of rows with no known range, whose ``square`` is the variance; NaN if it has none."""
    zeros = np.zeros_like(mean)
    return CellStatistics(
        count=count,
        mean=mean,
        square=variance,
        cube=zeros,
        low=zeros - np.inf,
        high=zeros + np.inf,
        whole=zeros > 0,
    )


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
        return problems.expand(problems.sum(~holds) == 0)

    def is_whole(x: np.ndarray) -> np.ndarray:
        return np.abs(x - np.rint(x)) <= 1e-9 * (1 + np.abs(x))

    # Published tables round their figures.
    binary = in_every_cell(np.abs(square - mean * (1 - mean)) <= 0.01 * square)
    zeros = problems.expand(problems.sum((squares == 0) & (count > 1)) > 0)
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
