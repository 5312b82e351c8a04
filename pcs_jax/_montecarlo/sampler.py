"""Drawing each replication's cell counts, and the moments of its standardised errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._cells.moments import Moments
from pcs_jax._montecarlo.design import Design, expected_counts
from pcs_jax._montecarlo.errors import draw_errors
from pcs_jax._montecarlo.stream import Stream, normal_pair, threefry
from pcs_jax._montecarlo.variates import binomial, chi_square

_POSITIONS_AT_ONCE = 4


class Sampler(NamedTuple):
    """The part of a design that fixes the draws. All designs of a grid share it."""

    keys: Any  # [2], the seed
    n: Any
    counts: Any  # [J] if they are fixed
    chance: Any  # [J], of a row not in an earlier cell being in this one, or of the opposite
    opposite: Any  # [J], where the opposite is the rarer event
    errors: Any


def make_sampler(design: Design, seed: int, dtype: np.dtype) -> Sampler:
    """The sampler of ``design`` under ``seed``."""
    probability = design.probability
    remaining = np.cumsum(probability[::-1])[::-1]
    chance, complement = probability / remaining, np.append(remaining[1:], 0) / remaining
    return Sampler(
        keys=np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32),
        n=np.asarray(design.n, dtype),
        counts=expected_counts(design).astype(dtype) if design.fixed_counts else None,
        chance=np.minimum(chance, complement).astype(dtype),
        opposite=complement < chance,
        errors=design.errors,
    )


def draw(sampler: Sampler, replication: Array) -> Moments:
    """The moments [J, R] of the errors in these replications [R]. Counts are drawn first."""
    dtype = sampler.n.dtype
    cells = jnp.arange(len(sampler.chance))
    keys = threefry((sampler.keys[0], sampler.keys[1]), cells[:, None], jnp.arange(3))

    def one_cell(rows_left: Array, cell: Any) -> tuple[Array, Moments]:
        keys, count, chance, opposite = cell
        counts, errors, spreads = (
            Stream((keys[0][purpose], keys[1][purpose]), replication, dtype) for purpose in range(3)
        )
        if count is None:
            rare = binomial(counts, rows_left, chance)
            count = jnp.where(opposite, rows_left - rare, rare)
        count = jnp.broadcast_to(count, replication.shape)
        if isinstance(sampler.errors, str) and sampler.errors == "normal":
            # The mean and the sum of squares of normal rows are independent, with known laws.
            normal, spare = normal_pair(*errors.uniforms(0))
            mean = ratio(normal, jnp.sqrt(count))
            spread = chi_square(spreads, jnp.maximum(count - 1, 0), spare)
        else:
            mean, spread = _from_rows(sampler.errors, errors, count)
        return rows_left - count, Moments(count, mean, spread)

    cell = (keys, sampler.counts, sampler.chance, sampler.opposite)
    return lax.scan(one_cell, jnp.full(replication.shape, sampler.n), cell)[1]


def _from_rows(errors: Any, stream: Stream, count: Array) -> tuple[Array, Array]:
    """Draws a few rows of every replication at a time, until the largest count is reached."""
    offsets = jnp.arange(_POSITIONS_AT_ONCE, dtype=jnp.uint32)[:, None]
    width = len(jax.eval_shape(lambda: draw_errors(errors, stream, offsets)))
    # Sums are taken about the first row, so that a few close rows keep their small variance.
    first = draw_errors(errors, stream, offsets[0])[0]

    def add_rows(step: Array, sums: Array) -> Array:
        position = step.astype(jnp.uint32) * _POSITIONS_AT_ONCE + offsets
        left = count - (position * width).astype(count.dtype)
        draws = draw_errors(errors, stream, position)
        gaps = [jnp.where(left > k, error - first, 0) for k, error in enumerate(draws)]
        # One complex result lets XLA make both sums in a single pass over the draws.
        return sums + lax.complex(sum(gaps), sum(gap * gap for gap in gaps))

    steps = jnp.ceil(count.max() / (width * _POSITIONS_AT_ONCE)).astype(jnp.int32)
    zeros = jnp.zeros((_POSITIONS_AT_ONCE, *count.shape), count.dtype)
    sums = lax.fori_loop(0, steps, add_rows, lax.complex(zeros, zeros))
    linear, square = sums.real.sum(0), sums.imag.sum(0)
    offset = ratio(linear, count)
    spread = jnp.where(count > 1, jnp.maximum(square - offset * linear, 0), 0)
    return jnp.where(count > 0, first + offset, 0), spread
