"""From errors to sums: centred within a block on the device, and added in float64 on the host."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._arrays.batching import vectorize
from pcs_jax._arrays.status import has_answer


class Tally(NamedTuple):
    """One block of replications. M is the methods, with OLS first, and G the grid."""

    counts: Array  # [3, M, G]: replications scored, failed, and with an empty cell
    loss_mean: Array  # [3, M, G]: OLS's loss, the method's excess over it, its unweighted loss
    loss_products: Array  # [4, M, G]: centred squares of those, and the product of the first two
    errors: Array  # [5, M, G, J]: count, mean, and centred sums of powers 2 to 4


def tally(error: Array, status: Array, observed: Array, active: Array, precision: Array) -> Tally:
    """Sum over the last axis of error [M, G, J, R], status [M, G, R] and observed [J, R].

    ``active`` [R] masks replications past the last, and ``precision`` [G, J] weights the loss.
    An empty cell is not scored, since OLS has no estimate there to be compared with.
    """

    def count(mask: Array) -> Array:
        return jnp.broadcast_to(mask, status.shape).astype(error.dtype).sum(-1)

    def over_cells(x: Array) -> Array:
        return vectorize(total, [1])(x.swapaxes(2, 3))

    scored = active & has_answer(status) & has_answer(status[0])
    seen = scored[:, :, None] & observed
    error = jnp.where(seen, error, 0)
    counts = jnp.stack(
        [count(scored), count(active & (status != 0)), count(active & ~observed.all(0))]
    )

    loss = over_cells(precision[..., None] * error**2)
    losses = jnp.where(
        scored, jnp.stack([0 * loss + loss[0], loss - loss[0], over_cells(error**2)]), 0
    )
    loss_mean = ratio(losses.sum(-1), counts[0])
    centred = jnp.where(scored, losses - loss_mean[..., None], 0)
    products = jnp.concatenate([(centred**2).sum(-1), (centred[:1] * centred[1:2]).sum(-1)])

    seen_count = seen.astype(error.dtype).sum(-1)
    bias = ratio(error.sum(-1), seen_count)
    spread = jnp.where(seen, error - bias[..., None], 0)
    square = spread * spread
    powers = [x.sum(-1) for x in (square, square * spread, square * square)]
    return Tally(counts, loss_mean, products, jnp.stack([seen_count, bias, *powers]))


class Totals(NamedTuple):
    """Sums over replications, in float64. A checkpoint stores these."""

    counts: np.ndarray  # [3, M, G], as in Tally
    loss_sums: np.ndarray  # [3, M, G]
    loss_products: np.ndarray  # [4, M, G]
    error_powers: np.ndarray  # [5, M, G, J]: sums of powers 0 to 4

    @classmethod
    def zero(cls, methods: int, grid: int, cells: int) -> "Totals":
        shapes = [(k, methods, grid) for k in (3, 3, 4)] + [(5, methods, grid, cells)]
        return cls(*map(np.zeros, shapes))

    def add(self, blocks: Tally) -> "Totals":
        """These totals with a stack of blocks added."""
        counts, mean, products, errors = (np.asarray(x, np.float64).swapaxes(0, 1) for x in blocks)
        sums = counts[0] * mean
        products = products + np.concatenate([sums * mean, sums[:1] * mean[1:2]])
        n, m, c2, c3, c4 = errors
        powers = [
            n,
            n * m,
            c2 + m * m * n,
            c3 + m * (3 * c2 + m * m * n),
            c4 + m * (4 * c3 + m * (6 * c2 + m * m * n)),
        ]
        added = (counts, sums, products, np.stack(powers))
        return Totals(*(old + new.sum(1) for old, new in zip(self, added, strict=True)))
