"""The raw means' own intervals: Student's, or score intervals for shares and counts."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from pcs_jax._arrays.arithmetic import ratio, root
from pcs_jax._cells.cells import Cells
from pcs_jax._cells.sampling import Sampling
from pcs_jax._cells.variance_rules import sampling_of_rows
from pcs_jax._inference.student import t_critical_value

_FEW_EVENTS = 3


def sampling_of(cells: Cells, size: Any) -> Sampling | None:
    """What the rows said of the means, or else the law of counts in cells of this ``size`` [J]."""
    if (rows := cells._rows) is not None and (rows.sampling is not None or rows.rule == "auto"):
        return rows.sampling or sampling_of_rows(cells, rows)
    if cells.counted is None:
        return None
    zero = jnp.zeros_like(size)
    known = Sampling.within(zero, zero + (1 if cells.counted == "trials" else jnp.inf))
    return known._replace(dispersion=ratio(1, size))


def own_variance(mean: Any, sampling: Sampling) -> Any:
    """The variance [J] that each cell's own rows, or its own rate, give its mean."""
    by_law = sampling.dispersion * mean * jnp.where(sampling.high == 1, 1 - mean, 1)
    return jnp.maximum(jnp.where(sampling.follows, sampling.variance, 0), by_law)


def raw_bounds(mean: Any, margin: Any, sampling: Sampling | None, level: float) -> tuple[Any, Any]:
    """The ends [J] that cover each cell: ȳ ± ``margin``, unless ``sampling`` knows better."""
    if sampling is None:
        return mean - margin, mean + margin
    own, scored = sampling.variance > 0, sampling.dispersion > 0
    estimated = jnp.where(scored, ~sampling.exact, own)
    critical = t_critical_value(jnp.where(estimated, sampling.dof, jnp.inf), level)
    margin = jnp.where(own, critical * root(sampling.variance), margin)
    # Adjusting for covariates can take a mean out of its range.
    mean = jnp.clip(mean, sampling.low, sampling.high)
    lower, upper = _score_bounds(jnp.where(scored, mean, 0), sampling, critical, level)
    return jnp.where(scored, lower, mean - margin), jnp.where(scored, upper, mean + margin)


def _score_bounds(mean: Any, sampling: Sampling, critical: Any, level: float) -> tuple[Any, Any]:
    """The μ for which (ȳ − μ)² ≤ c²φμ(1 − μ/high): for shares, Wilson's interval.

    Beside one to three events that interval is too short toward zero, so there its end is the
    one-sided Poisson bound (Brown, Cai and DasGupta, 2001).
    """
    share = sampling.high == 1
    reach = critical**2 * sampling.dispersion

    def nearer_end(mean: Any) -> Any:
        # The product of the two roots gives this one without cancellation.
        return ratio(mean**2, mean + reach / 2 + half_width)

    def with_few_events(end: Any, mean: Any) -> Any:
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
