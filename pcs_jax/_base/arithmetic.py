"""Sums over cells and guarded division. Cells lie on the first axis here."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# XLA cannot vectorise a reduction over a short axis, but it can vectorise a sum of its slices.
UNROLL_LIMIT = 8


def total(x: Array) -> Array:
    """The sum over the first axis."""
    if len(x) > UNROLL_LIMIT:
        return x.sum(0)
    slices = (lax.index_in_dim(x, j, keepdims=False) for j in range(len(x)))
    return functools.reduce(operator.add, slices)


def any_of(mask: Array) -> Array:
    """Whether any entry on the first axis is true."""
    if len(mask) > UNROLL_LIMIT:
        return mask.any(0)
    return functools.reduce(operator.or_, mask)


def sum_of_others(x: Array) -> Array:
    """Σ_{j≠k} x_j for every k, accurate even where x_k dwarfs the rest."""
    if len(x) <= UNROLL_LIMIT:
        index = np.arange(len(x)).reshape((-1,) + (1,) * (x.ndim - 1))
        return functools.reduce(
            operator.add, (jnp.where(index == j, 0, x[j]) for j in range(len(x)))
        )
    size = jnp.abs(lax.stop_gradient(x))
    dominant = size > 0.75 * size.sum(0)
    rest = jnp.where(dominant, 0, x).sum(0)
    return jnp.where(dominant, rest, x.sum(0) - x)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or zero with a finite gradient where the denominator is zero."""
    nonzero = jnp.not_equal(denominator, 0)
    return jnp.where(nonzero, numerator, 0) / jnp.where(nonzero, denominator, 1)


def root(x: Array) -> Array:
    """The square root, with a finite gradient at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """A matrix product that a GPU may not round to TF32."""
    return jnp.matmul(left, right, precision="highest")
