"""A weighted mean, and the sum of squares about it, in as few passes as suit the platform."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import largest, ratio, total
from pcs_jax._arrays.platform import by_platform


class Spread(NamedTuple):
    """The mean Σwx/Σw is in two parts, so that gaps to it keep their digits however small."""

    mass: Array  # Σw
    origin: Array  # near the mean, and with its derivative
    offset: Array  # the rest of it
    squares: Array  # Σw(x − mean)²
    mark: Array  # the largest mark

    def gap(self, value: Array) -> Array:
        return (value - self.origin) - self.offset


def spread(weight: Array, value: Array, mark: Array) -> Spread:
    """The sums over cells, and in the same pass the largest ``mark``, a code from 0 to 127."""
    return by_platform(weight, value, mark, cpu=_two_passes, accelerator=_one_pass)


def _two_passes(weight: Array, value: Array, mark: Array) -> Spread:
    mass = total(weight)
    origin = ratio(total(weight * value), mass)
    gap = jnp.where(weight == 0, 0, value - origin)
    offset = lax.stop_gradient(ratio(total(weight * gap), mass))
    return Spread(mass, origin, offset, total(weight * (gap - offset) ** 2), largest(mark))


def _merge(left: Spread, right: Spread) -> Spread:
    """The update of Chan, Golub and LeVeque (1983), about the heavier part."""
    swap = left.mass < right.mass
    heavy, light = jax.tree.map(lambda a, b: jnp.where(swap, b, a), (left, right), (right, left))
    gap = jnp.where(
        light.mass > 0, (light.origin - heavy.origin) + (light.offset - heavy.offset), 0
    )
    share = ratio(light.mass, heavy.mass + light.mass)
    return Spread(
        mass=heavy.mass + light.mass,
        origin=heavy.origin,
        offset=heavy.offset + gap * share,
        squares=heavy.squares + light.squares + heavy.mass * share * gap * gap,
        mark=jnp.maximum(heavy.mark, light.mark),
    )


@jax.custom_jvp
def _one_pass(weight: Array, value: Array, mark: Array) -> Spread:
    zeros, zero = jnp.zeros_like(value), jnp.zeros((), value.dtype)
    nothing = Spread(zero, zero, zero, zero, jnp.int8(0))
    parts = Spread(weight, value, zeros, zeros, mark.astype(jnp.int8))
    found = lax.reduce(parts, nothing, _merge, (0,))
    return found._replace(mark=found.mark.astype(mark.dtype))


@_one_pass.defjvp
def _one_pass_jvp(primals: Any, tangents: Any) -> tuple[Spread, Spread]:
    (weight, value, _), (of_weight, of_value, _) = primals, tangents
    found = _one_pass(*primals)
    gap = jnp.where(weight == 0, 0, found.gap(value))
    of_centre = total(of_weight * gap + weight * of_value) * ratio(1, found.mass)
    of_squares = total(gap * (of_weight * gap + 2 * weight * of_value))
    fixed = jnp.zeros_like(of_centre)
    return found, Spread(total(of_weight), of_centre, fixed, of_squares, fixed)
