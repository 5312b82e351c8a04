"""Which cells a table has, and which problem each belongs to."""

import dataclasses

import numpy as np

from pcs_jax._tables.labels.codes import Codes, cross, densify, encode
from pcs_jax._tables.labels.frames import Frame, take_rows
from pcs_jax._text.display import counted


class Segments:
    """Sums over the items of each segment on the host: a ``Grouping`` for NumPy."""

    def __init__(self, index: np.ndarray, size: int) -> None:
        self.index, self.size = index, size

    def count(self) -> np.ndarray:
        return np.bincount(self.index, minlength=self.size)

    def sum(self, column: np.ndarray) -> np.ndarray:
        """The sums [size, ...] of ``column`` [items, ...]."""
        if column.ndim == 1:
            return np.bincount(self.index, column, self.size)
        sums = [self.sum(x) for x in column.reshape(len(column), -1).T]
        return np.reshape(np.transpose(sums), (self.size, *column.shape[1:]))

    def count_and_sum(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.count().astype(float), self.sum(column)

    def sums(self, *columns: np.ndarray) -> list[np.ndarray]:
        return [self.sum(column) for column in columns]

    def to_rows(self, per_segment: np.ndarray) -> np.ndarray:
        return per_segment.take(self.index, 0)


class Problems(Segments):
    """The C cells of P problems, stored one problem after another."""

    def __init__(self, sizes: np.ndarray) -> None:
        super().__init__(np.repeat(np.arange(len(sizes)), sizes), len(sizes))
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes


class RowFilter:
    """The rows that are left out, and why. Each may stand for ``counts`` rows of a lazy table."""

    def __init__(self, rows: int, counts: np.ndarray | None = None) -> None:
        self.counts = counts
        self.kept = np.ones(rows, bool) if counts is None else counts > 0
        self.left_out: dict[str, int] = {}
        self.complete = counts is None

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if rows.any() and (dropped := rows & self.kept).any():
            count = int(dropped.sum() if self.counts is None else self.counts[dropped].sum())
            self.left_out[reason] = self.left_out.get(reason, 0) + count
            self.kept &= ~rows
            self.complete = False

    def apply(self, column: np.ndarray) -> np.ndarray:
        return column if self.complete else column[self.kept]

    def codes(self, codes: Codes) -> Codes:
        return Codes(self.apply(codes.values), codes.size)

    def describe(self) -> str:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
        total = f"{counted(sum(self.left_out.values()), 'row')} left out"
        return f"{total} ({reasons})" if reasons else total


@dataclasses.dataclass(frozen=True)
class Layout:
    """The labels of each cell, in a frame of the user's kind."""

    keys: Frame
    by: list[str]
    groups: list[str]
    problems: Problems

    def problem_keys(self) -> Frame | None:
        """The ``by`` labels of each problem."""
        return take_rows(self.keys, self.by, self.problems.starts) if self.by else None

    def describe_cell(self, cell: int | np.integer) -> str:
        return describe_row(self.keys, self.keys.columns, cell)


def describe_row(frame: Frame, names: list[str], row: int | np.integer) -> str:
    """Such as ``state = 'NJ', year = 1992``, with a long label cut short."""
    labels = take_rows(frame, names, np.array([row])).row(0)
    return ", ".join(f"{name} = {label!r:.200}" for name, label in zip(names, labels, strict=True))


def lay_out(
    frame: Frame, by: list[str], groups: list[str], rows: RowFilter
) -> tuple[Layout, Segments, np.ndarray]:
    """The layout, the cell of each kept row, and one row of ``frame`` from each cell."""
    if not groups:
        raise ValueError("groups must name at least one column")
    encoded = [encode(frame.get_column(name)) for name in by + groups]
    for name, codes in zip(by + groups, encoded, strict=True):
        rows.drop(codes.values < 0, f"with no {name}")
    if not rows.kept.any():
        raise ValueError(
            f"no row can be used: {rows.describe()}" if len(frame) else "the table has no rows"
        )
    cell, example = densify(cross([rows.codes(codes) for codes in encoded], frame.implementation))
    if not rows.complete:
        example = np.flatnonzero(rows.kept)[example]

    begins = np.arange(len(example)) == 0
    for codes in encoded[: len(by)]:
        begins[1:] |= np.diff(codes.values[example]) != 0
    problems = Problems(np.diff(np.flatnonzero(begins), append=len(example)))
    layout = Layout(take_rows(frame, by + groups, example), by, groups, problems)
    return layout, Segments(cell, len(example)), example
