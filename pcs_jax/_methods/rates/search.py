"""Newton's method for the prior that maximises the marginal likelihood. Problems are lanes.

The dispersion is measured by its ``excess``, n/M for the largest size n: the variance that the
prior adds to that cell, as a multiple of chance's. Steps are taken in u = ln(1 + excess) and in
a = ln odds, with rational stand-ins for exp and ln that keep the convergence quadratic.
_kernels/src/rates.h follows this file.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._methods.rates.likelihood import Prior, Rates, derivatives, misfit

_MAX_STEPS = 100
_LONGEST_STEP = 3.0
# A longer step down could pass over a maximum.
_LONGEST_FALL = 1.0
# The ratio of the largest size to the smallest above which a second maximum is looked for.
_BALANCED = 20.0
# The least shape Mp. Only cells that are all or nothing go there, and so keep their own rates.
_LEAST_SHAPE = 1e-9
# Fewer count as none. Such fractions of an event come from saturated sigmoids.
_FEWEST_EVENTS = 1e-9


class _Climb(NamedTuple):
    odds: Array
    excess: Array
    last_step: Array
    reach: Array  # the longest step allowed, which shortens when the steps turn
    done: Array


def all_or_nothing(cells: Rates, bounded: bool) -> Array:
    """Whether the likelihood rises for ever as M falls to 0."""
    rate, size = cells
    return ((rate == 0) | (rate == 1)).all(0) & (size > 1).any(0) & bounded


def has_information(cells: Rates, bounded: bool) -> Array:
    """Whether there are events, and failures too. If not, one common rate fits best."""
    rate, size = cells
    some_events = (size * rate).sum(0) > _FEWEST_EVENTS
    return some_events & ((size * (1 - rate)).sum(0) > _FEWEST_EVENTS) if bounded else some_events


def search(bounded: bool, cells: Rates) -> tuple[Array, Array, Array]:
    """The odds, the dispersion, and 1 if converged. Without spread the first two are 0.

    The search comes from above and, if sizes are unequal, from below too.
    """
    rate, size = cells
    varied = has_information(cells, bounded)
    rate, size = cells = Rates(jnp.where(varied[None], rate, 0.5), jnp.where(varied[None], size, 1))
    seen = (size > 0).astype(size.dtype)
    largest, smallest = size.max(0), jnp.where(size > 0, size, jnp.inf).min(0)
    # Below this excess, rounding hides the likelihood's curvature, and it counts as 0.
    floor = float(jnp.finfo(size.dtype).eps) ** (1 / 3)

    def average(weight: Array) -> tuple[Array, Array]:
        """The weighted rate, and its rest."""
        mean = (weight * rate).sum(0) / weight.sum(0)
        return mean, (weight * (1 - rate)).sum(0) / weight.sum(0) if bounded else jnp.ones_like(
            mean
        )

    pooled, pooled_rest = average(size)
    highest = largest * pooled * pooled_rest / _LEAST_SHAPE
    if bounded:
        # Single trials say nothing of the spread.
        highest = jnp.where(largest <= 1, floor, highest)
    lowest = jnp.where(all_or_nothing(cells, bounded), highest, floor)

    def prior_at(state: _Climb) -> Prior:
        return Prior.from_odds(state.odds, state.excess / largest, bounded)

    def climb(state: _Climb) -> _Climb:
        step = functools.partial(_step, cells, bounded, (lowest, highest))
        return lax.while_loop(
            lambda carry: ~carry[0].done.all() & (carry[1] < _MAX_STEPS),
            lambda carry: (step(carry[0], prior_at(carry[0])), carry[1] + 1),
            (state, 0),
        )[0]

    # The spread of the rates, every cell counting alike, less most of what chance explains.
    plain, plain_rest = average(seen)
    spread = (seen * (rate - plain[None]) ** 2).sum(0) / (plain * plain_rest)
    noise = ratio(1, size).sum(0)
    above = largest * jnp.maximum(spread - 0.7 * noise, 0.3 * noise) / seen.sum(0)
    above = jnp.clip(above, lowest, highest)
    middle = jnp.divide(*average(size / (size + (largest / above)[None])))
    balanced = largest <= _BALANCED * smallest
    unmoved = (jnp.zeros_like(above), jnp.zeros_like(above) + _LONGEST_STEP)
    starts = (
        _Climb(middle, above, *unmoved, done=~varied),
        _Climb(pooled / pooled_rest, lowest, *unmoved, done=balanced | (lowest == highest)),
    )
    found = lax.map(climb, jax.tree.map(lambda *pair: jnp.stack(pair), *starts))

    # Twice the likelihood's slope in the dispersion at 0. If it falls, 0 is a maximum too.
    mean = pooled[None]
    chance = size * (rate * (1 - 2 * mean) + mean**2 if bounded else rate)
    rise = ((size * (rate - mean)) ** 2 - chance).sum(0)
    apart = jnp.abs(found.excess[0] - found.excess[1]) > 0.01 * (1 + found.excess[1])
    rivals = apart & ((rise <= 0) | ~balanced)

    def first_is_better() -> Array:
        lost = lax.map(lambda x: jnp.add(*misfit(cells, prior_at(x), bounded)).sum(0), found)
        return ~rivals | (lost[0] < lost[1])

    first = lax.cond(rivals.any(), first_is_better, lambda: ~rivals)
    odds, excess, _, _, done = (jnp.where(first, x[0], x[1]) for x in found)
    spread_out = varied & (excess > floor)
    odds, dispersion = (jnp.where(spread_out, x, 0) for x in (odds, excess / largest))
    return odds, dispersion, done.astype(odds.dtype)


def _step(
    cells: Rates, bounded: bool, limits: tuple[Array, Array], state: _Climb, prior: Prior
) -> _Climb:
    eps = float(jnp.finfo(state.odds.dtype).eps)
    at = derivatives(cells, prior, bounded, in_lanes=True)
    bend = jnp.maximum(jnp.maximum(-at.aa, jnp.abs(at.a)), eps**2)
    # Along the ridge on which a is at its best, and with m as a function of u.
    slope, curvature = at.m + at.am * (at.a / bend), at.mm + at.am * (at.am / bend)
    m_by_u = -1 - 1 / state.excess
    slope, curvature = slope * m_by_u, m_by_u * (curvature * m_by_u + slope * (1 + m_by_u))
    change = slope / jnp.maximum(-curvature, jnp.abs(slope) / _LONGEST_STEP + eps**2)

    turned = change * state.last_step < 0
    shorter = 0.7 * jnp.minimum(state.reach, jnp.abs(state.last_step))
    reach = jnp.where(turned, shorter, jnp.minimum(1.5 * state.reach, _LONGEST_STEP))
    change = jnp.clip(change, -jnp.minimum(reach, _LONGEST_FALL), reach)
    # The likelihood falls like exp(−u) below its maximum, so a full step down would overshoot.
    growth = jnp.where(change < 0, change / (1 + jnp.abs(change)), change * (1 + change / 2))
    excess = jnp.clip(state.excess + (1 + state.excess) * growth, *limits)
    u_step = 2 * (excess - state.excess) / (2 + excess + state.excess)
    a_step = jnp.clip((at.a + at.am * m_by_u * u_step) / bend, -1, 1)
    # Convergence is quadratic, so the error after this step is about its square.
    done = jnp.maximum(jnp.abs(u_step), jnp.abs(a_step)) < eps**0.3
    stepped = _Climb(state.odds * (2 + a_step) / (2 - a_step), excess, u_step, reach, done)
    return jax.tree.map(functools.partial(jnp.where, state.done), state, stepped)
