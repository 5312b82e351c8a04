"""A logarithm in plain arithmetic. On a CPU, XLA's own keeps a float64 loop from vectorising."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def polynomial(x: Array, coefficients: tuple[float, ...]) -> Array:
    """Σ c_i x^i."""
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


@jax.custom_jvp
def log_less_linear(quotient: Array, change: Array) -> Array:
    """ln q − z for a finite q = 1 + z > 0. Given both q and z, it is accurate near q = 0 and 1."""
    info = jnp.finfo(quotient.dtype)
    integer = np.dtype(f"int{info.bits}")
    # q = 2^exponent · (1 + fraction), with 1 + fraction between 1/√2 and √2.
    bits = lax.bitcast_convert_type(quotient, integer)
    exponent = (bits - np.array(math.sqrt(0.5), quotient.dtype).view(integer)) >> info.nmant
    fraction = lax.bitcast_convert_type(bits - (exponent << info.nmant), quotient.dtype) - 1
    fraction = jnp.where(exponent == 0, change, fraction)

    # ln(1 + f) = 2 artanh w for w = f/(2 + f), and 2w − f = −wf.
    w = fraction / (2 + fraction)
    series = tuple(2 / (2 * i + 3) for i in range(info.nmant // 5))
    bend = w * (w * w * polynomial(w * w, series) - fraction)
    linear = exponent.astype(jnp.int32).astype(quotient.dtype) * math.log(2) + fraction
    return (linear - change) + bend


@log_less_linear.defjvp
def _log_less_linear_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    quotient, change = primals
    moved = jnp.where(jnp.abs(change) < 0.5, tangents[1], tangents[0])
    return log_less_linear(*primals), -change / quotient * moved
