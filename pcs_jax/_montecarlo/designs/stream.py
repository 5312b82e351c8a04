"""Random numbers addressed by seed, cell, purpose, replication and position.

No draw depends on which replications run beside it, so chunks and devices cannot change one.
Checkpoints rely on these streams: changing them needs a new checkpoint format.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# These trace several times faster than the operators of a JAX array.
_LAX = (lax.add, lax.shift_left, lax.shift_right_logical, lax.bitwise_or, lax.bitwise_xor)
_NUMPY = (np.add, np.left_shift, np.right_shift, np.bitwise_or, np.bitwise_xor)


def threefry(key: tuple[Array, Array], first: Any, second: Any) -> tuple[Array, Array]:
    """JAX's default generator, Threefry-2x32, with its rounds unrolled so that XLA fuses them."""
    first = jnp.asarray(first, jnp.uint32) + key[0]
    second = jnp.asarray(second, jnp.uint32) + key[1]
    first, second = jnp.broadcast_arrays(first, second)
    return _rounds(key, first, second, _LAX)


def _rounds(key: tuple[Any, Any], first: Any, second: Any, operations: Any) -> tuple[Any, Any]:
    add, left, right, either, differ = operations
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            first = add(first, second)
            rotated = either(left(second, np.uint32(bits)), right(second, np.uint32(32 - bits)))
            second = differ(rotated, first)
        first = first + keys[(group + 1) % 3]
        second = second + (keys[(group + 2) % 3] + np.uint32(group + 1))
    return first, second


def seed_words(seed: int) -> np.ndarray:
    """The Threefry key [2] of a 64-bit seed."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def stream_keys(seed: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The keys [2, ...] that ``threefry`` gives under ``seed``, found with no compilation."""
    high, low = seed_words(seed)[:, None]
    return np.stack(_rounds((high, low), first + high, second + low, _NUMPY))


class Stream(NamedTuple):
    """An endless sequence of pairs of uniforms for each of the replications [R]."""

    key: tuple[Array, Array]
    replication: Array
    dtype: Any

    def uniforms(self, position: ArrayLike) -> tuple[Array, Array]:
        """Two independent uniforms in (0, 1], finest near 0, where the tails are made."""
        position = jnp.asarray(position, jnp.uint32)
        if self.dtype == jnp.float32:
            first, second = threefry(self.key, self.replication, position)
            return self._unit(first), self._unit(second)
        words = [threefry(self.key, self.replication, 2 * position + half) for half in (0, 1)]
        first, second = ((self._whole(high) + self._unit(low)) * 2.0**-31 for high, low in words)
        return first, second

    def _unit(self, word: Array) -> Array:
        return (self._whole(word) + 0.5) * 2.0**-31

    def _whole(self, word: Array) -> Array:
        # Only the conversion of signed integers vectorises.
        return (word >> 1).astype(jnp.int32).astype(self.dtype)


def unit_circle(uniform: Array) -> tuple[Array, Array]:
    """A uniform point on the circle. XLA's own sine and cosine do not vectorise on a CPU."""
    half = (uniform - 0.5) * math.pi
    square = half * half
    sine = cosine = jnp.zeros_like(half)
    for k in reversed(range(7 if uniform.dtype == jnp.float32 else 11)):
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
    sine *= half
    return cosine * cosine - sine * sine, 2 * sine * cosine


def normal_pair(first: Array, second: Array) -> tuple[Array, Array]:
    """Two independent standard normals from two uniforms, by Box and Muller's transform."""
    radius = jnp.sqrt(-2 * jnp.log(first))
    x, y = unit_circle(second)
    return radius * x, radius * y
