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
from pcs_jax._cells.sampling import Sampling
from pcs_jax._text.names import VarianceRule

VARIANCE_RULES = get_args(VarianceRule)

# Below this correlation of variances with means, moderating gains more than its bias costs.
_LEAST_CORRELATION = 0.25
# With fewer degrees of freedom than this, one row has all of a cell's weight.
_LEAST_DOF = 1e-3
_FEW_REPEATS = 5

Add = Callable[[Any], Any]


def to_cells(moments: Moments, rule: str, row_status: Array | None = None) -> Cells:
    """The cells [..., J] that ``rule`` makes of these moments."""
    count = moments.count
    follow = variances_follow_means(lax.stop_gradient(moments), _add) if rule == "auto" else None
    variance, dof = rule_variances(moments, rule, _add, follow)
    if rule == "auto":
        sparse, binomial = binomial_variances(moments, _add)
        variance, dof = jnp.where(sparse, binomial, variance), jnp.where(sparse, jnp.inf, dof)
    no_variance = _add(((dof == 0) & (count > 0)).astype(count.dtype)) > 0
    mean = jnp.where(count > 0, moments.mean, jnp.nan)
    if row_status is not None:
        mean = jnp.where(row_status[..., None] == 0, mean, jnp.nan)
    variance = jnp.where(no_variance | jnp.isnan(mean), jnp.nan, variance)
    return replace(
        Cells(mean, variance, count, dof=dof),
        status=first_failure(row_status, flag(no_variance[..., 0], Status.NO_VARIANCE)),
        _rows=RowRecord(moments.spread, moments.weights, rule, moments.precision),
    )


def sampling_of_rows(cells: Cells, rows: RowRecord) -> Sampling:
    """What the rule "auto" leaves for intervals to allow for, in cells that it made."""
    mean = jnp.where(cells.count > 0, cells.mean, 0)
    moments = Moments(cells.count, mean, rows.spread, rows.weights, rows.precision)
    follows = variances_follow_means(lax.stop_gradient(moments), _add) & (cells.count > 0)
    binary = _are_binary(moments, _add) & (cells.count > 0)
    variance, dof = own_errors(moments)
    return Sampling(
        low=jnp.where(binary, 0, jnp.full_like(mean, -jnp.inf)),
        high=jnp.where(binary, 1, jnp.full_like(mean, jnp.inf)),
        variance=jnp.where(follows | (rows.weights is not None), variance, 0),
        dof=jnp.maximum(dof, 1),
        dispersion=jnp.where(binary, ratio(moments.design_effect(), cells.count), 0),
        exact=binary,
        follows=follows,
        residual=jnp.zeros_like(follows),
    )


def own_errors(moments: Moments) -> tuple[Any, Any]:
    """The variance of each mean from its own rows, and its degrees of freedom.

    A heavy row pulls the mean toward itself, which hides its residual from the sandwich. The
    jackknife (HC3) restores it, and under equal weights is s²/n.
    """
    count, weights = moments.count, moments.weights
    xp = count.__array_namespace__()
    if weights is None or weights.jackknife is None:
        spread, dof = own_spread(moments)
        return ratio(spread * moments.design_effect(), dof * count), dof
    variance = ratio(weights.jackknife * xp.maximum(count - 1, 0), count)
    return variance, xp.maximum(ratio(1, weights.concentration) - 1, 1)


def own_spread(moments: Moments) -> tuple[Any, Any]:
    """Each cell's sum of squares and its degrees of freedom, whose ratio estimates σ².

    Under relative weights Σp²e² has the mean σ²(Σp² − 2Σp³ + (Σp²)²), and rests on about
    (Σp²)³/(Σp³)² rows. So a cell with one heavy row tends to a cell of that row.
    """
    count, spread, weights = moments.count, moments.spread, moments.weights
    xp = count.__array_namespace__()
    if weights is None or weights.cubes is None:
        return xp.where(count > 1, spread, 0), xp.maximum(count - 1, 0)
    squares, typical = weights.concentration, ratio(weights.cubes, weights.concentration)
    dof = ratio(squares, typical**2) - 1
    dof = xp.where(dof > _LEAST_DOF, dof, 0)
    return ratio(dof * spread, count * (1 - 2 * typical + squares)), dof


def binomial_variances(moments: Moments, add: Add) -> tuple[Any, Any]:
    """Where 0/1 rows are too few or too alike within cells to pool, and their law's variance."""
    count = moments.count
    spread, dof = own_spread(moments)
    rate, cells = ratio(add(count * moments.mean), add(count)), add((count > 0).astype(count.dtype))
    # Cells of all 0 or all 1 show that rows agree only if there are repeats of both kinds.
    few = (add(dof * moments.mean) < _FEW_REPEATS) | (add(dof * (1 - moments.mean)) < _FEW_REPEATS)
    sparse = _are_binary(moments, add) & (((add(spread) == 0) & few) | (add(dof) < cells))
    return sparse & (rate > 0) & (rate < 1), rate * (1 - rate) * moments.design_effect()


def _are_binary(moments: Moments, add: Add) -> Any:
    count, mean, spread = moments[:3]
    unlike = abs(spread - count * mean * (1 - mean)) > 1e-4 * spread
    return add(unlike.astype(count.dtype)) == 0


def rule_variances(moments: Moments, rule: str, add: Add, follow: Any) -> tuple[Any, Any]:
    """Each cell's variance and its degrees of freedom. "auto" pools where ``follow`` is true."""
    xp = moments.count.__array_namespace__()
    # The paper's rule takes the sandwich as it is.
    spread, own_dof = own_spread(moments._replace(weights=None) if rule == "cell" else moments)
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
    return variance * moments.design_effect(), xp.where(dof > 0, xp.maximum(dof, 1), 0)


def variances_follow_means(moments: Moments, add: Add) -> Any:
    """Whether the sample variances in each cell's problem move with its means.

    Where they do, as for skewed, count and 0/1 outcomes, a cell that is low by chance would get
    too much weight. The test is the correlation of the log variances with the means' standardised
    deviations. Standardising keeps noisy cells, whose means stray either way, from deciding it.
    """
    count, (spread, dof) = moments.count, own_spread(moments)
    xp, used = count.__array_namespace__(), dof > 0.5
    pooled = ratio(add(spread), add(dof))
    relative = ratio(ratio(spread, dof), pooled)
    trust = _trust_in_own_variance(relative - 1, dof, add)
    variance = (trust * relative + 1 - trust) * ratio(moments.design_effect(), count)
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
    return related | _are_binary(moments, add)


def _trust_in_own_variance(departure: Any, dof: Any, add: Add) -> Any:
    """The weight on each cell's own variance, from its ``departure``, own/pooled − 1.

    Under normal errors own/pooled has variance 2/dof + ψ(1 + 2/dof), where ψ is the squared
    coefficient of variation of the true variances. The pooled one then counts as 2/ψ rows.
    """
    xp, pooled_dof = dof.__array_namespace__(), add(dof)
    chance = 2 * xp.maximum(add(xp.minimum(dof, 1)) - 1, 0)
    excess = add(dof * departure**2) - chance
    scale = pooled_dof - ratio(add(dof * dof), pooled_dof) + chance
    dispersion = xp.where(chance > 0, xp.maximum(ratio(excess, scale), 0), 0)
    return dispersion * dof / (dispersion * dof + 2)


def _add(x: Array) -> Array:
    return total(jnp.moveaxis(x, -1, 0))[..., None]
