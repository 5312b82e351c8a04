"""The column space of a target, whatever its scale and rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import matmul, ratio, total
from pcs_jax._arrays.linalg import PLAIN_LIMIT, singular_directions


class Basis(NamedTuple):
    """The column space of a target. Columns beyond its rank are zero."""

    columns: Array  # [J, p]
    unused: Array  # [p], 1 for each zero column

    @property
    def is_narrow(self) -> bool:
        """Whether plain arithmetic fits it, with no library call."""
        return len(self.unused) <= PLAIN_LIMIT


def column_basis(target: Array, observed: Array) -> Basis:
    """A basis of ``target`` that is orthonormal over the observed cells.

    Where they leave the coefficients open, it extends to the other cells by the shortest ones.
    """
    seen = lax.stop_gradient(jnp.where(observed[:, None], target, 0))
    unit = ratio(1, jnp.abs(seen).max(0))
    size = observed.astype(target.dtype).sum()
    noise = jnp.finfo(target.dtype).eps * (8 * jnp.sqrt(size) + target.shape[1])
    if target.shape[1] > PLAIN_LIMIT:
        singular, directions = singular_directions(seen * unit)
        used = singular > noise * singular[0]
        change = directions.T * ratio(1, jnp.where(used, singular, 0))
        columns = matmul(target, unit[:, None] * change)
    else:
        change, used = _gram_schmidt(seen * unit, noise)
        terms = (x[:, None] * row for x, row in zip(target.T, unit[:, None] * change, strict=True))
        columns = jnp.asarray(sum(terms))
    return Basis(columns, (~used).astype(target.dtype))


def _gram_schmidt(matrix: Array, noise: Array) -> tuple[Array, Array]:
    """The change [p, p] that makes the columns orthonormal, and which of them [p] are kept."""
    floor = noise**2 * (matrix**2).sum(0).max()
    kept: list[tuple[Array, Array]] = []
    idle: list[Array] = []
    used = []
    for column, recipe in zip(matrix.T, jnp.eye(matrix.shape[1], dtype=matrix.dtype), strict=True):
        for earlier, earlier_recipe in kept:
            share = total(earlier * column)
            column, recipe = column - share * earlier, recipe - share * earlier_recipe
        # The quotient of these two lengths tracks the least singular value, with no pivoting.
        square = total(column**2)
        used.append(square > floor * total(recipe**2))
        scale = ratio(1, jnp.sqrt(jnp.where(used[-1], square, 0)))
        kept.append((scale * column, scale * recipe))
        null = _without(jnp.where(used[-1], 0, recipe), idle)
        idle.append(ratio(null, jnp.sqrt(total(null**2))))
    return _without(jnp.stack([recipe for _, recipe in kept], 1), idle), jnp.stack(used)


def _without(vectors: Array, directions: list[Array]) -> Array:
    """``vectors`` [p, ...] less their parts along orthonormal ``directions`` [p]."""
    for direction in directions:
        along = lax.expand_dims(direction, range(1, vectors.ndim))
        vectors = vectors - along * total(along * vectors)
    return vectors
