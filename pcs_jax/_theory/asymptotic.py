"""Theorem 5.1 as a one-dimensional integral."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.mapping import map_problems
from pcs_jax._arrays.routes import Route
from pcs_jax._theory.local import cell_vectors, centre, screen_local

# The trapezoidal rule converges geometrically on an integrand this smooth in log t.
_STEP = 0.25
_LOG_NODES = np.arange(-36.0, 24.0, _STEP)


def asymptotic_risk(delta: Any, gamma: Any) -> Array:
    """The asymptotic risk [...] of plug-in PCS (Theorem 5.1), where OLS has risk J.

        J − ∫₀^∞ (2J − 7 + 5t) exp(−t − λt/(1 + 2t)) (1 + 2t)^(−(J−1)/2) dt

    Args:
        delta: [..., J], the local parameters δ = √n·μ.
        gamma: [..., J], the precisions γ_j = p_j/σ_j². Where they are not positive and finite,
            the risk is NaN.

    They enter through λ = Σ γ_j (δ_j − δ̄)², with δ̄ the γ-weighted mean.
    """
    delta, gamma = cell_vectors(delta=delta, gamma=gamma)
    return _integrate(*_noncentrality(delta, gamma), delta.shape[-1])


@jax.jit
def _noncentrality(delta: Array, gamma: Array) -> tuple[Array, Array]:
    def measure(delta: Array, gamma: Array) -> tuple[Array, Array]:
        delta, gamma, valid = screen_local(delta, gamma)
        return centre(delta, gamma)[1], valid

    return map_problems(measure, [delta, gamma], [1, 1], Route(delta.shape[-1]))


@jax.jit
def _integrate(noncentrality: Array, valid: Array, size: Array) -> Array:
    """J is traced, so that one compilation serves every J."""
    cells = size.astype(noncentrality.dtype)
    return jnp.where(valid, cells - _gain(_quadrature, noncentrality, cells), jnp.nan)


def _quadrature(noncentrality: Array, cells: Array) -> Array:
    # The integrand falls off near t = 1/(λ + J), so the nodes are laid around there.
    nodes = jnp.asarray(np.exp(_LOG_NODES), noncentrality.dtype)
    t = nodes / lax.stop_gradient(noncentrality + cells)
    exponent = -t - noncentrality * t / (1 + 2 * t) - (cells - 1) / 2 * jnp.log1p(2 * t)
    return _STEP * (t * (2 * cells - 7 + 5 * t) * jnp.exp(exponent)).sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gain(integral: Callable[..., Array], noncentrality: Array, cells: Array) -> Array:
    return map_problems(integral, [noncentrality, cells], [0, 0], Route(len(_LOG_NODES)))


@_gain.defjvp
def _gain_jvp(integral: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The slope is an integral of its own, so that no design's nodes are kept for a backward pass.
    return _gain(integral, *primals), _gain(jax.grad(integral), *primals) * tangents[0]
