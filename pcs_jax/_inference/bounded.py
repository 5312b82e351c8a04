"""Intervals for means that cannot leave a range: shares in [0, 1], and counts from 0."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, root
from pcs_jax._cells.cells import Cells

_FEW_EVENTS = 3


class Sampling(NamedTuple):
    """What is known of each raw mean [J] beyond the variance that a method weighs it by."""

    low: Any  # 0, or −inf if the outcome has no range
    high: Any  # 1 or inf
    variance: Any  # the mean's own variance, or 0 to use the method's
    dof: Any  # of that variance
    dispersion: Any  # φ if a true mean μ gives the variance φμ(1 − μ/high), and otherwise 0
    exact: Any  # 1 if φ is known, and 0 if it has those degrees of freedom


def sampling_of_counts(cells: Cells) -> Sampling:
    """The binomial or Poisson law of cells made by ``Cells.from_counts``."""
    zero = jnp.zeros_like(cells.mean)
    high = zero + (1 if cells.counted == "trials" else jnp.inf)
    return Sampling(
        low=zero,
        high=high,
        variance=zero,
        dof=zero + jnp.inf,
        dispersion=ratio(1, cells.count),
        exact=zero + 1,
    )


def score_bounds(
    mean: Array, sampling: Sampling, critical: Array, level: float
) -> tuple[Array, Array]:
    """The μ for which (ȳ − μ)² ≤ c²φμ(1 − μ/high): for shares, Wilson's interval.

    Beside one to three events that interval is too short toward zero, so there its end is the
    one-sided Poisson bound (Brown, Cai and DasGupta, 2001).
    """
    share = sampling.high == 1
    reach = critical**2 * sampling.dispersion

    def nearer_end(mean: Array) -> Array:
        # The product of the two roots gives this one without cancellation.
        return ratio(mean**2, mean + reach / 2 + half_width)

    def with_few_events(end: Array, mean: Array) -> Array:
        events = ratio(mean, sampling.dispersion)
        known = jnp.arange(_FEW_EVENTS + 1, dtype=mean.dtype)
        bound = jnp.interp(events, known, jnp.asarray(_poisson_bounds(level), mean.dtype))
        few = events < _FEW_EVENTS + 0.5
        return jnp.where(few, jnp.minimum(end, bound * sampling.dispersion), end)

    half_width = root(reach * (mean * jnp.where(share, 1 - mean, 1) + reach / 4))
    upper = (mean + reach / 2 + half_width) / jnp.where(share, 1 + reach, 1)
    misses = jnp.where(share, 1 - mean, 1)
    from_top = 1 - with_few_events(nearer_end(misses), misses)
    upper = jnp.where(share & (mean > 0.5), from_top, upper)
    return with_few_events(nearer_end(mean), mean), upper


@functools.cache
def _poisson_bounds(level: float) -> list[float]:
    """For each k up to a few, the Poisson mean at which k or more events have chance 1 − level."""
    means = np.geomspace(1e-17, 50, 8000)
    terms = [np.exp(-means) * means**k / math.factorial(k) for k in range(_FEW_EVENTS)]
    tails = [-np.expm1(-means) - sum(terms[1:k]) for k in range(1, _FEW_EVENTS + 1)]
    return [0.0, *(float(np.interp(1 - level, tail, means)) for tail in tails)]
