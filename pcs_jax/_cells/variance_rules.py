"""From moments to cells: the three variance rules, and the stand-in for thin cells."""

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.cells import Cells, RowRecord, replace
from pcs_jax._cells.moments import Moments

VARIANCE_RULES = ("cell", "pooled", "moderated")


def to_cells(moments: Moments, rule: str, row_status: Array | None = None) -> Cells:
    """The cells [..., J] that ``rule`` makes of these moments."""
    count, spread = moments.count, moments.spread
    own_dof = jnp.maximum(count - 1, 0)
    pooled_dof = _total(own_dof)
    pooled = ratio(_total(spread), pooled_dof)
    own = ratio(spread, own_dof)

    if rule == "cell":
        variance, dof = own, own_dof
    elif rule == "pooled":
        variance, dof = pooled, pooled_dof
    else:
        trust = _trust_in_own_variance(own, own_dof, pooled, pooled_dof)
        variance = trust * own + (1 - trust) * pooled
        dof = jnp.where(trust > 0, jnp.minimum(ratio(own_dof, trust), pooled_dof), pooled_dof)
    thin = spread == 0
    variance = jnp.where(thin, pooled, variance)
    dof = jnp.where(thin, pooled_dof, dof)
    if moments.weights is not None:
        # Kish's design effect, which makes variance/count the robust variance of the mean.
        variance = variance * count * moments.weights.concentration

    no_variance = (pooled_dof == 0) & (_total(count) > 0)
    mean = jnp.where(count > 0, moments.mean, jnp.nan)
    if row_status is not None:
        mean = jnp.where(row_status[..., None] == 0, mean, jnp.nan)
    variance = jnp.where(no_variance | jnp.isnan(mean), jnp.nan, variance)
    return replace(
        Cells(mean, variance, count, dof=dof),
        status=first_failure(row_status, flag(no_variance[..., 0], Status.NO_VARIANCE)),
        _rows=RowRecord(spread, moments.weights, rule),
    )


def _trust_in_own_variance(own: Array, dof: Array, pooled: Array, pooled_dof: Array) -> Array:
    """The weight on each cell's own variance, by the method of moments.

    Under normal errors own/pooled has variance 2/dof + ψ(1 + 2/dof), where ψ is the squared
    coefficient of variation of the true variances. The pooled one then counts as 2/ψ rows.
    """
    chance = 2 * jnp.maximum(_total((dof > 0).astype(dof.dtype)) - 1, 0)
    excess = _total(dof * ratio(own - pooled, pooled) ** 2) - chance
    scale = pooled_dof - ratio(_total(dof * dof), pooled_dof) + chance
    dispersion = jnp.where(chance > 0, jnp.maximum(ratio(excess, scale), 0), 0)
    return dispersion * dof / (dispersion * dof + 2)


def _total(x: Array) -> Array:
    return total(jnp.moveaxis(x, -1, 0))[..., None]
