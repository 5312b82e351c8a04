"""Reading a table that is in memory."""

import numpy as np

from pcs_jax._tables.labels.codes import encode
from pcs_jax._tables.labels.frames import Frame, read_numbers, refuse_rows
from pcs_jax._tables.labels.layout import RowFilter, describe_row, lay_out
from pcs_jax._tables.read.reading import Columns, Reading
from pcs_jax._tables.read.statistics import cell_statistics
from pcs_jax._tables.read.target import read_levels, read_target


def read_eager(frame: Frame, columns: Columns) -> Reading:
    """Leave out the rows that cannot be used, and sum the others by cell."""
    rows = RowFilter(len(frame))
    numbers = _usable_numbers(frame, columns, rows)
    clusters = None
    if columns.cluster is not None:
        clusters = encode(frame.get_column(columns.cluster))
        rows.drop(clusters.values < 0, f"with no {columns.cluster}")
    layout, cells, example = lay_out(frame, columns.by, columns.groups, rows)
    target = read_target(frame, columns.target, layout, cells, example, rows)
    levels = read_levels(frame, columns.levels, layout, cells, example, rows)

    kept = {name: rows.apply(values) for name, values in numbers.items()}
    covariates = [kept[name] for name in columns.covariates]
    statistics = cell_statistics(
        kept[columns.y],
        cells,
        weight=None if columns.weights is None else kept[columns.weights],
        size=None if columns.size is None else kept[columns.size],
        cluster=None if clusters is None else rows.codes(clusters),
        covariates=np.column_stack(covariates) if covariates else None,
    )
    return Reading(statistics=statistics, layout=layout, rows=rows, target=target, levels=levels)


def _usable_numbers(frame: Frame, columns: Columns, rows: RowFilter) -> dict[str, np.ndarray]:
    """The numeric columns. A row with a gap in one is dropped, and an infinity is refused."""
    numbers = {name: read_numbers(frame, name) for name in columns.numbers}
    if columns.weights is not None:
        weight = numbers[columns.weights]
        refuse_rows(columns.weights, weight, weight < 0, "zero or more, as weights")
        rows.drop(weight == 0, "with weight 0")
    flawed = {name: values for name, values in numbers.items() if not np.isfinite(values).all()}
    for name, values in flawed.items():
        rows.drop(np.isnan(values), f"with no {name}")
    for name, values in flawed.items():
        refuse_rows(name, values, rows.kept & np.isinf(values), "finite")
    if columns.size is not None:
        size, events = numbers[columns.size], numbers[columns.y]
        faults = size < 0, (size == 0) & (events != 0)
        for wrong, fault in zip(faults, columns.size_faults(), strict=True):
            if (wrong := wrong & rows.kept).any():
                cell = describe_row(frame, columns.by + columns.groups, wrong.argmax())
                raise ValueError(f"{fault} where {cell}")
        rows.drop(size == 0, columns.empty_reason())
    return numbers
