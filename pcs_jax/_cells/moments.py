"""Centred moments of the rows in each cell: computing them, and combining them exactly."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays import portable
from pcs_jax._arrays.arithmetic import ratio

# The least 1 − p that the jackknife divides by.
LEAST_REMAINDER = 1e-8


class WeightSums(NamedTuple):
    """What relative weights add. Row i has the share p_i = w_i/Σw and the residual e_i."""

    total: Array  # Σw
    concentration: Array  # Σp², which is 1/count under equal weights
    tilt: Array  # Σp²e, which is 0 under equal weights
    cubes: Any = None  # Σp³
    jackknife: Any = None  # Σp²e²/(1 − p)², which cannot be merged


class Moments(NamedTuple):
    """Per-cell moments in NumPy or JAX arrays, all zero in an empty cell."""

    count: Any
    mean: Any
    spread: Any  # count·Σp²e²/Σp², which is Σe² under equal weights
    weights: WeightSums | None = None
    precision: Any = None  # Σw, if a row's variance is σ²/w. The spread is then Σwe².

    def design_effect(self) -> Any:
        """The variance of each mean, as a multiple of the rows' variance over their count."""
        if self.precision is not None:
            return portable.ratio(self.count, self.precision)
        return 1 if self.weights is None else self.count * self.weights.concentration

    def weight_sums(self) -> WeightSums:
        """The weight sums that can be merged, with a weight of 1 on each row if none were given."""
        zeros = jnp.zeros_like(self.mean)
        sums = self.weights or WeightSums(self.count, ratio(1, self.count), zeros)
        # If Σp³ was not kept, the cell counts as Kish's effective number of equal rows.
        cubes = sums.concentration**2 if sums.cubes is None else sums.cubes
        return sums._replace(cubes=cubes, jackknife=None)


class Grouping(Protocol):
    """Which cell each row is in. Rows that are left out are in none."""

    def count_and_sum(self, column: Any) -> tuple[Any, Any]:
        """The number of rows in each cell, and their sum."""

    def sums(self, *columns: Any) -> Sequence[Any]:
        """Each column's sum in each cell."""

    def to_rows(self, per_cell: Any) -> Any:
        """Each row's cell's value."""


def row_moments(y: Any, weight: Any | None, grouping: Grouping) -> Moments:
    """The corrected two-pass algorithm, on finite NumPy or JAX rows."""
    xp = y.__array_namespace__()

    def inverse(x: Any) -> Any:
        return (x > 0) / xp.where(x > 0, x, 1)

    def above_noise(spread: Any, uncentred: Any) -> Any:
        # Equal rows must give exactly zero, though their first-pass mean is rounded.
        noise = xp.minimum(xp.finfo(y.dtype).eps * (8 + count / 2), 2.0**-10)
        return xp.where((spread <= noise * uncentred) & (uncentred < xp.inf), 0, spread)

    if weight is None:
        count, first_sum = grouping.count_and_sum(y)
        rough = first_sum * inverse(count)
        residual = y - grouping.to_rows(rough)
        linear, square = grouping.sums(residual, residual * residual)
        offset = linear * inverse(count)
        return Moments(count, rough + offset, above_noise(square - offset * linear, square))

    count, total = grouping.count_and_sum(weight)
    share = weight * grouping.to_rows(inverse(total))
    rough, concentration = grouping.sums(share * y, share * share)
    scaled = share * (y - grouping.to_rows(rough))
    offset, tilt, square = grouping.sums(scaled, share * scaled, scaled * scaled)
    centred = above_noise(square - offset * (2 * tilt - offset * concentration), square)
    tilt = xp.where(centred == 0, 0, tilt - offset * concentration)
    spread = count * centred * inverse(concentration)
    return Moments(count, rough + offset, spread, WeightSums(total, concentration, tilt))


def combine(parts: Moments, axis: int) -> Moments:
    """The moments of all the rows behind the parts that lie along ``axis``."""

    def add(x: Array) -> Array:
        return x.sum(axis, keepdims=True)

    if parts.precision is not None:
        repeated = combine(Moments(parts.precision, parts.mean, parts.spread), axis)
        return repeated._replace(count=parts.count.sum(axis), precision=repeated.count)
    weights = parts.weight_sums()
    share = ratio(weights.total, add(weights.total))
    rough = add(share * parts.mean)
    mean = rough + add(share * (parts.mean - rough))
    gap = parts.mean - mean
    count = add(parts.count)
    if parts.weights is None:
        spread = add(parts.spread + parts.count * gap * gap)
        return Moments(count.squeeze(axis), mean.squeeze(axis), spread.squeeze(axis))

    own = ratio(parts.spread * weights.concentration, parts.count)
    square = add(share**2 * (own + gap * (2 * weights.tilt + gap * weights.concentration)))
    concentration = add(share**2 * weights.concentration)
    tilt = add(share**2 * (weights.tilt + gap * weights.concentration))
    spread = count * ratio(jnp.maximum(square, 0), concentration)
    cubes = add(share**3 * weights.cubes)
    sums = WeightSums(*(x.squeeze(axis) for x in (add(weights.total), concentration, tilt, cubes)))
    return Moments(count.squeeze(axis), mean.squeeze(axis), spread.squeeze(axis), sums)
