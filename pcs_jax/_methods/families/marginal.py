"""The means under one value of τ², in units that keep float32 in range."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import any_of, log_or_zero, quotient, total
from pcs_jax._protocol.basis import Basis
from pcs_jax._protocol.projection import Projection


class Means(NamedTuple):
    """One problem, in a ``unit`` of variance in which τ² = offset + t."""

    deviation: Array
    own: Array  # v_j, and zero in a cell that is empty or known exactly
    variance: Array  # v_j + offset, of which the least is 1
    observed: Array  # 1 or 0
    basis: Basis | None
    unit: Array
    offset: Array

    @property
    def rank(self) -> Array:
        return jnp.ones_like(self.unit) if self.basis is None else total(1 - self.basis.unused)


def standardize(
    deviation: Array, variance: Array, count: Array, basis: Basis | None, *, searching: bool
) -> Means:
    """The means, with an offset only when ``searching`` for τ².

    The target fits its few most precise cells almost exactly. If they are far more precise than
    the rest, rounding hides the criterion's slope near τ² = 0, so the search starts just above.
    """
    observed, noisy = count > 0, variance > 0
    eps = float(jnp.finfo(variance.dtype).eps)
    floor = eps**0.7
    least, widest = jnp.where(noisy, variance, jnp.inf).min(), (deviation**2).max()
    least = lax.stop_gradient(jnp.where(any_of(noisy), least, jnp.where(widest > 0, widest, 1)))
    # An exactly known cell needs some variance for the likelihood to exist at τ² = 0.
    floored = jnp.where(noisy, variance, floor * least)
    least = jnp.where(any_of(observed & ~noisy), floor * least, least)
    offset = jnp.zeros_like(least)
    beyond = _beyond_the_least(jnp.where(observed, floored, jnp.inf), basis)
    beyond = jnp.where(beyond < jnp.inf, beyond, 0)
    if searching:
        offset = jnp.where(floor * beyond > least, floor * beyond, 0)
    elif basis is not None:
        # A factorisation loses the other cells if one is too much heavier.
        floored, least = jnp.maximum(floored, eps * beyond), jnp.maximum(least, eps * beyond)
    unit = least + offset
    return Means(
        deviation / jnp.sqrt(unit),
        variance / unit,
        jnp.where(observed, (floored + offset) / unit, 1),
        observed.astype(variance.dtype),
        basis,
        unit,
        offset / unit,
    )


def _beyond_the_least(variance: Array, basis: Basis | None) -> Array:
    """The least variance but for as many as the target's rank."""
    variance = lax.stop_gradient(variance)
    if basis is not None and not basis.is_narrow:
        return jnp.append(jnp.sort(variance), jnp.inf)[total(basis.unused == 0)]
    for unused in [0] if basis is None else basis.unused:
        is_least = (jnp.arange(len(variance)) == variance.argmin()) & (unused == 0)
        variance = jnp.where(is_least, jnp.inf, variance)
    return variance.min()


class Marginal:
    """The target's fit at one t. Unless the basis is wide, trailing axes may hold many problems."""

    def __init__(self, means: Means, t: Array) -> None:
        self.means, self.t, self.spread = means, t, means.variance + t
        # Weights of at most 1 stay in range when squared.
        self.scale = lax.stop_gradient(1 + t)
        self.weight = means.observed * quotient(self.scale, self.spread)
        self.project = Projection(self.weight, means.basis)

    @functools.cached_property
    def removed(self) -> Array:
        """B_j = v_j/(v_j + τ²)."""
        return quotient(self.means.own, self.spread)

    @property
    def kept(self) -> Array:
        """1 − B_j in a noisy cell, with the digits of both its value and its derivative."""
        value = lax.stop_gradient((self.means.offset + self.t) / self.spread)
        return value + (lax.stop_gradient(self.removed) - self.removed)

    @functools.cached_property
    def residual(self) -> Array:
        return self.means.deviation - self.project(self.means.deviation)

    def log_determinants(self) -> Array:
        """log det V + log det X′V⁻¹X, for X of ones or orthonormal."""
        own = total(self.means.observed * log_or_zero(self.spread))
        return own + self.project.log_determinant() - self.means.rank * jnp.log(self.scale)

    def wald(self) -> Array:
        """r′V⁻¹r, for the residuals r."""
        return self.project.inner(self.residual, self.residual) / self.scale
