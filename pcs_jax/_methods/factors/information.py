"""What the observed cells can tell of each parameter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.arithmetic import matmul, ratio, root
from pcs_jax._methods.factors.layout import FactorLayout
from pcs_jax._methods.factors.model import MixedModel, at_level, sum_by_level
from pcs_jax._methods.factors.terms import Geometry, Pull, SeriesPath

# A smooth path holds about as much information as this many independent effects.
_PER_PATH = 3


def effects_seen(layout: FactorLayout, model: MixedModel, redundant: Any) -> Array:
    """About how many effects inform each parameter, and 0 for one that cannot be estimated."""
    model = lax.stop_gradient(model)
    observed, dtype = model.observed, model.observed.dtype
    cells = _level_sums(layout, model, observed)
    # The target spans a factor if it fits arbitrary effects exactly.
    arbitrary = np.random.default_rng(0).normal(size=max(layout.sizes))
    probes = at_level(jnp.asarray(arbitrary, dtype), model.ids.T) * observed[None]
    seen = model.target * observed[:, None]
    left = probes - matmul(ratio(matmul(probes, seen), (seen**2).sum(0)[None]), seen.T)
    spanned = (left**2 - jnp.finfo(dtype).eps * probes**2).sum(1) <= 0
    levels = jnp.where(spanned, 0, jnp.maximum(jnp.sign(cells).sum(1) - 1, 1))
    useful = cells.max(1) > 1 if redundant is None else (cells.max(1) > 1) & ~redundant
    residual = jnp.maximum(observed.sum() - (1 - model.unused).sum(), 0)
    plain = jnp.append(jnp.where(useful, levels, 0), residual)
    if not layout.ordered:
        return plain

    periods = jnp.sign(cells[np.array(layout.ordered)]).sum(1)
    common = jnp.where(periods > 1, jnp.minimum(levels[np.array(layout.ordered)], _PER_PATH), 0)
    # At an endless length scale, a series' path counts the cells of that series.
    endless = Geometry(layout, model, jnp.full(len(layout.ordered), 50, dtype))
    peers = SeriesPath().spread(endless, Pull(observed, []))[0] * observed
    series = jnp.round(ratio(observed, peers).sum())
    # Along one factor, the path of a lone series is the common one.
    distinct = (peers.max() > 1) & ((series > 1) | ((periods > 1).sum() > 1))
    own = jnp.where(distinct, jnp.minimum(residual, _PER_PATH * series), 0)
    lengths = jnp.where(periods > 1, common + own, 0)
    return jnp.concatenate([plain, common, own[None], lengths])


def raised_variances(
    layout: FactorLayout, model: MixedModel, parameters: Array, dof: Array
) -> Array:
    """The parameters for intervals: each τ_k² and τ² raised by its error, as a 0 may be more."""
    count = len(layout.sizes) + 1
    variances = parameters[:count]
    weight = model.observed / (model.variance + variances[-1])
    mass = _level_sums(layout, model, weight)
    precision = mass / (1 + variances[:-1, None] * mass)
    information = jnp.append((precision**2).sum(1), (weight**2).sum())
    raised = root(variances**2 + jnp.where(dof[:count] > 0, ratio(2, information), 0))
    return jnp.concatenate([raised, parameters[count:]])


def _level_sums(layout: FactorLayout, model: MixedModel, values: Array) -> Array:
    """Z_k′values [K, the most levels]."""
    return jax.vmap(lambda ids: sum_by_level(values, ids, max(layout.sizes)))(model.ids.T)
