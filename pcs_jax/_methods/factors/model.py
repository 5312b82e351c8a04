"""One problem as the multilevel equations take it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import matmul, ratio, root
from pcs_jax._methods.factors.layout import FactorLayout
from pcs_jax._protocol.problem import Problem

# In ranges of the positions: so far that no length scale gives any correlation.
_OUT_OF_REACH = 1e4


class MixedModel(NamedTuple):
    """The design of one problem, and the variances of its means in a typical one's units."""

    variance: Array  # [J], v_j > 0
    observed: Array  # [J], 1 or 0
    ids: Array  # [J, K], with NOWHERE for no level
    target: Array  # [J, p], with orthogonal columns over the observed cells
    unused: Array  # [p], 1 for a column that no observed cell informs
    periods: tuple[Array, ...] = ()  # each ordered factor's positions [levels], with range 1
    slots: Array | None = None  # [N], the cell in each place of the stacks of series


def sum_by_level(values: Array, ids: Array, size: int) -> Array:
    """Z′values."""
    return jax.ops.segment_sum(values, ids, size)


def at_level(values: Array, ids: Array, missing: int = 0) -> Array:
    """Z·values."""
    return values.at[ids].get(mode="fill", fill_value=missing)


def design_of(
    problem: Problem, layout: FactorLayout, ids: Array, positions: Array | None, slots: Array | None
) -> tuple[MixedModel, Array]:
    """The model with variances of 1, and the range [O] of each ordered factor's positions."""
    ones = jnp.ones_like(problem.mean)
    target, unused = problem.project.basis or (ones[:, None], jnp.zeros(1, ones.dtype))
    unused = jnp.where(problem.size > 0, unused, 1)
    periods, spans = [], []
    for k, position in zip(layout.ordered, () if positions is None else positions.T, strict=True):
        size, seen = layout.sizes[k], problem.observed & (ids[:, k] < layout.sizes[k])
        span = jnp.where(seen, position, -jnp.inf).max() - jnp.where(seen, position, jnp.inf).min()
        spans.append(jnp.where(span > 0, span, 1))
        place = jax.ops.segment_max(position / spans[-1], ids[:, k], size)
        apart = -_OUT_OF_REACH * jnp.arange(1, size + 1, dtype=ones.dtype)
        periods.append(jnp.where(jnp.isfinite(place), place, apart))
    observed = problem.observed.astype(ones.dtype)
    model = MixedModel(ones, observed, ids, target, unused, tuple(periods), slots)
    return model, jnp.asarray(spans, ones.dtype)


def first_fit(model: MixedModel, fitted: Array) -> Array:
    """``fitted`` [J] as the target times constants.

    No result depends on which such fit is taken out of the means first, so it needs no derivative.
    """
    seen = model.target * model.observed[:, None]
    coefficients = ratio(matmul(fitted, seen), (seen**2).sum(0))
    return matmul(model.target, lax.stop_gradient(coefficients))


def standardize(
    model: MixedModel, deviation: Array, variance: Array
) -> tuple[MixedModel, Array, Array]:
    """The model and the deviations [J] in units of a typical standard error, and its square [].

    Sums of weights lose the other cells beside one that is too heavy, so variances are kept
    within what the float type can hold side by side.
    """
    eps, noisy = float(jnp.finfo(variance.dtype).eps), variance > 0
    excess = ratio(jnp.maximum(deviation**2 - 25 * variance, 0).sum(), model.observed.sum())
    unit = jnp.maximum(_median(lax.stop_gradient(variance)), eps**0.5 * excess)
    unit = lax.stop_gradient(jnp.where(noisy.any(), unit, excess))
    unit = jnp.where(unit > 0, unit, 1)
    # A lower floor slows the search, so it is used only to tell two very precise cells apart.
    known = lax.stop_gradient(jnp.where(noisy, variance, jnp.inf))
    second = jnp.where(known > known.min(), known, jnp.inf).min()
    floor = jnp.clip(8 * eps**0.4 * second, eps**0.5 * unit, eps**0.4 * unit)
    # An exactly known cell needs some variance for the likelihood to exist at τ² = 0.
    held = jnp.where(noisy, jnp.clip(variance, floor, unit / eps**2) / unit, eps**0.35)
    model = model._replace(variance=jnp.where(model.observed > 0, held, 1))
    return model, in_standard_units(deviation, variance, unit), unit


def in_standard_units(deviation: Array, variance: Array, unit: Array) -> Array:
    """The deviations [J]. A cell too noisy to matter keeps its distance in standard errors."""
    eps = float(jnp.finfo(variance.dtype).eps)
    return deviation / lax.stop_gradient(root(jnp.maximum(unit, eps**2 * variance)))


def _median(variance: Array) -> Array:
    """About the median of the positive entries, by bisection: sorting would cost far more."""
    noisy = variance > 0
    logs = jnp.log(jnp.where(noisy, variance, 1))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = jnp.where(noisy, jnp.sign(logs - middle), 0).sum() > 0
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    ends = jnp.where(noisy, logs, logs.max()).min(), jnp.where(noisy, logs, logs.min()).max()
    return jnp.exp(lax.fori_loop(0, 7, halve, ends)[0])
