"""The global minimum over one parameter t ≥ 0, as an optax transformation.

It scans upward for the places where the objective turns from falling to rising, and polishes each
by secants. It reads the objective's *balance*: the slope of its rising part over that of its
falling part. That is 1 at a minimum, has no units, and is linear in t if the cells are alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from pcs_jax._solvers.lanes import select

# Of 1 + t, from one point of the scan to the next.
_LEAST_GROWTH = 1.3
_SECANT_STEPS = 12


class Point(NamedTuple):
    t: Array
    balance: Array


class Bracketing(NamedTuple):
    """Each lane's progress."""

    scanned: Point  # the last point of the scan
    low: Point
    high: Point
    before: Point
    steps: Array  # of the present polish, and 0 while scanning
    best: Array
    lowest: Array  # the value at ``best``
    done: Array
    converged: Array


def bracketing(top: Array, unevenness: Array, max_steps: int) -> optax.GradientTransformation:
    """The search, from t = 0 until the objective rises beyond ``top``. It skips a NaN ``top``.

    Only unlike cells give several minima, so the scan is the finer the greater their
    ``unevenness``, the ratio of the largest to the smallest. ``max_steps`` limits each polish.
    """
    growth = jnp.maximum(1 + 4 / jnp.sqrt(unevenness), _LEAST_GROWTH)
    tolerance = float(jnp.finfo(top.dtype).eps) ** 0.7

    def init(t: Any) -> Bracketing:
        unknown, usable = Point(t, t + jnp.nan), jnp.isfinite(top)
        steps = jnp.zeros(t.shape, jnp.int32)
        return Bracketing(
            unknown, unknown, unknown, unknown, steps, t, t + jnp.inf, ~usable, usable
        )

    def update(balance: Any, state: Any, t: Any = None, *, value: Array, **_: Any) -> Any:
        here, scanning, rising = Point(t, balance), state.steps == 0, balance >= 1
        crosses = scanning & rising & (state.scanned.balance < 1)
        low = select(scanning, state.scanned, select(rising, state.low, here))
        high = select(rising, here, state.high)
        before = select(scanning, state.scanned, state.before)

        secant = t - (balance - 1) * (t - before.t) / (balance - before.balance)
        inside = (secant >= low.t) & (secant <= high.t) & (state.steps < _SECANT_STEPS)
        nearer = jnp.where(inside, secant, (low.t + high.t) / 2)
        # A secant's error is about the product of those of the two points that gave it.
        other = jnp.where(inside, jnp.abs(nearer - before.t) / (1 + nearer), 1)
        settled = jnp.abs(nearer - t) * other <= tolerance * (1 + nearer)
        bracketed = crosses | ~scanning
        polishing = bracketed & ~settled & (state.steps < max_steps)
        better = (bracketed & ~polishing | rising & (t == 0)) & (value < state.lowest)

        # The further the balance is from 1, the longer it must take to get there.
        scanned = select(scanning, here, state.scanned)
        clear = jnp.where(scanned.balance >= 1, scanned.balance, jnp.abs(scanned.balance) ** -0.5)
        # A balance that may be coming down to 1 can dip below it briefly.
        nearing = scanning & rising & ~(balance > state.scanned.balance)
        least = jnp.where(nearing, _LEAST_GROWTH, growth)
        further = (1 + scanned.t) * jnp.clip(clear, least, growth**3) - 1
        past_top = ~polishing & (scanned.balance >= 1) & (scanned.t >= top)
        lost = jnp.isnan(balance) | ~(past_top | polishing | jnp.isfinite(further))
        following = Bracketing(
            scanned,
            low,
            high,
            before=here,
            steps=jnp.where(polishing, state.steps + 1, 0),
            best=jnp.where(better & bracketed, nearer, state.best),
            lowest=jnp.where(better, value, state.lowest),
            done=past_top | lost,
            converged=state.converged & ~lost & (~bracketed | polishing | settled),
        )
        state = select(state.done, state, following)
        return jnp.where(state.done, 0, jnp.where(polishing, nearer, further) - t), state

    return optax.GradientTransformationExtraArgs(init, update)
