"""From NumPy to JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# NumPy asks for huge pages from this size on.
_LARGE_BYTES = 2**22
# On a CPU, JAX adopts memory that is aligned like this, and copies any other.
_ALIGNMENT = 64


def to_jax(array: np.ndarray) -> Array:
    """``jnp.asarray``, but a CPU's large copy goes into huge pages.

    JAX's own copy faults on every small page, which takes several times as long as shrinking.
    """
    if array.nbytes < _LARGE_BYTES or jax.default_backend() != "cpu":
        return jnp.asarray(array)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    size = array.size * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + size].view(dtype).reshape(array.shape)
    copy[...] = array
    return jax.device_put(copy)
