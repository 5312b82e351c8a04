"""The prior that maximises the marginal likelihood of counts, and its implicit derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._methods.rates.likelihood import Counts, derivatives, log_likelihood, prior_mean
from pcs_jax._solvers.lanes import add_lane, batch_as_lanes

_MAX_STEPS = 100
_LONGEST_STEP = 3.0
# A longer step down could pass over a maximum.
_LONGEST_FALL = 0.7
# The ratio of the largest size to the smallest above which a second maximum is looked for.
_BALANCED = 20.0
# The least shape Mp. Only cells that are all or nothing go there, and so keep their own rates.
_LEAST_SHAPE = 1e-9


class Prior(NamedTuple):
    """The fitted prior of one problem."""

    mean: Array  # p
    dispersion: Array  # 1/M, which is 0 if the rates differ by chance alone
    converged: Array


class _Search(NamedTuple):
    a: Array
    u: Array  # ln(1 + n/M) for the largest size n
    last_step: Array
    reach: Array
    done: Array


def fit_prior(counts: Counts, bounded: bool) -> Prior:
    """The prior for the cells [J] of one problem."""
    rate, size = counts
    varied = (rate > 0).any()
    if bounded:
        varied &= ((rate < 1) & (size > 0)).any()
    # Without events, or without failures, the likelihood is greatest at the common rate.
    stand_in = Counts(jnp.where(varied, rate, 0.5), jnp.where(varied, size, 1))
    a, dispersion, converged = _maximize(bounded, stand_in)
    mean = jnp.where(varied, prior_mean(a, bounded), lax.stop_gradient(rate.max()))
    return Prior(mean, jnp.where(varied, dispersion, 0), (converged > 0) | ~varied)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _maximize(bounded: bool, counts: Counts) -> tuple[Array, Array, Array]:
    found = batch_as_lanes(functools.partial(_search, bounded))(add_lane(counts))
    return found[0][0], found[1][0], found[2][0]


@_maximize.defjvp
def _implicit_jvp(bounded: bool, primals: Any, tangents: Any) -> Any:
    a, dispersion, converged = _maximize(bounded, *primals)
    # A dispersion on either bound stays there under a small change of the data.
    free = (dispersion > 0) & ~_all_or_nothing(primals[0], bounded)
    least = _floor(a) / lax.stop_gradient(primals[0].size.max())
    prior_size = 1 / jnp.where(dispersion > 0, dispersion, least * _floor(a))
    at, shift = jax.jvp(lambda c: derivatives(c, a, prior_size, bounded), primals, tangents)
    coupling = ratio(at.am, at.aa)
    log_size = (coupling * shift.a - shift.m) * jnp.where(
        free, ratio(1, at.mm - coupling * at.am), 0
    )
    change = -shift.a * ratio(1, at.aa) - coupling * log_size
    return (a, dispersion, converged), (change, -dispersion * log_size, jnp.zeros_like(converged))


def _floor(like: Array) -> float:
    """The n/M below which rounding hides the likelihood's curvature, and that counts as 0."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)


def _all_or_nothing(counts: Counts, bounded: bool) -> Array:
    """Whether the likelihood rises for ever as M falls to 0."""
    rate, size = counts
    return ((rate == 0) | (rate == 1)).all(0) & (size > 1).any(0) & bounded


