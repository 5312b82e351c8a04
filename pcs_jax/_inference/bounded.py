"""Intervals for means that cannot leave a range: shares in [0, 1], and counts from 0.

The formulas take NumPy or JAX arrays.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from pcs_jax._arrays.portable import ratio, root
from pcs_jax._cells.cells import Cells
from pcs_jax._cells.sampling import Sampling
from pcs_jax._inference.student import t_critical_value

_FEW_EVENTS = 3


def sampling_of(cells: Cells, size: Any) -> Sampling | None:
    """What the rows said of the means, or else the law of counts in cells of this ``size`` [J]."""
    if cells._rows is not None and cells._rows.sampling is not None:
        return cells._rows.sampling
    if cells.counted is None:
        return None
    zero = jnp.zeros_like(size)
    known = Sampling.within(zero, zero + (1 if cells.counted == "trials" else jnp.inf))
    return known._replace(dispersion=ratio(1, size))


def confine(
    lower: Any, upper: Any, mean: Any, sampling: Sampling, *, raw: Any, level: float
) -> tuple[Any, Any]:
    """The intervals [J] cut to the outcome's range.

    Where they are the ``raw`` means' own, or nothing of them is left, ``sampling`` gives new ones.
    """
    xp = mean.__array_namespace__()
    own, scored = sampling.variance > 0, sampling.dispersion > 0
    estimated = xp.where(scored, ~sampling.exact, own)
    critical = t_critical_value(xp.where(estimated, sampling.dof, xp.inf), level)
    margin = xp.where(own, critical * root(sampling.variance), (upper - lower) / 2)
    # Adjusting for covariates can take a mean out of its range.
    mean = xp.clip(mean, sampling.low, sampling.high)
    score = _score_bounds(xp.where(scored, mean, 0), sampling, critical, level)
    anew = raw | (xp.maximum(lower, sampling.low) >= xp.minimum(upper, sampling.high))
    lower = xp.where(anew, xp.where(scored, score[0], mean - margin), lower)
    upper = xp.where(anew, xp.where(scored, score[1], mean + margin), upper)
    return xp.maximum(lower, sampling.low), xp.minimum(upper, sampling.high)


def _score_bounds(mean: Any, sampling: Sampling, critical: Any, level: float) -> tuple[Any, Any]:
    """The μ for which (ȳ − μ)² ≤ c²φμ(1 − μ/high): for shares, Wilson's interval.

    Beside one to three events that interval is too short toward zero, so there its end is the
    one-sided Poisson bound (Brown, Cai and DasGupta, 2001).
    """
    xp, share = mean.__array_namespace__(), sampling.high == 1
    reach = critical**2 * sampling.dispersion

    def nearer_end(mean: Any) -> Any:
        # The product of the two roots gives this one without cancellation.
        return ratio(mean**2, mean + reach / 2 + half_width)

    def with_few_events(end: Any, mean: Any) -> Any:
        events = ratio(mean, sampling.dispersion)
        known = xp.arange(_FEW_EVENTS + 1, dtype=mean.dtype)
        bound = xp.interp(events, known, xp.asarray(_poisson_bounds(level), mean.dtype))
        few = events < _FEW_EVENTS + 0.5
        return xp.where(few, xp.minimum(end, bound * sampling.dispersion), end)

    half_width = root(reach * (mean * xp.where(share, 1 - mean, 1) + reach / 4))
    upper = (mean + reach / 2 + half_width) / xp.where(share, 1 + reach, 1)
    misses = xp.where(share, 1 - mean, 1)
    from_top = 1 - with_few_events(nearer_end(misses), misses)
    upper = xp.where(share & (mean > 0.5), from_top, upper)
    return with_few_events(nearer_end(mean), mean), upper


@functools.cache
def _poisson_bounds(level: float) -> list[float]:
    """For each k up to a few, the Poisson mean at which k or more events have chance 1 − level."""
    means = np.geomspace(1e-17, 50, 8000)
    terms = [np.exp(-means) * means**k / math.factorial(k) for k in range(_FEW_EVENTS)]
    tails = [-np.expm1(-means) - sum(terms[1:k]) for k in range(1, _FEW_EVENTS + 1)]
    return [0.0, *(float(np.interp(1 - level, tail, means)) for tail in tails)]
