"""Reading a table that is in memory."""

import dataclasses

import numpy as np

from pcs_jax._tables.labels.codes import encode
from pcs_jax._tables.labels.frames import Frame, read_numbers
from pcs_jax._tables.labels.layout import RowFilter, describe_row, lay_out
from pcs_jax._tables.options import Columns
from pcs_jax._tables.read.reading import Reading
from pcs_jax._tables.read.screening import rules
from pcs_jax._tables.read.statistics import cell_statistics


def read_eager(frame: Frame, columns: Columns) -> Reading:
    """Leave out the rows that cannot be used, and sum the others by cell."""
    rows = RowFilter(len(frame))
    numbers = {name: read_numbers(frame, name) for name in columns.numbers}
    for marked, reason, fault in rules(columns, numbers):
        if reason is not None:
            rows.drop(marked, reason)
        elif (wrong := marked & rows.kept).any():
            row = wrong.argmax()
            cell = describe_row(frame, columns.by + columns.groups, row)
            held = " and ".join(f"{name} = {x[row]:g}" for name, x in numbers.items())
            raise ValueError(f"{fault} where {cell}, with {held} in row {row} (counting from 0)")
    clusters = None
    if columns.cluster is not None:
        clusters = encode(frame.get_column(columns.cluster))
        rows.drop(clusters.values < 0, f"with no {columns.cluster}")
    placed = lay_out(frame, columns.by, columns.groups, rows)

    kept = {name: rows.apply(values) for name, values in numbers.items()}
    covariates = [kept[name] for name in columns.covariates]
    cells, weight = placed.cells, None if columns.weights is None else kept[columns.weights]
    if columns.weight_type == "frequency":
        cells, weight = dataclasses.replace(cells, repeats=weight), None
    statistics = cell_statistics(
        kept[columns.y],
        cells,
        weight=weight,
        size=None if columns.size is None else kept[columns.size],
        cluster=None if clusters is None else rows.codes(clusters),
        covariates=np.column_stack(covariates) if covariates else None,
    )
    return Reading.of(statistics, placed, columns)
