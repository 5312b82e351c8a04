"""Solving H x = b for a Hessian H known through its products. Vectors are [P, *lanes]."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio, total

DENSE_LIMIT = 16
_UNROLL_LIMIT = 8
_MAX_CONJUGATE_STEPS = 300


class Curvature(NamedTuple):
    """A Hessian: its products with vectors, a positive diagonal near to it, and all its entries."""

    product: Callable[[Array], Array]
    diagonal: Array
    matrix: Callable[[], Array]

    def solve(self, rhs: Array, free: Array, shift: Array, tolerance: float) -> Array:
        """As ``solve_curvature``, with ``shift`` added to the diagonal."""
        rhs = jnp.where(free, rhs, 0)
        if len(rhs) <= DENSE_LIMIT:
            identity = identity_for(rhs)
            shifted = self.matrix() + shift[None, None] * identity
            return _eliminate(jnp.where(free[:, None] & free[None], shifted, identity), rhs)
        product = _restricted(lambda x: self.product(x) + shift[None] * x, free)
        scale = 1 / _positive(self.diagonal + shift[None])
        return _conjugate_gradients(product, rhs, tolerance, scale)


def solve_curvature(
    product: Callable[[Array], Array], rhs: Array, free: Array, tolerance: float
) -> Array:
    """The solution on the ``free`` coordinates, and zero on the others.

    Where H is not positive definite the result still has a positive product with ``rhs``, so it
    serves as a direction of descent. ``tolerance`` is the relative residual at which iteration
    stops; small systems are solved directly.
    """
    product, rhs = _restricted(product, free), jnp.where(free, rhs, 0)
    if len(rhs) == 1:
        return rhs / _positive(product(jnp.ones_like(rhs)))
    if len(rhs) <= DENSE_LIMIT:
        matrix = jax.vmap(lambda e: product(jnp.broadcast_to(e, rhs.shape)))(identity_for(rhs))
        return _eliminate(matrix, rhs)
    return _conjugate_gradients(product, rhs, tolerance, jnp.ones_like(rhs))


def _restricted(product: Callable[[Array], Array], free: Array) -> Callable[[Array], Array]:
    return lambda x: jnp.where(free, product(jnp.where(free, x, 0)), x)


def identity_for(like: Array) -> Array:
    """The identity matrix for vectors [P, *lanes], which broadcasts over their lanes."""
    return jnp.eye(len(like), dtype=like.dtype).reshape((len(like),) * 2 + (1,) * (like.ndim - 1))


def _eliminate(matrix: Array, rhs: Array) -> Array:
    """Gauss–Jordan elimination in which a pivot that is not positive is made so."""
    size, lanes = len(rhs), (1,) * (rhs.ndim - 1)

    def clear(j: int | Array, column: Array, rest: Array) -> Array:
        row = (rest[j] / _positive(column[j])[None])[None]
        is_pivot = jnp.arange(size).reshape((size, 1, *lanes)) == j
        return jnp.where(is_pivot, row, rest - column[:, None] * row)

    system = jnp.concatenate([matrix, rhs[:, None]], 1)
    if size > _UNROLL_LIMIT:
        return lax.fori_loop(0, size, lambda j, x: clear(j, x[:, j], x), system)[:, -1]
    # Unrolled, each step can drop the column that it clears, and a GPU fuses the steps.
    for j in range(size):
        system = clear(j, system[:, 0], system[:, 1:])
    return system[:, 0]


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
