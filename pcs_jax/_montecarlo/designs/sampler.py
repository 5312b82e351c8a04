"""Drawing each replication's cell counts, and the moments of its standardised errors.

On an accelerator the loops have fixed lengths, so that none waits on the host. A step in which
they fall short is run again with open-ended loops, so the draws are those of a CPU.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._cells.moments import Moments
from pcs_jax._montecarlo.designs.design import Design, expected_counts
from pcs_jax._montecarlo.designs.errors import (
    Errors,
    draw_errors,
    prepare_errors,
    rows_at_a_position,
)
from pcs_jax._montecarlo.designs.stream import Stream, normal_pair, stream_keys
from pcs_jax._montecarlo.designs.variates import Tries, binomial, chi_square

POSITIONS_AT_ONCE = 4
# The chance that a cell has more rows than a sampler of fixed length draws for it.
_OVERRUN = 1e-10


class Sampler(NamedTuple):
    """The part of a design that fixes the draws. All designs of a grid share it."""

    keys: Any  # [2, J, 3]: the two words of each cell's key for its count, errors and spread
    n: Any
    counts: Any  # [J] if they are fixed
    chance: Any  # [J], that a row in no earlier cell is in this one; or that it is not, if rarer
    opposite: Any  # [J], where ``chance`` is that of not being in the cell
    errors: Errors


class FixedLength(NamedTuple):
    """Loop lengths that are known when compiling, and nearly always suffice."""

    tries: Tries
    row_steps: tuple[int, ...]  # for each cell, if rows are drawn


def make_sampler(design: Design, seed: int, dtype: np.dtype) -> Sampler:
    """The sampler of ``design`` under ``seed``."""
    probability = design.probability
    remaining = np.cumsum(probability[::-1])[::-1]
    chance, complement = probability / remaining, np.append(remaining[1:], 0) / remaining
    return Sampler(
        keys=stream_keys(seed, *np.indices((len(probability), 3), np.uint32)),
        n=np.asarray(design.n, dtype),
        counts=expected_counts(design).astype(dtype) if design.fixed_counts else None,
        chance=np.minimum(chance, complement).astype(dtype),
        opposite=complement < chance,
        errors=prepare_errors(design.errors, dtype),
    )


def draws_rows(sampler: Sampler) -> bool:
    """Whether the errors must be drawn one by one."""
    return not (isinstance(sampler.errors, str) and sampler.errors == "normal")


def fixed_length(sampler: Sampler, expected_count: np.ndarray) -> FixedLength:
    """The lengths for cells of these expected counts [J]."""
    if not draws_rows(sampler):
        return FixedLength(Tries(), ())
    most = expected_count.astype(np.float64)
    if sampler.counts is None:
        # Bernstein's bound on a binomial count.
        tail, variance = -math.log(_OVERRUN), most * (1 - most / sampler.n)
        most = np.minimum(most + tail / 3 + np.sqrt(tail**2 / 9 + 2 * tail * variance), sampler.n)
    steps = np.ceil(most / (POSITIONS_AT_ONCE * rows_at_a_position(sampler.errors)))
    return FixedLength(Tries(), tuple(steps.astype(int).tolist()))


def draw(
    sampler: Sampler, replication: Array, fixed: FixedLength | None = None
) -> tuple[Moments, Array]:
    """The moments [J, R] of the errors in these replications [R]. Counts are drawn first.

    Also returns the replications [R] for which the ``fixed`` lengths fell short.
    """
    size, tries = len(sampler.chance), None if fixed is None else fixed.tries
    keys = jnp.asarray(sampler.keys)

    def stream(*index: Any) -> Stream:
        return Stream((keys[0, *index], keys[1, *index]), replication, sampler.n.dtype)

    def one_cell(rows_left: Array, cell: Array) -> tuple[Array, tuple[Any, ...]]:
        counts, errors, spreads = (stream(cell, purpose) for purpose in range(3))
        if sampler.counts is None:
            rare = binomial(counts, rows_left, jnp.asarray(sampler.chance)[cell], tries)
            opposite = jnp.asarray(sampler.opposite)[cell]
            count = jnp.where(opposite & (rare >= 0), rows_left - rare, rare)
        else:
            count = jnp.full(replication.shape, jnp.asarray(sampler.counts)[cell])
        mean = spread = None
        if not draws_rows(sampler):
            # The mean and the sum of squares of normal rows are independent, with known laws.
            normal, spare = normal_pair(*errors.uniforms(0))
            mean = ratio(normal, jnp.sqrt(jnp.maximum(count, 0)))
            spread = chi_square(spreads, jnp.maximum(count - 1, 0), spare, tries)
        elif fixed is None:
            mean, spread = _until_the_last_row(sampler.errors, errors, count)
        return rows_left - count, (count, mean, spread)

    every_cell = jnp.arange(size, dtype=jnp.uint32)
    count, mean, spread = lax.scan(one_cell, jnp.full(replication.shape, sampler.n), every_cell)[1]
    if fixed is None:
        return Moments(count, mean, spread), jnp.zeros(replication.shape, bool)
    if mean is None:
        mean, spread = _scheduled_rows(sampler.errors, lambda j: stream(j, 1), count, fixed)
    return Moments(count, mean, spread), ((count < 0) | (spread < 0)).any(0)


def _first_row(errors: Errors, stream: Stream) -> Array:
    """Sums are taken about this row, so that a few close rows keep their small variance."""
    return draw_errors(errors, stream, jnp.uint32(0))[0]


def _row_sums(errors: Errors, stream: Stream, step: Array, count: Array, first: Array) -> Array:
    """One step's sums [positions, R] of the gaps to the first row, and of their squares."""
    offsets = jnp.arange(POSITIONS_AT_ONCE, dtype=jnp.uint32)[:, None]
    position = step.astype(jnp.uint32) * POSITIONS_AT_ONCE + offsets
    left = count[None] - (position * rows_at_a_position(errors)).astype(count.dtype)
    draws = draw_errors(errors, stream._replace(replication=stream.replication[None]), position)
    gaps = [jnp.where(left > k, error - first[None], 0) for k, error in enumerate(draws)]
    # One complex result lets XLA make both sums in a single pass over the draws.
    return lax.complex(sum(gaps), sum(gap * gap for gap in gaps))


