"""Generalised least squares fits of the target, for one problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from pcs_jax._arrays.arithmetic import matmul, ratio, root, total


class Basis(NamedTuple):
    """The column space of a target. Columns past its rank are zero."""

    columns: Array  # [J, p]
    unused: Array  # [p], 1 for each zero column


def column_basis(target: Array, observed: Array) -> Basis:
    """A basis of ``target`` that is orthonormal over the observed cells."""
    seen = lax.stop_gradient(jnp.where(observed[:, None], target, 0))
    unit = ratio(1, jnp.abs(seen).max(0))
    _, singular, directions = jnp.linalg.svd(seen * unit, full_matrices=False)
    noise = jnp.finfo(target.dtype).eps * (8 * jnp.sqrt(observed.sum()) + target.shape[1])
    used = singular > noise.astype(target.dtype) * singular[0]
    change = unit[:, None] * directions.T * ratio(1, jnp.where(used, singular, 0))
    return Basis(matmul(target, change), (~used).astype(target.dtype))


@jax.custom_jvp
def _qr(x: Array) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(x)
    return q, r


@_qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # JAX's own rule lets a GPU round its products to TF32.
    q, r = _qr(*primals)
    scaled = solve_triangular(r, tangents[0].T, trans="T").T
    within = matmul(q.T, scaled)
    upper = jnp.triu(within) + jnp.tril(within, -1).T
    return (q, r), (scaled - matmul(q, upper), matmul(upper, r))


class Projection:
    """The fit of the target under given precisions [J], and a correlation if there is one.

    ``basis`` is None for a common mean, and ``cholesky`` is the factor of the correlation.
    """

    def __init__(
        self, precision: Array, basis: Basis | None = None, cholesky: Array | None = None
    ) -> None:
        if basis is None and cholesky is not None:
            basis = Basis(jnp.ones_like(precision)[:, None], jnp.zeros(1, precision.dtype))
        self.precision, self.basis, self.cholesky = precision, basis, cholesky
        if basis is None:
            self.mass = total(precision)
        else:
            # Extra rows keep the matrix of full rank, and so keep its factors differentiable.
            padding = jnp.diag(jnp.where(precision.max() > 0, basis.unused, 1))
            q, self.r = _qr(jnp.concatenate([self._whiten(basis.columns), padding]))
            self.q = q[: len(precision)]

    def _whiten(self, x: Array) -> Array:
        scaled = (root(self.precision) * x.T).T
        if self.cholesky is None:
            return scaled
        return solve_triangular(self.cholesky, scaled, lower=True)

    def __call__(self, x: Array) -> Array:
        """The fitted values [J] of ``x`` [J], empty cells included."""
        if self.basis is None:
            weighted = self.precision * x
            return jnp.broadcast_to(ratio(total(weighted), self.mass), weighted.shape)
        coefficients = solve_triangular(self.r, matmul(self._whiten(x), self.q))
        return matmul(self.basis.columns, coefficients)

    def inner(self, left: Array, right: Array) -> Array:
        """left′V⁻¹right, for the covariance V of the means."""
        if self.cholesky is None:
            return total(self.precision * left * right)
        return total(self._whiten(left) * self._whiten(right))

    def explained(self, x: Array) -> Array:
        """x̂′V⁻¹x̂, for the fit x̂ of ``x``."""
        if self.basis is None:
            return ratio(total(self.precision * x) ** 2, self.mass)
        return jnp.square(matmul(self._whiten(x), self.q)).sum()

    def leverage(self) -> Array:
        """The diagonal [J] of the hat matrix, after whitening."""
        if self.basis is None:
            return ratio(self.precision, self.mass)
        return jnp.square(self.q).sum(1)

    def log_determinant(self) -> Array:
        """log det X′V⁻¹X, up to a constant."""
        if self.basis is None:
            return jnp.log(jnp.where(self.mass > 0, self.mass, 1))
        return 2 * jnp.log(jnp.abs(jnp.diagonal(self.r))).sum()
