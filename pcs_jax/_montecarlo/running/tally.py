"""From errors to sums: centred within a block on the device, and added in float64 on the host."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._arrays.batching import vectorize
from pcs_jax._arrays.status import has_answer
from pcs_jax._montecarlo.running.questions import Answers, Questions


class Tally(NamedTuple):
    """One block of replications. M is the methods, with OLS first, and G the grid."""

    counts: Array  # [3, M, G]: replications scored, failed, and with an empty cell
    loss_mean: Array  # [3, M, G]: OLS's loss, the method's excess over it, its unweighted loss
    loss_products: Array  # [4, M, G]: centred squares of those, and the product of the first two
    errors: Array  # [5, M, G, J]: count, mean, and centred sums of powers 2 to 4
    measures: dict[str, Array]  # [3, M, G, ...]: count, mean, centred sum of squares


def tally(answers: Answers, active: Array, questions: Questions) -> Tally:
    """Sum over the replications [R] that are ``active``.

    An empty cell is not scored, since OLS has no estimate there to be compared with.
    """
    status, observed, active = answers.status[:, :, 0], answers.observed[None], active[None, None]
    dtype = answers.error.dtype

    def count(mask: Array) -> Array:
        return jnp.broadcast_to(mask, status.shape).astype(dtype).sum(-1)

    scored = active & has_answer(status) & has_answer(status[:1])
    seen = scored[:, :, None] & observed
    error = jnp.where(seen, answers.error, 0)

    # Masked last: on a CPU, XLA can sum a bare product of two arrays many times more slowly.
    def product(left: Array, right: Array) -> Array:
        return jnp.where(seen, left * right, 0)

    has_empty = _over_cells((~observed).astype(dtype)) > 0
    counts = jnp.stack([count(scored), count(active & (status != 0)), count(active & has_empty)])

    if answers.loss is None:
        loss = _over_cells(product(answers.precision[None], answers.error**2))
    else:
        loss = answers.loss[:, :, 0]
    losses = jnp.stack(jnp.broadcast_arrays(loss[:1], loss - loss[:1], _over_cells(error**2)))
    losses = jnp.where(scored[None], losses, 0)
    loss_mean = ratio(losses.sum(-1), counts[:1])
    centred = jnp.where(scored[None], losses - loss_mean[..., None], 0)
    products = jnp.concatenate([(centred**2).sum(-1), (centred[:1] * centred[1:2]).sum(-1)])

    seen_count = seen.astype(dtype).sum(-1)
    bias = ratio(error.sum(-1), seen_count)
    spread = jnp.where(seen, error - bias[..., None], 0)
    square = spread * spread
    powers = [x.sum(-1) for x in (square, product(square, spread), square * square)]

    measures = {}
    if questions.contrast is not None:
        weight = questions.contrast[None, None, :, None]
        estimable = scored & (observed | (weight == 0)).all(2)
        missed_by = _over_cells(product(weight, answers.error))
        measures["contrast_risk"] = _moments(missed_by**2, estimable)
    if questions.level is not None:
        makers, shared = np.unique(questions.interval_makers, return_inverse=True)
        asked = jnp.stack([seen[maker] for maker in makers])
        # An interval that is missing does not cover, and has no length.
        found = _by_cell_and_average("coverage", answers.covered.astype(dtype), asked)
        present = asked & ~jnp.isnan(answers.length)
        found |= _by_cell_and_average("interval_length", answers.length, present)
        measures |= {name: moments[:, shared] for name, moments in found.items()}
    if questions.statistics:
        finite = scored[:, :, None] & jnp.isfinite(answers.statistics)
        measures["statistics"] = _moments(answers.statistics, finite)
    return Tally(counts, loss_mean, products, jnp.stack([seen_count, bias, *powers]), measures)


def _over_cells(x: Array) -> Array:
    # Given all three axes, vectorize would merge two, and so reshape the transposed array.
    return jax.vmap(vectorize(total, [1]))(x.swapaxes(2, 3))


def _moments(value: Array, counted: Array) -> Array:
    count = counted.astype(value.dtype).sum(-1)
    mean = ratio(jnp.where(counted, value, 0).sum(-1), count)
    return jnp.stack([count, mean, (jnp.where(counted, value - mean[..., None], 0) ** 2).sum(-1)])


def _by_cell_and_average(name: str, value: Array, counted: Array) -> dict[str, Array]:
    """A replication's cells are dependent, so their average needs a standard error of its own."""
    cells = _over_cells(counted.astype(value.dtype))
    average = ratio(_over_cells(jnp.where(counted, value, 0)), cells)
    return {name: _moments(value, counted), f"average_{name}": _moments(average, cells > 0)}