def _mean_and_spread(sums: Array, count: Array, first: Array) -> tuple[Array, Array]:
    offset = ratio(sums.real, count)
    spread = jnp.where(count > 1, jnp.maximum(sums.imag - offset * sums.real, 0), 0)
    return jnp.where(count > 0, first + offset, 0), spread


def _until_the_last_row(errors: Errors, stream: Stream, count: Array) -> tuple[Array, Array]:
    """One cell [R], a few rows of every replication at a time, up to the largest count."""
    first = _first_row(errors, stream)

    def add_rows(step: Array, sums: Array) -> Array:
        return sums + _row_sums(errors, stream, step, count, first)

    steps = jnp.ceil(count.max() / (rows_at_a_position(errors) * POSITIONS_AT_ONCE))
    zeros = jnp.zeros((POSITIONS_AT_ONCE, *count.shape), count.dtype)
    sums = lax.fori_loop(jnp.int32(0), steps.astype(jnp.int32), add_rows, lax.complex(zeros, zeros))
    return _mean_and_spread(sums.sum(0), count, first)


def _scheduled_rows(
    errors: Errors, stream_of: Callable[[Array], Stream], count: Array, fixed: FixedLength
) -> tuple[Array, Array]:
    """All cells [J, R], each with its own fixed number of steps. Too few give a spread of −1."""
    steps = np.array(fixed.row_steps)
    first = jax.vmap(lambda j: _first_row(errors, stream_of(j)))(jnp.arange(len(steps)))

    def add_rows(sums: Array, turn: tuple[Any, Any]) -> tuple[Array, None]:
        j, step = turn
        added = sums[j] + _row_sums(errors, stream_of(j), step, count[j], first[j]).sum(0)
        return lax.dynamic_update_index_in_dim(sums, added, j, 0), None

    schedule = (np.repeat(np.arange(len(steps)), steps), np.concatenate([*map(np.arange, steps)]))
    zeros = jnp.zeros_like(count)
    sums = lax.scan(add_rows, lax.complex(zeros, zeros), schedule)[0]
    mean, spread = _mean_and_spread(sums, count, first)
    reached = (steps * POSITIONS_AT_ONCE * rows_at_a_position(errors)).astype(count.dtype)
    return mean, jnp.where(count > reached[:, None], -1, spread)
