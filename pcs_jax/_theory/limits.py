"""Proposition 3.1, Lemma 4.1 and Theorem 4.1."""

import functools
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import matmul, ratio
from pcs_jax._arrays.batching import with_few_axes
from pcs_jax._arrays.checks import common_shape, float_array, whole_number
from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._text.choices import one_of
from pcs_jax._theory.local import cell_vectors, centre, screen_local

System = Literal["close", "distant"]
Weights = Literal["fixed", "oracle", "plug_in"]


@usual_promotion()
def mse(weights: Any, mu: Any, gamma: Any, n: Any = 1) -> Array:
    """Each cell's mean squared error [..., J] under fixed weights (Proposition 3.1, eq. 3.4).

        (Σ_j ω_kj (μ_k − μ_j))² + Σ_j ω_kj²/(n γ_j)

    Args:
        weights: [..., J, J], with rows that sum to 1.
        mu: [..., J], the true means.
        gamma: [..., J], γ_j = p_j/σ_j².
        n: a scalar or [...], the sample size.
    """
    mu, gamma = cell_vectors(mu=mu, gamma=gamma)
    weights, n = float_array("weights", weights, mu.dtype), float_array("n", n, mu.dtype)
    if weights.shape[-2:] != mu.shape[-1:] * 2:
        raise ValueError(
            f"weights must be [..., J, J] with J = {mu.shape[-1]}, got {weights.shape}"
        )
    common_shape(weights=weights.shape[:-2], mu=mu.shape[:-1], gamma=gamma.shape[:-1], n=n.shape)
    return with_few_axes(_mse, [2, 1, 1, 0])(weights, mu, gamma, n)


def _mse(weights: Array, mu: Array, gamma: Array, n: Array) -> Array:
    mu, precision, valid = screen_local(mu, n[..., None] * gamma)
    bias = (weights * (mu[..., :, None] - mu[..., None, :])).sum(-1)
    variance = (weights**2 / precision[..., None, :]).sum(-1)
    return jnp.where(valid[..., None] & (n[..., None] > 0), bias**2 + variance, jnp.nan)


@usual_promotion()
def limit_weights(location: Any, gamma: Any, *, system: System = "close") -> Array:
    """The limit [..., J, J] of the oracle weights (Lemma 4.1).

    Args:
        location: [..., J], δ in a close system and μ in a distant one. The plug-in weights have
            the same limit in a distant system, and this one at δ + Z in a close system.
        gamma: [..., J], γ_j = p_j/σ_j².
        system: ``"close"`` or ``"distant"``. Equal means are not distant, and give NaN.
    """
    close = one_of("system", system, get_args(System)) == "close"
    limit = with_few_axes(functools.partial(_limit_weights, close), [1, 1])
    return limit(*cell_vectors(location=location, gamma=gamma))


def _limit_weights(close: bool, location: Array, gamma: Array) -> Array:
    location, gamma, valid = screen_local(location, gamma)
    deviation, spread = centre(location, gamma)
    if not close:
        valid &= location.max(-1) > location.min(-1)
    lent = ratio(gamma * deviation, (close + spread)[..., None])
    common = gamma / gamma.sum(-1, keepdims=True)
    weights = common[..., None, :] + deviation[..., :, None] * lent[..., None, :]
    return jnp.where(valid[..., None, None], weights, jnp.nan)


@usual_promotion()
def limit_draws(
    key: Array,
    location: Any,
    gamma: Any,
    draws: int,
    *,
    weights: Weights = "plug_in",
    system: System = "close",
) -> Array:
    """Draws [draws, ..., J] from the limit laws of Theorem 4.1.

    The law is that of √n(μ̂ − μ − B), where B is the theorem's bias term; plug-in weights in a
    close system have none.

    Args:
        key: a JAX random key.
        location: [..., J], δ in a close system and μ in a distant one.
        gamma: [..., J], γ_j = p_j/σ_j².
        draws: how many.
        weights: ``"fixed"``, ``"oracle"`` or ``"plug_in"``.
        system: ``"close"`` or ``"distant"``.
    """
    one_of("weights", weights, get_args(Weights))
    one_of("system", system, get_args(System))
    location, gamma, valid = screen_local(*cell_vectors(location=location, gamma=gamma))
    shape = (whole_number("draws", draws), *gamma.shape)

    def law(normal: Array, location: Array, gamma: Array) -> Array:
        noise = normal / jnp.sqrt(gamma)
        if weights == "oracle":
            return matmul(limit_weights(location, gamma, system=system), noise[..., None])[..., 0]
        if weights == "plug_in" and system == "close":
            deviation, wald = centre(location + noise, gamma)
            return noise - deviation / (1 + wald[..., None])
        return noise

    normal = jax.random.normal(key, shape, gamma.dtype)
    limit = with_few_axes(law, [1, 1, 1])(normal, location, gamma)
    return jnp.where(valid[..., None], limit, jnp.nan)
