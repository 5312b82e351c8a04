"""Model selection among all ways of merging cells."""

import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._arrays.routes import Route
from pcs_jax._protocol.method import Method, Smoother, tuned_kernels
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.search import run_search


class Mallows(Method):
    """Mallows' C_p over every partition of the cells (footnote 11), for J up to 9.

    The partition with the least RSS/σ̂² + 2·blocks is chosen, and each cell [..., J] takes its
    block's count-weighted mean. σ̂² is the pooled variance, or the average variance where no cell
    has two rows.
    """

    name: ClassVar[str] = "mallows"
    continuous: ClassVar[bool] = False
    max_cells: ClassVar[int] = 9
    _kernels: ClassVar[dict[str, str]] = tuned_kernels("mallows")

    def fit(self, problem: Problem) -> Smoother:
        count, size = problem.count, len(problem.count)
        # A map of its own, so that its large scratch space is bounded however it is batched.
        route = Route(size * len(_partitions(size)[2]), self._kernel("search"))
        arrays = problem.deviation, problem.variance, count
        block, _ = run_search(_best_partition, arrays, (size,), route)
        shares = jnp.where(block[:, None] == block, count[:, None], 0)

        def apply(mean: Array) -> Array:
            return mean + ratio(total(shares * (mean[:, None] - mean)), total(shares))

        return Smoother(apply)

    def _work(self, num_cells: int) -> int:
        return num_cells**2


def _best_partition(deviation: Array, variance: Array, count: Array) -> tuple[Array, Array]:
    """The block [J] of each cell, and that it was found."""
    dof = jnp.maximum(count - 1, 0)
    dof = jnp.where(total(dof) > 0, dof, count > 0)
    pooled = ratio(total(dof * count * variance), total(dof))
    members, blocks, block_of_cell = _partitions(len(count))
    rows = jnp.where(members, count[:, None], 0)
    centre = ratio(total(rows * deviation[:, None]), total(rows))
    cost = total(rows * (deviation[:, None] - centre) ** 2) + 2 * pooled * (total(rows) > 0)
    return jnp.asarray(block_of_cell, count.dtype)[jnp.argmin(total(cost[blocks]))], jnp.array(True)


@functools.cache
def _partitions(num_cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells of each subset [J, 2^J], each partition's subsets [J, B], its labels [B, J]."""
    labelings = [[0]]
    for _ in range(num_cells - 1):
        labelings = [[*labels, new] for labels in labelings for new in range(max(labels) + 2)]
    labels = np.array(labelings, np.int32)
    cells = np.arange(num_cells)
    blocks = (labels == cells[:, None, None]) @ (1 << cells)
    members = (np.arange(1 << num_cells) >> cells[:, None]) & 1 == 1
    return members, blocks.astype(np.int32), labels
