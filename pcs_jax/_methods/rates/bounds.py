"""Posterior intervals for rates, widened for the error in the fitted prior."""

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._methods.rates.likelihood import Counts
from pcs_jax._methods.rates.prior import Prior


def posterior_bounds(counts: Counts, prior: Prior, z: float, bounded: bool) -> tuple[Array, Array]:
    """The ends [J] of each cell's interval, for the normal critical value ``z``."""
    rate, size = counts
    # Half an event stands in for none, and half a failure likewise.
    half = ratio(0.5, total(size))
    mean = jnp.where(prior.mean > 0, prior.mean, half)
    if bounded:
        mean = jnp.where(mean < 1, mean, 1 - half)

    def unit_variance(rate: Array) -> Array:
        return rate * (1 - rate) if bounded else rate

    # A dispersion estimated at or near 0 may well be larger, so it is raised by its own error,
    # which is greater where few events are expected.
    information = size / (1 + prior.dispersion * size)
    expected = size * unit_variance(mean)
    error = ratio(1, root(total(information**2 * expected / (2 * expected + 1))))
    dispersion = prior.dispersion + error

    removed = 1 / (1 + dispersion * size)
    information = size * removed
    centre = rate + removed * (mean - rate)
    from_mean = removed**2 * ratio(unit_variance(mean), total(information))
    from_dispersion = ((rate - mean) * removed * information * error) ** 2
    added = ratio(from_mean + from_dispersion, unit_variance(centre))
    # The posterior's size, cut to match the whole variance, but never below the cell's own.
    effective = jnp.maximum(ratio(1, dispersion * removed + added), size)
    effective = jnp.where(size > 0, effective, 1)

    # A quarter of an event or failure on the side being bounded allows for counts being whole.
    events, failures = (jnp.maximum(x * effective, 0.25) for x in (centre, 1 - centre))
    if bounded:
        odds_for = _lower_odds(events, failures + 0.25, z)
        odds_against = _lower_odds(failures, events + 0.25, z)
        lower, upper = odds_for / (1 + odds_for), 1 / (1 + odds_against)
    else:
        lower = _gamma_quantile(events, -z) / effective
        upper = _gamma_quantile(events + 0.25, z) / effective
    return lower, upper


def _gamma_quantile(shape: Array, z: float) -> Array:
    """By Wilson and Hilferty's (1931) cube-root approximation."""
    ninth = 1 / (9 * shape)
    return shape * jnp.maximum(1 - ninth + z * jnp.sqrt(ninth), 0) ** 3


def _lower_odds(events: Array, failures: Array, z: float) -> Array:
    """The odds at the beta law's lower quantile, by Paulson's (1942) cube-root approximation."""
    a, b = 1 / (9 * events), 1 / (9 * failures)
    room = jnp.maximum((1 - a) ** 2 - z**2 * a, 0)
    cube_root = room / ((1 - a) * (1 - b) + z * jnp.sqrt((1 - b) ** 2 * a + b * room))
    return events / failures * cube_root**3
