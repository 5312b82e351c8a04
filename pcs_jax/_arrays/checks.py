"""Argument checks whose errors name the argument."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def real_array(name: str, value: Any) -> Array:
    """``value`` as a JAX array of real numbers."""
    try:
        array = value if isinstance(value, jax.Array) else jnp.asarray(_unmasked(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if not jnp.isdtype(array.dtype, ("real floating", "integral", "bool")):
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array


def _unmasked(value: Any) -> Any:
    if value is None:
        raise TypeError("got None")
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError("fill a masked array first")
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu" and value.dtype.itemsize == 8:
        # Without x64, JAX would wrap these around instead of rounding them.
        limit = np.iinfo(np.int32)
        wraps = value.size and (value.max() > limit.max or value.min() < limit.min)
        if wraps and not jax.config.read("jax_enable_x64"):
            return value.astype(np.float64)
    return value


def float_type(*values: Any) -> np.dtype:
    """The widest float type among the arrays, at least float32; JAX's default if there is none."""
    types = [
        jax.dtypes.canonicalize_dtype(value.dtype)
        for value in values
        if hasattr(value, "dtype")
        and isinstance(value.dtype, np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return jnp.result_type(jnp.float32, *types) if types else jnp.result_type(float)


def float_array(name: str, value: Any, dtype: np.dtype | None = None) -> Array:
    """``value`` as a JAX array of ``dtype``, by default of its own float type."""
    array = real_array(name, value)
    dtype = float_type(array) if dtype is None else dtype
    return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that the named shapes broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"shapes do not broadcast: {listed}") from None


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """``value`` as a Python int of at least ``minimum``. A float such as 1e6 will do."""
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        value = value.item() if value.ndim == 0 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number known before tracing, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)  # type: ignore[call-overload]


def confidence_level(level: Any) -> float:
    """``level`` as a float in the range that the critical values are tested on."""
    if not isinstance(level, int | float | np.floating) or not 0.5 <= level <= 0.999:
        raise ValueError(f"level must be a number from 0.5 to 0.999, such as 0.95, got {level!r}")
    return float(level)
