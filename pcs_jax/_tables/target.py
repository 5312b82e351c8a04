"""A table's target: cell-level columns as a design matrix for each problem."""

import dataclasses
from typing import Any

import numpy as np

from pcs_jax._tables.frames import Frame, is_numeric, read_numbers, refuse_rows
from pcs_jax._tables.labels import Codes, cross, densify, distinct_labels
from pcs_jax._tables.layout import Layout, Problems, RowFilter, Segments
from pcs_jax._tables.matching import translate

MAX_COLUMNS = 500
MAX_ENTRIES = 5 * 10**7


@dataclasses.dataclass(frozen=True)
class Target:
    """An intercept, numeric columns as they are, and the others as dummies."""

    values: dict[str, np.ndarray]  # [C]: numbers, or places among the labels
    labels: dict[str, list[Any]]
    design: np.ndarray  # [C, p], centred within each problem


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
            refuse_rows(name, column, rows.kept & ~np.isfinite(column), "finite in a target")
        else:
            column, labels[name] = distinct_labels(frame.get_column(name))
            refuse_rows(
                name,
                np.full(len(column), "no label"),
                rows.kept & (column < 0),
                "given in a target",
            )
        values[name] = column[example]
        varies = rows.apply(column) != cells.to_rows(values[name])
        if varies.any():
            raise ValueError(
                f"target column {name!r} must have one value in each cell, but varies where "
                f"{layout.describe_cell(cells.index[varies.argmax()])}; "
                "to adjust for a column that varies within cells, use covariates"
            )
    return Target(values, labels, _design(values, labels, layout.problems))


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


def predict_target(
    target: Target, problems: Problems, fitted: np.ndarray, frame: Frame, problem: np.ndarray
) -> np.ndarray:
    """The target's fit for rows of unseen cells. What is missing or new counts as average."""
    new = {
        name: translate(name, *distinct_labels(frame.get_column(name)), target.labels[name])
        if name in target.labels
        else read_numbers(frame, name)
        for name in target.values
    }
    result = np.empty(len(frame))
    order = np.argsort(problem, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(problem[order])) + 1):
        which = problem[rows[0]]
        cells = problems.starts[which] + np.arange(problems.sizes[which])
        seen, unseen = [], []
        for name, column in target.values.items():
            old, wanted = column[cells, None], new[name][rows, None]
            known = np.isfinite(wanted)
            if name in target.labels:
                old, wanted = old == np.unique(old), wanted == np.unique(old)
                known = wanted.any(1, keepdims=True)
            spread = np.ptp(old.astype(float), axis=0)
            unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
            seen.append((old - old.mean(0)) * unit)
            unseen.append(np.where(known, wanted - old.mean(0), 0) * unit)
        level = fitted[cells].mean()
        slopes = np.linalg.lstsq(np.hstack(seen), fitted[cells] - level, rcond=1e-10)[0]
        result[rows] = level + np.hstack(unseen) @ slopes
    return result
