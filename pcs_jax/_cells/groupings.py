"""Ways to sum one panel's rows [n] by cell [J]: one for few cells, and one for many."""

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio

# Rows that float32 can add one after another and keep about five digits.
SEQUENTIAL_ROWS = 4096


class Masks:
    """One masked sum for each cell: J times the arithmetic, but all of it vectorised."""

    def __init__(self, group: Array, kept: Array, num_cells: int) -> None:
        self.cell = jnp.where(kept, group, -1)
        self.member = self.cell == jnp.arange(num_cells, dtype=group.dtype)[:, None]

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        count, total = self.sums(jnp.ones_like(column), column)
        return count, total

    def sums(self, *columns: Array) -> list[Array]:
        return [jnp.where(self.member, column, 0).sum(-1) for column in columns]

    def to_rows(self, per_cell: Array) -> Array:
        return per_cell.at[self.cell].get(mode="clip", wrap_negative_indices=False)


class Scatter:
    """A scatter-add, whose cost does not grow with the number of cells."""

    def __init__(self, group: Array, kept: Array, num_cells: int) -> None:
        self.cell = jnp.where(kept, group, num_cells)
        self.num_cells = num_cells

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        self.count = self._add(jnp.ones_like(column))
        return self.count, self.sums(column)[0]

    def sums(self, *columns: Array) -> list[Array]:
        return [self._sum(column) for column in columns]

    def to_rows(self, per_cell: Array) -> Array:
        return per_cell.at[self.cell].get(mode="clip", wrap_negative_indices=False)

    def _sum(self, column: Array) -> Array:
        rough = self._add(column)
        if column.dtype != jnp.float32 or len(column) <= SEQUENTIAL_ROWS:
            return rough
        # A long float32 sum drifts. Summing the rows less their average does not.
        return rough + self._add(column - self.to_rows(ratio(rough, self.count)))

    def _add(self, column: Array) -> Array:
        zeros = jnp.zeros(self.num_cells, column.dtype)
        return zeros.at[self.cell].add(column, mode="drop", wrap_negative_indices=False)
