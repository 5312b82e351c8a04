"""Argument checks whose errors name the argument."""

import numbers
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._arrays.transfer import to_jax


def host_array(name: str, value: Any) -> np.ndarray:
    """``value`` as a NumPy array of real numbers. A column's missing values become NaN."""
    try:
        array = _to_numpy(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    return _require_real(name, array)


def real_array(name: str, value: Any) -> Array:
    """``value`` as a JAX array of real numbers. Every array argument comes through here."""
    if isinstance(value, jax.Array):
        return _require_real(name, value)
    if _holds_jax_arrays(value):
        parts = [x if isinstance(x, float) else real_array(name, x) for x in value]
        if len(set(map(np.shape, parts))) > 1:
            raise TypeError(f"{name} must be an array of real numbers, but its rows are ragged")
        with usual_promotion():
            return jnp.array(parts)
    array = host_array(name, value)
    if array.dtype.kind in "iu" and array.size:
        # Without x64, JAX would wrap large integers around instead of rounding them.
        limit = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.max() > limit.max or array.min() < limit.min:
            array = array.astype(np.float64)
    return to_jax(array)


def _holds_jax_arrays(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)
    )


def _to_numpy(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("got None")
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError("fill a masked array first")
    array = np.asarray(value)
    if array.dtype == object:
        # Decimals, integers beyond 64 bits, and columns with missing values.
        array = np.reshape([_to_float(item) for item in array.flat], array.shape)
    elif array.dtype == np.longdouble:
        array = array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _to_float(item: Any) -> float:
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if not isinstance(item, numbers.Real | Decimal | np.bool_):
        raise TypeError(f"it holds a {type(item).__name__}")
    return float(item)


def _require_real(name: str, array: Any) -> Any:
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array


def float_type(*values: Any) -> np.dtype:
    """The widest float type among the arrays, at least float32; JAX's default if there is none."""
    sizes = [size for size in map(_float_size, values) if size]
    widest = np.float32 if sizes and max(sizes) <= 4 else np.float64
    return jax.dtypes.canonicalize_dtype(widest)


def _float_size(value: Any) -> int:
    """The bytes of an array's or a column's float type, and 0 if it has none of its own."""
    if not hasattr(value, "__array__") and not isinstance(value, jax.Array):
        return 0
    dtype: Any = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype) and not isinstance(value, jax.Array):
        dtype = np.asarray(value).dtype
    weak = getattr(value, "weak_type", False)
    return dtype.itemsize if jnp.issubdtype(dtype, jnp.floating) and not weak else 0


def float_array(name: str, value: Any, dtype: np.dtype | None = None) -> Array:
    """``value`` as a JAX array of ``dtype``, by default of its own float type."""
    array = real_array(name, value)
    dtype = float_type(array) if dtype is None else dtype
    return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that the named shapes broadcast to."""
    try:
        return jax.lax.broadcast_shapes(*shapes.values())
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
