"""Ways to sum one panel's rows [n] by cell [J]: one for few cells, and one for many.

Each takes the rows' cells, with −1 for a row that is left out.
"""

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio

# Rows that float32 can add one after another and keep over four digits.
SEQUENTIAL_ROWS = 4096


class Masks:
    """One masked sum for each cell: J times the arithmetic, but all of it vectorised.

    Values by row are [J, n] here. They are never stored, since each sum fuses with them.
    """

    def __init__(self, cell: Array, num_cells: int) -> None:
        self.cell, self.ids = cell.astype(jnp.int8), jnp.arange(num_cells, dtype=jnp.int8)

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        count, total = self.sums(jnp.ones_like(column), column)
        return count, total

    def sums(self, *columns: Array) -> list[Array]:
        # A mask that two passes share would be stored, at J bytes for a row.
        self.cell = lax.optimization_barrier(self.cell)
        sums = [jnp.where(self.cell == self.ids[:, None], x, 0).sum(-1) for x in columns]
        # Or a later sum over the cells would be rewritten as one more pass over the rows.
        return lax.optimization_barrier(sums)

    def to_rows(self, per_cell: Array) -> Array:
        return per_cell[:, None]


class Scatter:
    """A scatter-add, whose cost does not grow with the number of cells.

    Each run of rows has sums of its own, so that additions seldom collide and float32 does not
    drift far. A run longer than ``plain_rows`` is summed twice, to remove the rest of the drift.
    """

    def __init__(self, cell: Array, num_cells: int, plain_rows: int) -> None:
        self.cell, self.num_cells, self.plain_rows = cell, num_cells, plain_rows
        self.run = min(max(SEQUENTIAL_ROWS, 4 * num_cells), 2**24)

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        self.count, total = self._add(jnp.ones_like(column), column)
        return self.count, self._refined([column], [total])[0]

    def sums(self, *columns: Array) -> list[Array]:
        return self._refined(list(columns), self._add(*columns))

    def to_rows(self, per_cell: Array) -> Array:
        return per_cell.at[self.cell].get(mode="clip", wrap_negative_indices=False)

    def _refined(self, columns: list[Array], totals: list[Array]) -> list[Array]:
        if columns[0].dtype != jnp.float32 or min(len(self.cell), self.run) <= self.plain_rows:
            return totals
        # Summing the rows less their average does not drift.
        averages = (self.to_rows(ratio(total, self.count)) for total in totals)
        rests = self._add(*map(jnp.subtract, columns, averages))
        return list(map(jnp.add, totals, rests))

    def _add(self, *columns: Array) -> list[Array]:
        rows = len(self.cell)
        runs = max(-(-rows // self.run), 1)
        first = jnp.arange(rows, dtype=jnp.int64 if rows >= 2**31 else jnp.int32) // self.run
        place = jnp.where(self.cell < 0, -1, first * self.num_cells + self.cell)
        sums = jnp.zeros((runs * self.num_cells, len(columns)), columns[0].dtype)
        sums = sums.at[place].add(jnp.stack(columns, 1), mode="drop", wrap_negative_indices=False)
        return list(sums.reshape(runs, self.num_cells, -1).sum(0).T)