def _search(bounded: bool, counts: Counts) -> tuple[Array, Array, Array]:
    """Newton's method from above and, if sizes are unequal, from below. Problems are lanes."""
    rate, size = counts
    seen = (size > 0).astype(size.dtype)
    largest, smallest = size.max(0), jnp.where(size > 0, size, jnp.inf).min(0)
    eps, floor = float(jnp.finfo(size.dtype).eps), _floor(size)

    def average(weight: Array) -> tuple[Array, Array]:
        """The weighted rate on the scale of a, and the variance of one unit at that rate."""
        mean = (weight * rate).sum(0) / weight.sum(0)
        rest = (weight * (1 - rate)).sum(0) / weight.sum(0) if bounded else 1
        return jnp.log(mean / rest), mean * rest

    pooled, unit_variance = average(size)
    highest = jnp.log1p(largest * unit_variance / _LEAST_SHAPE)
    if bounded:
        # Single trials say nothing of the spread.
        highest = jnp.where(largest <= 1, floor, highest)
    lowest = jnp.where(_all_or_nothing(counts, bounded), highest, floor)

    def prior_size(u: Array) -> Array:
        return largest / jnp.expm1(u)

    def step(state: _Search) -> _Search:
        at = derivatives(counts, state.a, prior_size(state.u), bounded, in_lanes=True)
        bend = jnp.maximum(jnp.maximum(-at.aa, jnp.abs(at.a)), eps**2)
        # Along the ridge on which a is at its best, and with m as a function of u.
        slope, curvature = at.m + at.am * at.a / bend, at.mm + at.am**2 / bend
        m_by_u = 1 / jnp.expm1(-state.u)
        slope, curvature = slope * m_by_u, m_by_u * (curvature * m_by_u + slope * (1 + m_by_u))
        change = slope / jnp.maximum(-curvature, jnp.abs(slope) / 3 + eps**2)
        # The likelihood falls like exp(−u) below its maximum, so a plain step down overshoots.
        change = jnp.where(change < 0, -jnp.log1p(jnp.abs(change)), change)
        turned = change * state.last_step < 0
        reach = jnp.where(turned, jnp.minimum(state.reach, jnp.abs(state.last_step)), state.reach)
        reach = jnp.where(turned, 0.7 * reach, jnp.minimum(1.5 * reach, _LONGEST_STEP))
        u = jnp.clip(
            state.u + jnp.clip(change, -jnp.minimum(reach, _LONGEST_FALL), reach), lowest, highest
        )
        moved = jnp.log(prior_size(u) / prior_size(state.u))
        a_step = jnp.clip((at.a + at.am * jnp.minimum(m_by_u * (u - state.u), moved)) / bend, -1, 1)
        # Convergence is quadratic, so the error after this step is about its square.
        done = jnp.maximum(jnp.abs(u - state.u), jnp.abs(a_step)) < eps**0.3
        stepped = _Search(state.a + a_step, u, u - state.u, reach, done)
        return jax.tree.map(functools.partial(jnp.where, state.done), state, stepped)

    def climb(state: _Search) -> _Search:
        return lax.while_loop(
            lambda carry: ~carry[0].done.all() & (carry[1] < _MAX_STEPS),
            lambda carry: (step(carry[0]), carry[1] + 1),
            (state, 0),
        )[0]

    # The spread of the rates, every cell counting alike, less most of what chance explains.
    plain, plain_variance = average(seen)
    spread = (seen * (rate - prior_mean(plain, bounded)[None]) ** 2).sum(0) / plain_variance
    noise = ratio(1, size).sum(0)
    excess = jnp.maximum(spread - 0.7 * noise, 0.3 * noise) / seen.sum(0)
    above = jnp.clip(jnp.log1p(largest * excess), lowest, highest)
    middle, _ = average(size / (size + prior_size(above)[None]))
    balanced = largest <= _BALANCED * smallest
    rest = (jnp.zeros_like(above), jnp.zeros_like(above) + _LONGEST_STEP)
    starts = (
        _Search(middle, above, *rest, done=jnp.zeros_like(balanced)),
        _Search(pooled, lowest, *rest, done=balanced | (lowest == highest)),
    )
    found = lax.map(climb, jax.tree.map(lambda *pair: jnp.stack(pair), *starts))

    # Twice the slope in 1/M where the rates do not differ.
    mean = prior_mean(pooled, bounded)[None]
    chance = size * (rate * (1 - 2 * mean) + mean**2 if bounded else rate)
    rise = ((size * (rate - mean)) ** 2 - chance).sum(0)
    rivals = (jnp.abs(found.u[0] - found.u[1]) > 0.01) & ((rise <= 0) | ~balanced)

    def first_is_better() -> Array:
        value = lax.map(lambda x: log_likelihood(counts, x.a, prior_size(x.u), bounded), found)
        return ~rivals | (value[0] > value[1])

    first = lax.cond(rivals.any(), first_is_better, lambda: ~rivals)
    a, u, _, _, done = (jnp.where(first, x[0], x[1]) for x in found)
    spread_out = u > floor
    dispersion = jnp.where(spread_out, 1 / prior_size(u), 0)
    return jnp.where(spread_out, a, pooled), dispersion, done.astype(a.dtype)
