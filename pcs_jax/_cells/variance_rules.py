"""From moments to cells: the variance rules, and the stand-in for thin cells.

The rules take NumPy or JAX moments. ``add`` gives each cell the sum over its problem's cells, so
that a table can apply them to problems of different sizes without compiling anything.
"""

from collections.abc import Callable
from typing import Any, get_args

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import total
from pcs_jax._arrays.portable import ratio, root
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.cells import Cells, RowRecord, replace
from pcs_jax._cells.moments import Moments
from pcs_jax._text.names import VarianceRule

VARIANCE_RULES = get_args(VarianceRule)

# Below this correlation of variances with means, moderating gains more than its bias costs.
_LEAST_CORRELATION = 0.25

Add = Callable[[Any], Any]


def to_cells(moments: Moments, rule: str, row_status: Array | None = None) -> Cells:
    """The cells [..., J] that ``rule`` makes of these moments."""
    count = moments.count
    follow = variances_follow_means(lax.stop_gradient(moments), _add) if rule == "auto" else None
    variance, dof = rule_variances(moments, rule, _add, follow)
    no_variance = (_add(jnp.maximum(count - 1, 0)) == 0) & (_add(count) > 0)
    mean = jnp.where(count > 0, moments.mean, jnp.nan)
    if row_status is not None:
        mean = jnp.where(row_status[..., None] == 0, mean, jnp.nan)
    variance = jnp.where(no_variance | jnp.isnan(mean), jnp.nan, variance)
    return replace(
        Cells(mean, variance, count, dof=dof),
        status=first_failure(row_status, flag(no_variance[..., 0], Status.NO_VARIANCE)),
        _rows=RowRecord(moments.spread, moments.weights, rule),
    )


def rule_variances(moments: Moments, rule: str, add: Add, follow: Any) -> tuple[Any, Any]:
    """Each cell's variance and its degrees of freedom. "auto" pools where ``follow`` is true."""
    count, spread = moments.count, moments.spread
    xp = count.__array_namespace__()
    own_dof = xp.maximum(count - 1, 0)
    pooled_dof = add(own_dof)
    pooled = ratio(add(spread), pooled_dof)
    own = ratio(spread, own_dof)

    if rule == "cell":
        variance, dof = own, own_dof
    elif rule == "pooled":
        variance, dof = pooled, pooled_dof
    else:
        trust = _trust_in_own_variance(ratio(own - pooled, pooled), own_dof, add)
        if rule == "auto":
            trust = xp.where(follow, 0, trust)
        variance = trust * own + (1 - trust) * pooled
        dof = xp.where(trust > 0, xp.minimum(ratio(own_dof, trust), pooled_dof), pooled_dof)
    thin = spread == 0
    variance = xp.where(thin, pooled, variance)
    dof = xp.where(thin, pooled_dof, dof)
    if moments.weights is not None:
        # Kish's design effect, which makes variance/count the robust variance of the mean.
        variance = variance * count * moments.weights.concentration
    return variance, dof


def variances_follow_means(moments: Moments, add: Add) -> Any:
    """Whether the sample variances in each cell's problem move with its means.

    Where they do, as for skewed, count and 0/1 outcomes, a cell that is low by chance would get
    too much weight. The test is the correlation of the log variances with the means' standardised
    deviations. Standardising keeps noisy cells, whose means stray either way, from deciding it.
    """
    count, spread = moments.count, moments.spread
    xp = count.__array_namespace__()
    dof, used = xp.maximum(count - 1, 0), count > 1
    pooled = ratio(add(spread), add(dof))
    relative = ratio(ratio(spread, dof), pooled)
    trust = _trust_in_own_variance(relative - 1, dof, add)
    concentration = ratio(1, count) if moments.weights is None else moments.weights.concentration
    variance = (trust * relative + 1 - trust) * concentration
    weight = used.astype(count.dtype)
    size = add(weight)

    def centred(x: Any, weight: Any) -> Any:
        return xp.where(used, x - ratio(add(weight * x), add(weight)), 0)

    # τ² by the method of moments, in units of the pooled variance.
    precision = ratio(weight, variance)
    deviation = ratio(centred(xp.where(used, moments.mean, 0), precision), root(pooled))
    mass = add(precision)
    excess = xp.maximum(add(precision * deviation**2) - size + 1, 0)
    precision = ratio(weight, variance + ratio(excess, mass - ratio(add(precision**2), mass)))
    standardised = centred(centred(deviation, precision) * root(xp.abs(precision)), weight)
    # The constant keeps a variance of zero from being an outlier.
    logged = centred(xp.log(relative + 0.02), weight)
    scatter = add(logged**2)
    explained = ratio(add(standardised * logged) ** 2, add(standardised**2) * scatter)
    related = (explained > _LEAST_CORRELATION**2) & (scatter > 1e-6) & (size > 2)
    # With more cells, t² can be held to a higher bar and still find what matters.
    related &= explained * (size - 2) > xp.clip(2 + size / 5, 8, 14) * (1 - explained)

    # The variance of 0/1 rows is a function of their mean, though not a monotone one.
    unlike = xp.abs(spread - count * moments.mean * (1 - moments.mean)) > 1e-4 * spread
    return related | (add(unlike.astype(count.dtype)) == 0)


def _trust_in_own_variance(departure: Any, dof: Any, add: Add) -> Any:
    """The weight on each cell's own variance, from its ``departure``, own/pooled − 1.

    Under normal errors own/pooled has variance 2/dof + ψ(1 + 2/dof), where ψ is the squared
    coefficient of variation of the true variances. The pooled one then counts as 2/ψ rows.
    """
    xp, pooled_dof = dof.__array_namespace__(), add(dof)
    chance = 2 * xp.maximum(add((dof > 0).astype(dof.dtype)) - 1, 0)
    excess = add(dof * departure**2) - chance
    scale = pooled_dof - ratio(add(dof * dof), pooled_dof) + chance
    dispersion = xp.where(chance > 0, xp.maximum(ratio(excess, scale), 0), 0)
    return dispersion * dof / (dispersion * dof + 2)


def _add(x: Array) -> Array:
    return total(jnp.moveaxis(x, -1, 0))[..., None]
