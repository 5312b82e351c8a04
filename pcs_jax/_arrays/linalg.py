"""Factorisations of one matrix that are safe to batch, in values and in derivatives.

On a CPU, jaxlib spreads a batched LAPACK call over XLA's thread pool and waits for it from inside
that pool, so two such calls at once can hang for ever. Here small matrices take plain arithmetic,
LAPACK gets larger ones one at a time, and factors come inverted, so that solves and derivatives
are only products. Nothing else in the package may call JAX's linear algebra.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import matmul
from pcs_jax._arrays.mapping import map_problems
from pcs_jax._arrays.routes import Route

# The most columns that are factorised without a library.
PLAIN_LIMIT = 8


def _by_library(factorise: Callable[[Array], Any], matrix: Array, kernel: str | None = None) -> Any:
    return map_problems(factorise, [matrix], [2], Route(matrix.size, kernel, alone=True))


def _invert_triangle(triangle: Array, lower: bool) -> Array:
    identity = jnp.eye(len(triangle), dtype=triangle.dtype)
    return lax.linalg.triangular_solve(triangle, identity, left_side=True, lower=lower)


@jax.custom_jvp
def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular M [n, n] with M′M = A⁻¹. It holds NaN unless A is positive definite.

    M whitens, and log det A = −2 Σ log M_kk.
    """
    if len(matrix) > PLAIN_LIMIT:
        return _by_library(
            lambda a: _invert_triangle(lax.linalg.cholesky(a), True),
            matrix,
            "linalg.inverse_cholesky",
        )
    # Elimination turns [A, I] into [L′, L⁻¹], a row at a time.
    size, rows = len(matrix), []
    rest = jnp.concatenate([(matrix + matrix.T) / 2, jnp.eye(size, dtype=matrix.dtype)], 1)
    for k in range(size):
        row = rest[0] / jnp.sqrt(jnp.where(rest[0, k] > 0, rest[0, k], jnp.nan))
        rest = rest[1:] - row[k + 1 : size, None] * row[None]
        rows.append(row[size:])
    return jnp.stack(rows)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_cholesky(*primals)
    whitened = matmul(matmul(inverse, (tangents[0] + tangents[0].T) / 2), inverse.T)
    return inverse, -matmul((jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2, inverse)


def triangle_gram(lower: Array) -> Array:
    """M′M for a lower triangular M [n, n]. XLA is slow at a batch of small products."""
    if len(lower) <= PLAIN_LIMIT:
        return matmul(lower.T, lower)
    route = Route(lower.size, "linalg.triangle_gram")
    return map_problems(lambda m: matmul(m.T, m), [lower], [2], route)


@jax.custom_jvp
def inverse_qr(matrix: Array) -> tuple[Array, Array]:
    """Q [m, n] and R⁻¹ [n, n] of a matrix of full column rank, by the library."""

    def factorise(a: Array) -> tuple[Array, Array]:
        q, r = lax.linalg.qr(a, full_matrices=False)
        return q, _invert_triangle(r, False)

    return _by_library(factorise, matrix)


@inverse_qr.defjvp
def _inverse_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    q, inverse = inverse_qr(*primals)
    scaled = matmul(tangents[0], inverse)
    within = matmul(q.T, scaled)
    upper = jnp.triu(within) + jnp.tril(within, -1).T
    return (q, inverse), (scaled - matmul(q, upper), -matmul(inverse, upper))


def singular_directions(matrix: Array) -> tuple[Array, Array]:
    """The singular values [k] and right singular vectors [k, n], by the library, as constants."""
    return _by_library(
        lambda a: lax.linalg.svd(a, full_matrices=False)[1:], lax.stop_gradient(matrix)
    )


def block_diagonal(blocks: list[Array]) -> Array:
    return jax.scipy.linalg.block_diag(*blocks)


def start_lapack() -> None:
    """Registers jaxlib's LAPACK calls, which otherwise waits for a program to be compiled."""
    jax.jit(lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
