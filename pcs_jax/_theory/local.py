"""The local parameters δ and γ of section 4, checked."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.checks import common_shape, float_array, float_type


def cell_vectors(**named: Any) -> list[Array]:
    """The arguments as float arrays [..., J] of one J, whose batches broadcast."""
    dtype = float_type(*named.values())
    arrays = {name: float_array(name, value, dtype) for name, value in named.items()}
    sizes = {array.shape[-1:] for array in arrays.values()}
    if len(sizes) > 1 or sizes & {(), (0,)}:
        listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"expected shapes [..., J] with the same J ≥ 1, got {listed}")
    common_shape(**{name: array.shape for name, array in arrays.items()})
    return list(arrays.values())


def screen_local(location: Array, gamma: Array) -> tuple[Array, Array, Array]:
    """Harmless stand-ins for a problem that is invalid, and which problems [...] are valid."""
    valid = ((gamma > 0) & jnp.isfinite(gamma) & jnp.isfinite(location)).all(-1)
    return jnp.where(valid[..., None], location, 0), jnp.where(valid[..., None], gamma, 1), valid


def centre(location: Array, gamma: Array) -> tuple[Array, Array]:
    """The deviations [..., J] from the γ-weighted mean, and their weighted sum of squares [...]."""
    deviation = location - (gamma * location).sum(-1, keepdims=True) / gamma.sum(-1, keepdims=True)
    return deviation, (gamma * deviation**2).sum(-1)
