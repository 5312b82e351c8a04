"""Reading a table of rows, wherever they are."""

import narwhals as nw

from pcs_jax._tables.labels.frames import Table
from pcs_jax._tables.options import Columns
from pcs_jax._tables.read.eager import read_eager
from pcs_jax._tables.read.lazy import read_lazy
from pcs_jax._tables.read.reading import Reading


def read_rows(table: Table, columns: Columns) -> Reading:
    """The table's cells, summed here or by its own engine."""
    if isinstance(table, nw.LazyFrame):
        return read_lazy(table, columns)
    return read_eager(table, columns)
