"""Sums over cells and guarded division. Cells lie on the first axis here."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pcs_jax._arrays.settings import usual_promotion

# XLA cannot vectorise a reduction over a short last axis, but it can vectorise a sum of its slices.
UNROLL_LIMIT = 8


def total(x: Array) -> Array:
    """The sum over the first axis."""
    if x.ndim > 1 or len(x) > UNROLL_LIMIT:
        return x.sum(0)
    slices = (lax.index_in_dim(x, j, keepdims=False) for j in range(len(x)))
    return functools.reduce(operator.add, slices)


def any_of(mask: Array) -> Array:
    """Whether any entry on the first axis is true."""
    if len(mask) > UNROLL_LIMIT:
        return mask.any(0)
    return functools.reduce(operator.or_, mask)


def not_finite(x: Array) -> Array:
    """A mask that XLA cannot fold. For a shared constant, it would do so once for each problem."""
    return lax.optimization_barrier(~jnp.isfinite(x))


def largest(x: Array) -> Array:
    """The maximum over the first axis."""
    return x.max(0) if len(x) > UNROLL_LIMIT else functools.reduce(jnp.maximum, x)


def sum_of_others(x: Array, dominant: Array | None = None) -> Array:
    """Σ_{j≠k} x_j for every k. Subtracting a ``dominant`` x_k would lose the rest in rounding."""
    if dominant is None:
        dominant = dominant_entry(jnp.abs(x))
    return jnp.where(dominant, total(jnp.where(dominant, 0, x)), total(x) - x)


def dominant_entry(size: Array) -> Array:
    """A mask of the entry, if there is one, that far outweighs all the others."""
    size = lax.stop_gradient(size)
    return size > 0.75 * total(size)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or zero with a finite gradient where the denominator is zero."""
    nonzero = jnp.not_equal(denominator, 0)
    return quotient(jnp.where(nonzero, numerator, 0), jnp.where(nonzero, denominator, 1))


@jax.custom_jvp
def quotient(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """Division, whose usual derivative squares the denominator and so overflows in float32."""
    return jnp.divide(numerator, denominator)


@functools.partial(quotient.defjvp, symbolic_zeros=True)
@usual_promotion()
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result, (above, below) = quotient(*primals), tangents
    if _is_zero(below):
        return result, jnp.broadcast_to(above, result.shape) * quotient(1, primals[1])
    change = -result * below if _is_zero(above) else above - result * below
    return result, change * quotient(1, primals[1])


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


@jax.custom_jvp
def log_or_zero(x: Array) -> Array:
    """The logarithm where x > 0. As with ``quotient``, second derivatives stay in range."""
    return jnp.log(jnp.where(x > 0, x, 1))


log_or_zero.defjvps(lambda change, _, x: change * ratio(1, x))


def root(x: Array) -> Array:
    """The square root, with a finite gradient at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """A matrix product that a GPU may not round to TF32."""
    return jnp.matmul(left, right, precision="highest")
