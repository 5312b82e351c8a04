"""A positive definite matrix and its Cholesky factor, with cheap derivatives.

The derivative of a factor costs three matrix products. Those of a solution and of a determinant
need none, so they are written out. The factor's own is used only from the second order on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import matmul
from pcs_jax._arrays.linalg import inverse_cholesky, triangle_gram


class Factorised(NamedTuple):
    """A [n, n], and the lower triangular M with M′M = A⁻¹."""

    matrix: Array
    whiten: Array


def factorise(matrix: Array) -> Factorised:
    """The matrix with its factor, which holds NaN unless it is positive definite."""
    return Factorised(matrix, inverse_cholesky(matrix))


def _solve(a: Factorised, right: Array) -> Array:
    return matmul(a.whiten.T, matmul(a.whiten, right))


@jax.custom_jvp
def solve(a: Factorised, right: Array) -> Array:
    """A⁻¹·right."""
    return _solve(a, right)


@solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = _solve(*primals)
    return found, _solve(primals[0], tangents[1] - matmul(tangents[0].matrix, found))


@jax.custom_jvp
def inverse(a: Factorised) -> Array:
    """A⁻¹."""
    return triangle_gram(a.whiten)


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = triangle_gram(primals[0].whiten)
    return found, -matmul(matmul(found, tangents[0].matrix), found)


@jax.custom_jvp
def log_determinant(a: Factorised) -> Array:
    """log det A."""
    return -2 * jnp.log(jnp.diagonal(a.whiten)).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return log_determinant(*primals), (inverse(*primals) * tangents[0].matrix).sum()
