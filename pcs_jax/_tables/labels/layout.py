"""Which cells a table has, and which problem each belongs to."""

import dataclasses
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels.codes import Codes, cross, densify, encode
from pcs_jax._tables.labels.frames import Frame, take_rows
from pcs_jax._text.display import counted


@dataclasses.dataclass(eq=False)
class Segments:
    """Items, such as rows, that each belong to one of some segments, such as cells."""

    index: np.ndarray
    size: int
    repeats: np.ndarray | None = dataclasses.field(default=None, kw_only=True)  # of each item

    def regroup(self, index: np.ndarray, size: int) -> "Segments":
        """The same items in other segments."""
        return Segments(index, size, repeats=self.repeats)

    def count(self) -> np.ndarray:
        return np.bincount(self.index, self.repeats, self.size)

    def sum(self, column: np.ndarray) -> np.ndarray:
        """The sums [size, ...] of ``column`` [items, ...]."""
        if column.ndim == 1:
            repeated = column if self.repeats is None else column * self.repeats
            return np.bincount(self.index, repeated, self.size)
        sums = [self.sum(x) for x in column.reshape(len(column), -1).T]
        return np.reshape(np.transpose(sums), (self.size, *column.shape[1:]))

    def sums(self, *columns: np.ndarray) -> list[np.ndarray]:
        return [self.sum(column) for column in columns]

    def extreme(self, pick: np.ufunc, column: np.ndarray) -> np.ndarray:
        """Each segment's ``np.minimum`` or ``np.maximum``, or 0 if it has no items."""
        result = np.full(self.size, np.inf if pick is np.minimum else -np.inf)
        pick.at(result, self.index, column)
        return np.where(np.isinf(result), 0, result)

    def expand(self, per_segment: np.ndarray) -> np.ndarray:
        """Each item's segment's value."""
        return per_segment.take(self.index, 0)


@dataclasses.dataclass(eq=False)
class Problems(Segments):
    """The C cells of P problems, stored one problem after another."""

    index: np.ndarray = dataclasses.field(init=False)
    size: int = dataclasses.field(init=False)
    sizes: np.ndarray

    def __post_init__(self) -> None:
        self.size = len(self.sizes)
        self.index = np.repeat(np.arange(self.size), self.sizes)
        self.starts = np.cumsum(self.sizes) - self.sizes

    def total(self, column: np.ndarray) -> np.ndarray:
        """For each cell [C], the sum over its problem."""
        return np.repeat(np.add.reduceat(column, self.starts), self.sizes, 0)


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


def describe_left_out(left_out: dict[str, int]) -> str:
    """Such as ``3 rows left out (3 with no y)``."""
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
    total = f"{counted(sum(left_out.values()), 'row')} left out"
    return f"{total} ({reasons})" if reasons else total


class _HeldNative:
    """A field that gives a narwhals frame and holds the native one, whose pickles are public."""

    def __get__(self, layout: Any, owner: Any = None) -> Frame:
        return nw.from_native(vars(layout)["keys"], pass_through=True)

    def __set__(self, layout: Any, keys: Frame) -> None:
        vars(layout)["keys"] = nw.to_native(keys, pass_through=True)


@dataclasses.dataclass(frozen=True)
class TableLayout:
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


# In the class's body, this would be taken for the field's default.
TableLayout.keys = _HeldNative()  # type: ignore[assignment]


class Placement(NamedTuple):
    """Where the rows of a frame fall among the cells."""

    frame: Frame
    rows: RowFilter
    layout: TableLayout
    cells: Segments  # each kept row's cell
    example: np.ndarray  # [C], one row of the frame from each cell


def describe_row(frame: Frame, names: list[str], row: int | np.integer) -> str:
    """Such as ``state = 'NJ', year = 1992``, with a long label cut short."""
    labels = take_rows(frame, names, np.array([row])).rows()[0]
    return ", ".join(f"{name} = {label!r:.200}" for name, label in zip(names, labels, strict=True))


def lay_out(frame: Frame, by: list[str], groups: list[str], rows: RowFilter) -> Placement:
    """Find the cells, and leave out the rows that lack a label."""
    encoded = [encode(frame.get_column(name)) for name in by + groups]
    for name, codes in zip(by + groups, encoded, strict=True):
        rows.drop(codes.values < 0, f"with no {name}")
    if not rows.kept.any():
        cause = f"no row can be used: {describe_left_out(rows.left_out)}"
        raise ValueError(cause if len(frame) else "the table has no rows")
    cell, example = densify(cross([rows.codes(codes) for codes in encoded], frame.implementation))
    if not rows.complete:
        example = np.flatnonzero(rows.kept)[example]

    begins = np.arange(len(example)) == 0
    for codes in encoded[: len(by)]:
        begins[1:] |= np.diff(codes.values[example]) != 0
    problems = Problems(np.diff(np.flatnonzero(begins), append=len(example)))
    layout = TableLayout(take_rows(frame, by + groups, example), by, groups, problems)
    return Placement(frame, rows, layout, Segments(cell, len(example)), example)
