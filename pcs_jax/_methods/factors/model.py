"""One problem as the multilevel equations take it, and what its data can tell."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._methods.factors.equations import Equations, Model, at_level, sum_by_level
from pcs_jax._methods.factors.layout import Layout
from pcs_jax._protocol.problem import Problem
from pcs_jax._protocol.projection import Projection


def standardize(problem: Problem, ids: Array) -> tuple[Model, Array]:
    """The model, and the variance [] that is its unit."""
    dtype, noisy, basis = problem.mean.dtype, problem.variance > 0, problem.project.basis
    typical = ratio(total(noisy.astype(dtype)), total(jnp.where(noisy, problem.precision, 0)))
    unit = jnp.where(typical > 0, typical, ratio(total(problem.deviation**2), problem.size))
    unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
    # An exactly known cell needs some variance for the likelihood to exist at τ² = 0.
    variance = jnp.where(noisy, problem.variance / unit, float(jnp.finfo(dtype).eps) ** 0.35)
    target, unused = basis or (jnp.ones_like(variance)[:, None], jnp.zeros(1, dtype))
    unused = jnp.where(problem.size > 0, unused, 1)
    return Model(variance, problem.observed.astype(dtype), ids, target, unused), unit


def effects_seen(problem: Problem, layout: Layout, model: Model, redundant: Any) -> Array:
    """How many effects inform each variance [K + 1], and 0 for one that cannot be estimated."""
    observed, dtype = model.observed, model.observed.dtype
    cells = _level_sums(layout, model, observed)
    # The target spans a factor if it fits arbitrary effects exactly.
    arbitrary = np.random.default_rng(0).normal(size=max(layout.sizes))
    probes = at_level(jnp.asarray(arbitrary, dtype), model.ids.T) * observed[None]
    left = (probes - jax.vmap(Projection(observed, problem.project.basis))(probes)) * observed[None]
    spanned = (left**2 - jnp.finfo(dtype).eps * probes**2).sum(1) <= 0
    useful = (cells.max(1) > 1) & ~spanned
    if redundant is not None:
        useful &= ~redundant
    levels = jnp.where(useful, jnp.maximum(jnp.sign(cells).sum(1) - 1, 1), 0)
    residual = jnp.maximum(problem.size - total(1 - model.unused), 0)
    return lax.stop_gradient(jnp.append(levels, residual))


def raised_variances(equations: Equations, dof: Array) -> Array:
    """The variances [K + 1] for intervals, raised by their errors: a 0 may well be larger."""
    variances, weight = equations.variances, equations.weight
    mass = _level_sums(equations.layout, equations.model, weight)
    precision = mass / (1 + variances[:-1, None] * mass)
    information = jnp.append((precision**2).sum(1), (weight**2).sum())
    return root(variances**2 + jnp.where(dof > 0, ratio(2, information), 0))


def _level_sums(layout: Layout, model: Model, values: Array) -> Array:
    """Z_k′values [K, the most levels]."""
    return jax.vmap(lambda ids: sum_by_level(values, ids, max(layout.sizes)))(model.ids.T)