class Totals(NamedTuple):
    """Sums over replications, in float64. A checkpoint stores these."""

    counts: np.ndarray  # [3, M, G], as in Tally
    loss_sums: np.ndarray  # [3, M, G]
    loss_products: np.ndarray  # [4, M, G]
    error_powers: np.ndarray  # [5, M, G, J]: sums of powers 0 to 4
    measures: dict[str, np.ndarray]  # as in Tally

    @classmethod
    def zero(cls, questions: Questions, shape: tuple[int, ...]) -> "Totals":
        """The totals of no replications, for a design of ``shape`` [..., J]."""
        overall = (len(questions.contenders), math.prod(shape[:-1]))
        by_cell = (*overall, shape[-1])
        measures = {}
        if questions.contrast is not None:
            measures["contrast_risk"] = np.zeros((3, *overall))
        if questions.level is not None:
            for name in ("coverage", "interval_length"):
                measures[name] = np.zeros((3, *by_cell))
                measures[f"average_{name}"] = np.zeros((3, *overall))
        if questions.statistics:
            entries = sum(statistic.size for statistic in questions.statistics)
            measures["statistics"] = np.zeros((3, *overall, entries))
        return cls(
            counts=np.zeros((3, *overall)),
            loss_sums=np.zeros((3, *overall)),
            loss_products=np.zeros((4, *overall)),
            error_powers=np.zeros((5, *by_cell)),
            measures=measures,
        )

    def add(self, blocks: Tally) -> "Totals":
        """These totals with a stack of blocks added."""
        stack = jax.tree.map(lambda x: np.asarray(x, np.float64).swapaxes(0, 1), blocks)
        mean = stack.loss_mean
        sums = stack.counts[0] * mean
        products = stack.loss_products + np.concatenate([sums * mean, sums[:1] * mean[1:2]])
        n, m, c2, c3, c4 = stack.errors
        powers = [
            n,
            n * m,
            c2 + m * m * n,
            c3 + m * (3 * c2 + m * m * n),
            c4 + m * (4 * c3 + m * (6 * c2 + m * m * n)),
        ]
        return Totals(
            counts=self.counts + stack.counts.sum(1),
            loss_sums=self.loss_sums + sums.sum(1),
            loss_products=self.loss_products + products.sum(1),
            error_powers=self.error_powers + np.stack([x.sum(0) for x in powers]),
            measures={name: _pool(x, stack.measures[name]) for name, x in self.measures.items()},
        )


def unpack(rows: np.ndarray, like: Totals) -> Tally:
    """A stack of tallies, from a row for each that holds its arrays end to end."""
    arrays, structure = jax.tree.flatten(Tally._make(like))
    parts = np.split(rows, np.cumsum([x.size for x in arrays])[:-1], 1)
    return jax.tree.unflatten(
        structure, [part.reshape(-1, *x.shape) for part, x in zip(parts, arrays, strict=True)]
    )


def _pool(so_far: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    count, mean, squares = np.concatenate([so_far[:, None], blocks], 1)
    overall = (count * mean).sum(0) / np.maximum(count.sum(0), 1)
    return np.stack([count.sum(0), overall, (squares + count * (mean - overall) ** 2).sum(0)])
