"""Solving H x = b for a Hessian H known through its products. Vectors are [P, *lanes]."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio, total

DENSE_LIMIT = 16
_MAX_CONJUGATE_STEPS = 300


class Curvature(NamedTuple):
    """A Hessian, by its products with vectors, and a positive diagonal that is near to it."""

    product: Callable[[Array], Array]
    diagonal: Array


def solve_curvature(
    product: Callable[[Array], Array],
    rhs: Array,
    free: Array,
    tolerance: float,
    diagonal: Array | None = None,
) -> Array:
    """The solution on the ``free`` coordinates, and zero on the others.

    Where H is not positive definite the result still has a positive product with ``rhs``, so it
    serves as a direction of descent. ``tolerance`` is the relative residual at which iteration
    stops, and ``diagonal`` its preconditioner; small systems are solved directly.
    """

    def restricted(x: Array) -> Array:
        return jnp.where(free, product(jnp.where(free, x, 0)), x)

    rhs = jnp.where(free, rhs, 0)
    if len(rhs) == 1:
        return rhs / _positive(restricted(jnp.ones_like(rhs)))
    if len(rhs) <= DENSE_LIMIT:
        return _eliminate(restricted, rhs)
    scale = jnp.ones_like(rhs) if diagonal is None else 1 / _positive(diagonal)
    return _conjugate_gradients(restricted, rhs, tolerance, scale)


def _eliminate(product: Callable[[Array], Array], rhs: Array) -> Array:
    """Gauss–Jordan elimination in which a pivot that is not positive is made so."""
    size = len(rhs)
    lanes = (1,) * (rhs.ndim - 1)
    basis = jnp.eye(size, dtype=rhs.dtype).reshape((size, size, *lanes))
    matrix = jax.vmap(lambda e: product(jnp.broadcast_to(e, rhs.shape)))(basis)

    def clear_column(j: Array, system: Array) -> Array:
        row = system[j] / _positive(system[j, j])
        is_pivot = jnp.arange(size).reshape((size, 1, *lanes)) == j
        return jnp.where(is_pivot, row, system - system[:, j][:, None] * row)

    return lax.fori_loop(0, size, clear_column, jnp.concatenate([matrix, rhs[:, None]], 1))[:, -1]


def _positive(pivot: Array) -> Array:
    return jnp.maximum(jnp.abs(pivot), jnp.finfo(pivot.dtype).eps ** 2)


def _conjugate_gradients(
    product: Callable[[Array], Array], rhs: Array, tolerance: float, scale: Array
) -> Array:
    """Stops in each lane at the first direction of negative curvature, after a step along it."""
    initial = total(scale * rhs * rhs)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, norm, running, count = state
        image = product(direction)
        curvature = total(direction * image)
        length = jnp.where(running, ratio(norm, jnp.abs(curvature)), 0)
        residual = residual - length * image
        new_norm = total(scale * residual * residual)
        running &= (curvature > 0) & (new_norm > tolerance**2 * initial)
        following = jnp.where(running, scale * residual + ratio(new_norm, norm) * direction, 0)
        return x + length * direction, residual, following, new_norm, running, count + 1

    start: tuple[Array, ...] = (
        jnp.zeros_like(rhs),
        rhs,
        scale * rhs,
        initial,
        initial > 0,
        jnp.int32(0),
    )
    return lax.while_loop(lambda s: s[4].any() & (s[5] < _MAX_CONJUGATE_STEPS), step, start)[0]
