"""Generalised least squares fits of the target, for one problem."""

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import log_or_zero, matmul, ratio, root, total
from pcs_jax._arrays.linalg import inverse_qr
from pcs_jax._protocol.basis import Basis


class Projection:
    """The fit of the target under given precisions [J], and a correlation if there is one.

    ``basis`` is None for a common mean, and ``whitener`` is the inverse Cholesky factor of the
    correlation. ``mass`` is the precisions' sum, if that is at hand.
    Unless the basis is wide, trailing axes of the arguments may hold many problems.
    """

    def __init__(
        self,
        precision: Array,
        basis: Basis | None = None,
        whitener: Array | None = None,
        *,
        mass: Array | None = None,
    ) -> None:
        if basis is None and whitener is not None:
            basis = Basis(jnp.ones_like(precision)[:, None], jnp.zeros(1, precision.dtype))
        self.precision, self.basis, self.whitener = precision, basis, whitener
        self._fit: _CommonMean | _GramSchmidt | _Householder
        if basis is None:
            self.mass = total(precision) if mass is None else mass
            self._fit = _CommonMean(precision, self.mass)
        else:
            self._fit = (_GramSchmidt if basis.is_narrow else _Householder)(self, basis)

    def __call__(self, x: Array) -> Array:
        """The fitted values [J] of ``x`` [J], empty cells included."""
        return self._fit.fitted(x)

    def whiten(self, x: Array) -> Array:
        """V^(−1/2) x, for the covariance V of the means and x of shape [J] or [J, p]."""
        scaled = (root(self.precision) * x.T).T
        return scaled if self.whitener is None else matmul(self.whitener, scaled)

    def weigh(self, x: Array) -> Array:
        """V⁻¹x."""
        if self.whitener is None:
            return self.precision * x
        return root(self.precision) * matmul(self.whiten(x), self.whitener)

    def inner(self, left: Array, right: Array) -> Array:
        """left′V⁻¹right."""
        if self.whitener is None:
            return total(self.precision * left * right)
        return total(self.whiten(left) * self.whiten(right))

    def explained(self, x: Array) -> Array:
        """x̂′V⁻¹x̂, for the fit x̂ of ``x``."""
        return self._fit.explained(x)

    def leverage(self) -> Array:
        """The diagonal [J] of the hat matrix. With a correlation, only its sum has a meaning."""
        return self._fit.leverage()

    def log_determinant(self) -> Array:
        """log det X′V⁻¹X, up to a constant."""
        return self._fit.log_determinant()


class _CommonMean:
    def __init__(self, precision: Array, mass: Array) -> None:
        self.precision, self.mass = precision, mass

    def fitted(self, x: Array) -> Array:
        weighted = self.precision * x
        return jnp.broadcast_to(ratio(total(weighted), self.mass), weighted.shape)

    def explained(self, x: Array) -> Array:
        return ratio(total(self.precision * x) ** 2, self.mass)

    def leverage(self) -> Array:
        return ratio(self.precision, self.mass)

    def log_determinant(self) -> Array:
        return log_or_zero(self.mass)


class _GramSchmidt:
    """A few columns, made orthogonal under V⁻¹ by the modified Gram–Schmidt process."""

    def __init__(self, project: Projection, basis: Basis) -> None:
        # Each column z, with V⁻¹z/z′V⁻¹z, which measures a vector's coefficient on it, and z′V⁻¹z.
        self.columns: list[tuple[Array, Array, Array]] = []
        for k in range(len(basis.unused)):
            column = self._split(basis.columns[:, k])[1]
            weighed = project.weigh(column)
            norm = total(weighed * column)
            self.columns.append((column, ratio(weighed, norm), norm))

    def _split(self, x: Array) -> tuple[list[Array], Array]:
        """The coefficients of ``x``, and its residual."""
        coefficients = []
        for column, measure, _ in self.columns:
            coefficients.append(total(measure * x))
            x = x - coefficients[-1] * column
        return coefficients, x

    def fitted(self, x: Array) -> Array:
        pairs = zip(self._split(x)[0], self.columns, strict=True)
        return jnp.asarray(sum(coefficient * column for coefficient, (column, _, _) in pairs))

    def explained(self, x: Array) -> Array:
        pairs = zip(self._split(x)[0], self.columns, strict=True)
        return jnp.asarray(sum(coefficient**2 * norm for coefficient, (_, _, norm) in pairs))

    def leverage(self) -> Array:
        return jnp.asarray(sum(column * measure for column, measure, _ in self.columns))

    def log_determinant(self) -> Array:
        return jnp.asarray(sum(log_or_zero(norm) for _, _, norm in self.columns))


class _Householder:
    """Many columns, by the library's QR factorisation."""

    def __init__(self, project: Projection, basis: Basis) -> None:
        self.whiten, self.columns = project.whiten, basis.columns
        # Extra rows keep the matrix of full rank, and so keep its factors differentiable.
        padding = jnp.diag(jnp.where(project.precision.max() > 0, basis.unused, 1))
        q, self.inverse = inverse_qr(jnp.concatenate([self.whiten(basis.columns), padding]))
        self.q = q[: len(basis.columns)]

    def fitted(self, x: Array) -> Array:
        return matmul(self.columns, matmul(self.inverse, matmul(self.whiten(x), self.q)))

    def explained(self, x: Array) -> Array:
        return jnp.square(matmul(self.whiten(x), self.q)).sum()

    def leverage(self) -> Array:
        return jnp.square(self.q).sum(1)

    def log_determinant(self) -> Array:
        return -2 * jnp.log(jnp.abs(jnp.diagonal(self.inverse))).sum()
