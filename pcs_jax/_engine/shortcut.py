"""A faster route on one CPU for plain PCS on a large batch whose cells are ordinary or padding.

The rules for exact and invalid cells, and for padding whose mean is not finite, cost more on a CPU
than the arithmetic. So the sums are first taken in a way that any such cell turns to NaN, and only
if one does is the general route taken.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import UNROLL_LIMIT, total
from pcs_jax._arrays.batching import CACHE_ELEMENTS, vectorize, with_cpu_shortcut
from pcs_jax._cells.cells import Cells
from pcs_jax._engine.solution import Shrinkage
from pcs_jax._engine.task import Task
from pcs_jax._methods.pcs import PCS

# The rounding errors, in units of a deviation's last place, that one pass may add to an estimate.
_ROUNDING_ALLOWED = 64
# One pass adds the cells one after another, which drifts over longer rows.
_MOST_CELLS = 4096


class Sums(NamedTuple):
    """What PCS needs to know of each problem, each [..., 1]."""

    centre: Array  # m
    scale: Array  # c + Q


def direct_estimates(cells: Cells, strength: Array, sums: Sums) -> Shrinkage:
    """Eq. 3.7."""
    estimate = cells.mean - strength * (cells.mean - sums.centre) / sums.scale
    estimate = jnp.where(cells.count == 0, sums.centre, estimate)
    return Shrinkage(estimate, jnp.zeros(estimate.shape[:-1], jnp.int8))


def direct_weights(cells: Cells, strength: Array, sums: Sums) -> Array:
    """Eq. 3.6."""
    precision = _precision_or_nan(cells.variance, cells.count)
    deviation = jnp.where(cells.count == 0, 0, cells.mean - sums.centre)
    common = 1 / vectorize(total, [1])(precision)[..., None, None]
    paired = (deviation * (1 / sums.scale))[..., :, None] * deviation[..., None, :]
    return precision[..., None, :] * (common + paired)


def with_shortcut(
    general: Callable[[Task], Any], direct: Callable[[Cells, Array, Sums], Any], task: Task
) -> Any:
    """``general(task)``, by way of ``direct`` where that gives the same."""
    applies = (
        type(task.method) is PCS
        and task.method.strength.ndim == 0
        and all(option is None for option in (task.target, task.oracle, task.cells.covariance))
        and math.prod(task.cells.mean.shape) > 2 * CACHE_ELEMENTS
        and task.cells.mean.shape[-1] <= _MOST_CELLS
    )

    def speculate(task: Task) -> Any:
        cells, strength = task.cells, task.method.strength.astype(task.cells.mean.dtype)  # type: ignore[attr-defined]
        kernel = _two_passes if cells.mean.shape[-1] <= UNROLL_LIMIT else _one_pass
        sums = vectorize(kernel, [1, 1, 1, 0])(cells.mean, cells.variance, cells.count, strength)
        sound = (strength > 0) & jnp.isfinite(sums.scale.sum())
        if cells.status is not None:
            sound &= ~cells.status.any()
        columns = Sums(*(x[..., None] for x in sums))
        return lax.cond(sound, lambda: direct(cells, strength, columns), lambda: general(task))

    return with_cpu_shortcut(general, speculate)(task) if applies else general(task)


def _precision_or_nan(variance: Array, count: Array) -> Array:
    ordinary = (count > 0) & (variance > 0) & (variance < jnp.inf)
    return jnp.where(ordinary, count / variance, jnp.where(count == 0, count, jnp.nan))


def _two_passes(mean: Array, variance: Array, count: Array, strength: Array) -> Sums:
    # Stored on purpose: XLA keeps it in the buffer that the result takes later.
    precision = lax.optimization_barrier(_precision_or_nan(variance, count))
    centre = total(precision * mean) / total(precision)
    return Sums(centre, strength + total(precision * (mean - centre) ** 2))


def _one_pass(mean: Array, variance: Array, count: Array, strength: Array) -> Sums:
    """Sums about the first mean, which give NaN if that is too far off for them to be accurate."""
    origin = mean[0]
    precision, gap = _precision_or_nan(variance, count), mean - origin
    mass, linear, square = lax.reduce(
        (precision, precision * gap, precision * gap * gap),
        (jnp.zeros((), mean.dtype),) * 3,
        lambda left, right: tuple(map(jnp.add, left, right)),
        (0,),
    )
    offset = linear / mass
    scale = strength + (square - offset * linear)
    headroom = jnp.minimum(_ROUNDING_ALLOWED * scale / strength, 1e-3 / jnp.finfo(mean.dtype).eps)
    return Sums(origin + offset, jnp.where(square <= headroom * scale, scale, jnp.nan))
