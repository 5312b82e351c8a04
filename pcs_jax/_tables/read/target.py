"""Columns with one value in each cell: a target's design matrix, and the levels of factors."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.labels.codes import Codes, Column, cross, densify, distinct_labels
from pcs_jax._tables.labels.frames import Frame, is_numeric, read_numbers
from pcs_jax._tables.labels.layout import Layout, Problems, RowFilter, Segments

MAX_COLUMNS = 500
MAX_ENTRIES = 5 * 10**7


@dataclasses.dataclass(frozen=True)
class Target:
    """An intercept, numeric columns as they are, and the others as dummies."""

    values: dict[str, np.ndarray]  # [C]: numbers, or places among the labels
    labels: dict[str, list[Any]]
    design: np.ndarray  # [C, p], centred within each problem


class Levels(dict[str, np.ndarray]):
    """For each factor, each cell's place [C] among that factor's ``labels``."""

    def __init__(self) -> None:
        self.labels: dict[str, list[Any]] = {}


class Slope(NamedTuple):
    """A prediction's term slope·(x − centre) in a numeric column, for each problem [P]."""

    name: str
    slope: np.ndarray
    centre: np.ndarray


class Effect(NamedTuple):
    """A prediction's term for a label: what it is in the cells [C] that have that label."""

    name: str
    labels: Column
    effect: np.ndarray


def read_target(
    frame: Frame,
    names: list[str],
    layout: Layout,
    cells: Segments,
    example: np.ndarray,
    rows: RowFilter,
) -> Target | None:
    """The target that these columns describe. Each must be constant within a cell."""
    if not names:
        return None
    values, labels = {}, {}
    for name in names:
        if is_numeric(frame.get_column(name)):
            column = read_numbers(frame, name)
            missing = ~np.isfinite(column)
        else:
            column, labels[name] = distinct_labels(frame.get_column(name))
            missing = column < 0
        values[name] = column[example]
        _require_one_value("target", name, rows.apply(column), rows.apply(missing), layout, cells)
    return Target(values, labels, _design(values, labels, layout.problems))


def read_levels(
    frame: Frame,
    names: list[str],
    layout: Layout,
    cells: Segments,
    example: np.ndarray,
    rows: RowFilter,
) -> Levels | None:
    """The factors that these columns describe. Each must be constant within a cell."""
    if not names:
        return None
    levels = Levels()
    for name in names:
        if name in layout.keys.columns:
            levels[name], levels.labels[name] = distinct_labels(layout.keys.get_column(name))
        else:
            column, levels.labels[name] = distinct_labels(frame.get_column(name))
            levels[name], kept = column[example], rows.apply(column)
            _require_one_value("levels", name, kept, kept < 0, layout, cells)
    return levels


def _require_one_value(
    role: str, name: str, column: np.ndarray, missing: np.ndarray, layout: Layout, cells: Segments
) -> None:
    if missing.any():
        raise ValueError(
            f"{role} column {name!r} needs a label or a finite number in every row, but has none "
            f"in a row where {layout.describe_cell(cells.index[missing.argmax()])}"
        )
    one = np.empty(cells.size, column.dtype)
    one[cells.index] = column
    if (varying := column != cells.to_rows(one)).any():
        raise varies(role, name, layout, cells.index[varying.argmax()])


def varies(role: str, name: str, layout: Layout, cell: np.integer) -> ValueError:
    """The error for a cell-level column that varies within ``cell``."""
    advice = "to adjust for a column that varies within cells, use covariates"
    return ValueError(
        f"{role} column {name!r} must have one value in each cell, but varies where "
        f"{layout.describe_cell(cell)}; {advice if role == 'target' else 'add it to groups'}"
    )


def _design(
    values: dict[str, np.ndarray], labels: dict[str, Any], problems: Problems
) -> np.ndarray:
    # Levels are numbered within each problem, so that p does not grow with the problems.
    local = {}
    for name, known in labels.items():
        pairs = [Codes(problems.index, problems.size), Codes(values[name], len(known))]
        level, _ = densify(cross(pairs))
        local[name] = level - problems.to_rows(np.minimum.reduceat(level, problems.starts))
    width = 1 + sum(local[name].max() + 1 if name in local else 1 for name in values)
    if width > MAX_COLUMNS or width * len(problems.index) > MAX_ENTRIES:
        raise ValueError(
            f"a target is limited to {MAX_COLUMNS} columns and {MAX_ENTRIES:,} entries, and this "
            f"one has {width:,} columns for {len(problems.index):,} cells; use coarser labels, "
            "or pass the finest of them as by"
        )
    blocks = [
        np.eye(local[name].max() + 1)[local[name]] if name in local else column[:, None]
        for name, column in values.items()
    ]
    columns = np.hstack(blocks)
    # Less the first cell, a column that is constant in a problem is exactly zero there.
    columns -= problems.to_rows(columns[problems.starts])
    columns -= problems.to_rows(problems.sum(columns) / problems.sizes[:, None])
    return np.column_stack([np.ones(len(columns)), columns])


def target_terms(
    target: Target, problems: Problems, fitted: np.ndarray, needed: np.ndarray
) -> list[Slope | Effect]:
    """The target's fit [C] less its average, as a term for each column, in the ``needed`` problems.

    A value that is missing or new then counts as average.
    """
    terms: list[Slope | Effect] = [
        Effect(name, (column, target.labels[name]), np.zeros(len(column)))
        if name in target.labels
        else Slope(name, np.zeros(problems.size), problems.sum(column) / problems.sizes)
        for name, column in target.values.items()
    ]
    for problem in needed:
        cells = problems.starts[problem] + np.arange(problems.sizes[problem])
        blocks, units = [], []
        for name, column in target.values.items():
            block = column[cells, None]
            if name in target.labels:
                block = (block == np.unique(block)).astype(float)
            spread = np.ptp(block, axis=0)
            units.append(np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0))
            blocks.append((block - block.mean(0)) * units[-1])
        gaps = fitted[cells] - fitted[cells].mean()
        slopes = np.linalg.lstsq(np.hstack(blocks), gaps, rcond=1e-10)[0]
        parts = np.split(slopes, np.cumsum([len(unit) for unit in units[:-1]], dtype=int))
        for term, block, unit, part in zip(terms, blocks, units, parts, strict=True):
            if isinstance(term, Slope):
                term.slope[problem] = part[0] * unit[0]
            else:
                term.effect[cells] = block @ part
    return terms
