"""From moments to cells: the variance rules, and the stand-in for thin cells."""

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.cells import Cells, RowRecord, replace
from pcs_jax._cells.moments import Moments

VARIANCE_RULES = ("cell", "pooled", "moderated", "auto")

# Below this correlation of variances with means, moderating gains more than its bias costs.
_LEAST_CORRELATION = 0.25
# The squared t statistic past which that correlation is not put down to chance.
_LEAST_EVIDENCE = 8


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
        if rule == "auto":
            trust = jnp.where(variances_follow_means(moments)[..., None], 0, trust)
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


def variances_follow_means(moments: Moments) -> Array:
    """Whether each problem's [...] sample variances move with its means, so that "auto" pools.

    Where they do, as for skewed, count and 0/1 outcomes, a cell that is low by chance would get
    too much weight. The test is the correlation of the log variances with the means' standardised
    deviations. Standardising keeps noisy cells, whose means stray either way, from deciding it.
    """
    moments = lax.stop_gradient(moments)
    count, spread = moments.count, moments.spread
    dof, used = jnp.maximum(count - 1, 0), count > 1
    own, pooled = ratio(spread, dof), ratio(_total(spread), _total(dof))
    trust = _trust_in_own_variance(own, dof, pooled, _total(dof))
    relative = ratio(own, pooled)
    variance = (trust * relative + 1 - trust) * moments.weight_sums().concentration
    mean = jnp.where(used, moments.mean, 0)
    weight = used.astype(count.dtype)
    size = _total(weight)

    def centred(x: Array, weight: Array) -> Array:
        return jnp.where(used, x - ratio(_total(weight * x), _total(weight)), 0)

    # τ² by the method of moments, in units of the pooled variance.
    precision = ratio(weight, variance)
    deviation = ratio(centred(mean, precision), root(pooled))
    mass = _total(precision)
    excess = jnp.maximum(_total(precision * deviation**2) - size + 1, 0)
    precision = ratio(weight, variance + ratio(excess, mass - ratio(_total(precision**2), mass)))
    standardised = centred(centred(deviation, precision) * root(precision), weight)
    # The constant keeps a variance of zero from being an outlier.
    logged = centred(jnp.log(relative + 0.02), weight)
    scatter = _total(logged**2)
    explained = ratio(_total(standardised * logged) ** 2, _total(standardised**2) * scatter)
    related = (explained > _LEAST_CORRELATION**2) & (scatter > 1e-6) & (size > 2)
    related &= explained * (size - 2) > _LEAST_EVIDENCE * (1 - explained)

    # The variance of 0/1 rows is a function of their mean, though not a monotone one.
    binomial = count * moments.mean * (1 - moments.mean)
    binary = (jnp.abs(spread - binomial) <= 1e-4 * spread).all(-1)
    return related[..., 0] | binary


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
