"""Columns with one value in each cell, as the design matrix of a target."""

import dataclasses
from typing import Any

import numpy as np

from pcs_jax._tables.labels.codes import Codes, cross, densify, distinct_labels
from pcs_jax._tables.labels.frames import holds_numbers, read_numbers
from pcs_jax._tables.labels.layout import Placement, Problems, TableLayout

MAX_COLUMNS = 500
MAX_ENTRIES = 5 * 10**7


@dataclasses.dataclass(frozen=True)
class Target:
    """An intercept, numeric columns as they are, and the others as dummies."""

    values: dict[str, np.ndarray]  # [C]: numbers, or places among the labels
    labels: dict[str, list[Any]]
    design: np.ndarray  # [C, p], centred within each problem


def read_target(placed: Placement, names: list[str]) -> Target | None:
    """The target that these columns describe. Each must be constant within a cell."""
    if not names:
        return None
    frame, values, labels = placed.frame, {}, {}
    for name in names:
        if holds_numbers(frame.get_column(name)):
            column = read_numbers(frame, name)
            missing = ~np.isfinite(column)
        else:
            column, labels[name] = distinct_labels(frame.get_column(name))
            missing = column < 0
        values[name] = require_one_value("target", name, column, missing, placed)
    return Target(values, labels, _design(values, labels, placed.layout.problems))


def require_one_value(
    role: str, name: str, column: np.ndarray, missing: np.ndarray, placed: Placement
) -> np.ndarray:
    """Each cell's value [C] in a column of the frame, which all its kept rows must have."""
    _, rows, layout, cells, example = placed
    if (missing := rows.apply(missing)).any():
        raise ValueError(
            f"{role} column {name!r} needs a label or a finite number in every row, but has none "
            f"in a row where {layout.describe_cell(cells.index[missing.argmax()])}"
        )
    if (varying := rows.apply(column) != cells.expand(column[example])).any():
        raise varies(role, name, layout, cells.index[varying.argmax()])
    return column[example]


def varies(role: str, name: str, layout: TableLayout, cell: np.integer) -> ValueError:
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
        local[name] = level - problems.expand(np.minimum.reduceat(level, problems.starts))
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
    columns -= problems.expand(columns[problems.starts])
    columns -= problems.expand(problems.sum(columns) / problems.sizes[:, None])
    return np.column_stack([np.ones(len(columns)), columns])
