"""Ways to sum rows by cell. Each takes rows [..., n] and gives cells [..., J]."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.arithmetic import UNROLL_LIMIT, matmul, ratio

# Rows that float32 can add one after another and keep about five digits.
SEQUENTIAL_ROWS = 4096


class Masks:
    """One masked sum for each cell: J times the arithmetic, but all of it vectorised."""

    def __init__(self, group: Array, kept: Array, num_cells: int) -> None:
        self.cell = jnp.where(kept, group, -1)
        self.member = self.cell[..., None, :] == jnp.arange(num_cells, dtype=group.dtype)[:, None]

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        return self.member.astype(column.dtype).sum(-1), self.sums(column)[0]

    def sums(self, *columns: Array) -> list[Array]:
        return [jnp.where(self.member, column[..., None, :], 0).sum(-1) for column in columns]

    def to_rows(self, per_cell: Array) -> Array:
        if per_cell.shape[-1] > UNROLL_LIMIT:
            return jnp.take_along_axis(per_cell, self.cell, -1, mode="clip")
        rows = jnp.zeros(self.cell.shape, per_cell.dtype)
        for j in range(per_cell.shape[-1]):
            rows = jnp.where(self.cell == j, per_cell[..., j, None], rows)
        return rows


class OneHot(Masks):
    """The masks stored as numbers, for a CPU's matrix kernels. They must fit in its cache."""

    def sums(self, *columns: Array) -> list[Array]:
        member = self.member.astype(columns[0].dtype)
        return [jnp.einsum("...jn,...n->...j", member, x, precision="highest") for x in columns]


class Folds(Masks):
    """Masked runs of rows added onto each other, so that a CPU stores no masks."""

    WIDTH = 16
    # With fewer runs, JAX 0.10 unrolls the lanes into branches. More take too long to compile.
    ROWS = range(16 * WIDTH + 1, 64 * WIDTH + 1)

    def __init__(self, group: Array, kept: Array, num_cells: int) -> None:
        self.cell = lax.optimization_barrier(jnp.where(kept, group, -1))
        self.ids = jnp.arange(num_cells, dtype=group.dtype)[:, None]

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        return self._fold(jnp.ones_like(column)), self.sums(column)[0]

    def sums(self, *columns: Array) -> list[Array]:
        return [self._fold(lax.optimization_barrier(column)) for column in columns]

    def _fold(self, column: Array) -> Array:
        rows, width = column.shape[-1], self.WIDTH

        def run(first: int) -> Array:
            # The last run overlaps the one before, since padding would not vectorise.
            start = min(first, rows - width)
            member = self.cell[..., None, start : start + width] == self.ids
            if start < first:
                member &= np.arange(start, rows) >= first
            return jnp.where(member, column[..., None, start : start + width], 0)

        lanes = functools.reduce(operator.add, map(run, range(0, rows, width)))
        flat = lax.optimization_barrier(lanes).reshape(-1, width)
        return matmul(flat, jnp.ones(width, column.dtype)).reshape(lanes.shape[:-1])


class Scatter:
    """A scatter-add, whose cost does not grow with the number of cells."""

    def __init__(self, group: Array, kept: Array, num_cells: int) -> None:
        # Rows that are left out go to a spare cell.
        self.cell = jnp.where(kept, group, num_cells)
        self.num_cells = num_cells

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        self.count, total = self._scatter(jnp.ones_like(column), column)
        return self.count, self._refined([column], [total])[0]

    def sums(self, *columns: Array) -> list[Array]:
        return self._refined(list(columns), self._scatter(*columns))

    def to_rows(self, per_cell: Array) -> Array:
        return jnp.take_along_axis(per_cell, self.cell, -1, mode="clip")

    def _refined(self, columns: list[Array], totals: list[Array]) -> list[Array]:
        if columns[0].dtype != jnp.float32 or self.cell.shape[-1] <= SEQUENTIAL_ROWS:
            return totals
        # A long float32 sum drifts. Summing the rows less their average does not.
        averages = [ratio(total, self.count) for total in totals]
        rests = self._scatter(
            *(x - self.to_rows(a) for x, a in zip(columns, averages, strict=True))
        )
        return [total + rest for total, rest in zip(totals, rests, strict=True)]

    def _scatter(self, *columns: Array) -> list[Array]:
        if len(columns) == 1:
            return [self._add(columns[0])]
        if len(columns) > 2:
            return self._scatter(*columns[:2]) + self._scatter(*columns[2:])

        def paired(first: Array, second: Array) -> list[Array]:
            # A CPU pays per index, so two columns travel as one complex number.
            both = self._add(lax.complex(first, second))
            return [both.real, both.imag]

        return lax.platform_dependent(
            *columns, cpu=paired, default=lambda *pair: [self._add(x) for x in pair]
        )

    def _add(self, column: Array) -> Array:
        leading = tuple(range(column.ndim - 1))
        numbers = lax.ScatterDimensionNumbers(
            (), (len(leading),), (len(leading),), leading, leading
        )
        zeros = jnp.zeros((*column.shape[:-1], self.num_cells + 1), column.dtype)
        sums = lax.scatter_add(
            zeros, self.cell[..., None], column, numbers, mode="promise_in_bounds"
        )
        return sums[..., :-1]


class SharedDesign:
    """One design for all panels. Rows are [n, panels] and cells [J, panels] here.

    With the panels last, each step of the scatter adds a whole vector of them. Rows that are left
    out hold zero and are given zero, so sums need no mask.
    """

    def __init__(self, group: Array, kept: Array, num_cells: int) -> None:
        self.cell = jnp.clip(group, 0, num_cells - 1)
        self.kept = kept
        self.num_cells = num_cells

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        count, total = self.sums(self.kept.astype(column.dtype), column)
        return count, total

    def sums(self, *columns: Array) -> list[Array]:
        zeros = jnp.zeros((self.num_cells, columns[0].shape[1]), columns[0].dtype)
        return [zeros.at[self.cell].add(column, mode="promise_in_bounds") for column in columns]

    def to_rows(self, per_cell: Array) -> Array:
        return jnp.where(self.kept, per_cell.at[self.cell].get(mode="promise_in_bounds"), 0)


class CompleteDesign(SharedDesign):
    """A shared design with finite outcomes and no id too high: no masks, and one count for all.

    Rows that are left out go to a spare last cell, which the results include.
    """

    def __init__(self, group: Array, num_cells: int) -> None:
        self.cell = jnp.where(group < 0, num_cells, group)
        self.num_cells = num_cells + 1

    def count_and_sum(self, column: Array) -> tuple[Array, Array]:
        count, total = self.sums(jnp.ones_like(column[:, :1]))[0], self.sums(column)[0]
        return jnp.broadcast_to(count, total.shape), total

    def to_rows(self, per_cell: Array) -> Array:
        return per_cell.at[self.cell].get(mode="promise_in_bounds")
