"""A faster route on one CPU for large batches in which every cell is ordinary.

Masking empty, exact and invalid cells stops XLA from fusing the sums over cells. So the sums are
first taken unmasked, in a way that any such cell turns to NaN, and only then is the general route
taken.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._base.arithmetic import total
from pcs_jax._base.batching import CACHE_ELEMENTS, batch_shape, vectorize, with_cpu_shortcut
from pcs_jax._base.status import first_failure, has_answer
from pcs_jax._engine.solution import Shrinkage
from pcs_jax._engine.task import Task, flatten
from pcs_jax._protocol.problem import Problem
from pcs_jax._protocol.projection import Projection


def with_shortcut(general: Callable[[Task], Shrinkage], task: Task) -> Shrinkage:
    """``general(task)``, by the faster route where that applies."""
    arrays, ranks, _ = flatten(task)
    cells = task.cells
    applies = (
        vars(type(task.method)).get("_elementwise", False)
        and all(option is None for option in (task.target, task.oracle, cells.covariance))
        and batch_shape(arrays, ranks) == cells.mean.shape[:-1]
        and math.prod(cells.mean.shape) > 2 * CACHE_ELEMENTS
    )
    if not applies:
        return general(task)

    def speculate(task: Task) -> Shrinkage:
        arrays, ranks, rebuild = flatten(task)
        cells = task.cells
        centre, wald = vectorize(_unmasked_fit, [1, 1, 1])(cells.mean, cells.variance, cells.count)
        finish = vectorize(lambda m, q, *rest: _finish(m, q, rebuild(*rest)), [0, 0, *ranks])
        return lax.cond(
            jnp.isfinite(wald.sum()), lambda: finish(centre, wald, *arrays), lambda: general(task)
        )

    return with_cpu_shortcut(general, speculate)(task)


def _unmasked_fit(mean: Array, variance: Array, count: Array) -> tuple[Array, Array]:
    precision = count / variance
    centre = total(precision * mean) / total(precision)
    # Behind the barrier XLA recomputes the precisions, which is cheaper than storing them.
    mean, variance, count, centre = lax.optimization_barrier((mean, variance, count, centre))
    # Zero if the count and variance are positive and finite, and NaN otherwise.
    alarm = 0 * variance / jnp.maximum(jnp.minimum(count, variance), 0)
    deviation = mean - centre
    return centre, total(count / variance * deviation * deviation + alarm)


def _finish(centre: Array, wald: Array, task: Task) -> Shrinkage:
    mean, variance, count = task.cells.mean, task.cells.variance, task.cells.count
    precision, observed = count / variance, jnp.ones(mean.shape, bool)
    project = Projection(precision)
    smoother = task.method.fit(
        Problem(mean, variance / count, precision, count, observed, project, mean - centre, wald)
    )
    status = first_failure(task.cells.status, smoother.status)
    assert smoother.estimate is not None
    return Shrinkage(jnp.where(has_answer(status), smoother.estimate, jnp.nan), status)
