"""Ways to sum one panel's rows [n] by cell [J]: one for few cells, and one for many.

Each takes the rows' cells, with −1 for a row that is left out.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio

# Rows that float32 can add one after another and keep over four digits.
SEQUENTIAL_ROWS = 4096
# And those for which a second sum restores five.
_REFINED_ROWS = 2**18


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
        rows, run = len(cell), SEQUENTIAL_ROWS
        if 4 * num_cells > run:
            # Such a run is summed twice anyway, and a long one leaves few sums to store.
            run = min(max(min(64 * num_cells, _REFINED_ROWS), 4 * num_cells), 2**24)
        self.cell, self.shape = cell, (max(-(-rows // run), 1), num_cells)
        self.drifts = min(rows, run) > plain_rows
        first = jnp.arange(rows, dtype=jnp.int64 if rows >= 2**31 else jnp.int32) // run
        # Which of all the runs' sums each row adds to.
        self.place = jnp.where(cell < 0, -1, first * num_cells + cell)
        if self.drifts:
            # Four passes are cheaper if they read this alone than if each works it out anew.
            self.place = lax.optimization_barrier(self.place)
            self.cell = lax.rem(self.place, jnp.full_like(self.place, num_cells))

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        by_run = self._add(jnp.ones_like(column), column)
        self.counts = by_run[:, :1]
        count, total = self._over_runs(by_run)
        return count, self._refined([column], by_run[:, 1:], [total])[0]

    def sums(self, *columns: Array) -> list[Array]:
        by_run = self._add(*columns)
        return self._refined(list(columns), by_run, self._over_runs(by_run))

    def to_rows(self, per_cell: Array) -> Array:
        return _take(per_cell, self.cell)

    def _refined(self, columns: list[Array], by_run: Array, totals: list[Array]) -> list[Array]:
        if not self.drifts or by_run.dtype != jnp.float32:
            return totals
        # Summing the rows less their run's average does not drift.
        averages = (_take(x, self.place) for x in ratio(by_run, self.counts).T)
        rests = self._over_runs(self._add(*map(jnp.subtract, columns, averages)))
        return list(map(jnp.add, totals, rests))

    def _add(self, *columns: Array) -> Array:
        """The sums [runs · J, K] of K columns, in each cell of each run."""
        sums = jnp.zeros((math.prod(self.shape), len(columns)), columns[0].dtype).at[self.place]
        return sums.add(jnp.stack(columns, 1), mode="drop", wrap_negative_indices=False)

    def _over_runs(self, by_run: Array) -> list[Array]:
        return list(by_run.reshape(*self.shape, -1).sum(0).T)


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="clip", wrap_negative_indices=False)
