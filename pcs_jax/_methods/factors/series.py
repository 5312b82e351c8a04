"""The part B of the covariance that is block diagonal: the noise, and the effects within a series.

Without an ordered factor it is diag(v + τ²).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._methods.factors import factorised
from pcs_jax._methods.factors.factorised import Factorised
from pcs_jax._methods.factors.layout import FactorLayout
from pcs_jax._methods.factors.model import at_level
from pcs_jax._methods.factors.terms import Geometry, Term, terms_of


class _Stack(NamedTuple):
    slots: Array  # [series, length], the cells
    seen: Array  # [series, length], 1 or 0
    signal: Array  # [series, length, length], B less the noise
    blocks: Factorised  # [series, length, length]

    def inverse(self) -> Array:
        return jax.vmap(factorised.inverse)(self.blocks) * self.seen[:, None]


class SeriesCovariance(NamedTuple):
    """B, factorised. W is its inverse over the observed cells."""

    weight: Array  # [J], 1/(v + τ²) for a cell in no stack, and otherwise 0
    tau2: Array
    stacks: list[_Stack]
    log_determinant: Array

    def weigh(self, x: Array) -> Array:
        """Wx, for x of shape [J] or [J, p]."""
        found = jnp.expand_dims(self.weight, range(1, x.ndim)) * x
        for stack in self.stacks:
            right = at_level(x, stack.slots) * jnp.expand_dims(stack.seen, range(2, x.ndim + 1))
            part = jax.vmap(factorised.solve)(stack.blocks, right)
            found = found.at[stack.slots].add(part, mode="drop")
        return found

    def kept(self) -> Array:
        """1 − v·diag W [J]: the weight of a cell's own mean, were the other effects known."""
        found = self.tau2 * self.weight
        for stack in self.stacks:
            found = found.at[stack.slots].add((stack.inverse() * stack.signal).sum(-1), mode="drop")
        return found


def is_within_series(term: Term, layout: FactorLayout) -> bool:
    """Whether the term is a part of B."""
    return term.factor is None or layout.is_whole


def series_covariance(
    geometry: Geometry, variances: Array, probes: list[Array] | None
) -> SeriesCovariance:
    """B at the terms' ``variances``. For ``probes``, see ``Equations``."""
    layout, model, _ = geometry
    terms, tau2 = terms_of(layout), variances[len(layout.sizes)]
    alone, stacks, log_determinant = model.observed, [], jnp.zeros_like(tau2)
    for slots, sites in geometry.stacks():
        signal = sum(
            variance * term.correlation(sites).astype(tau2.dtype)
            for term, variance in zip(terms, variances, strict=True)
            if is_within_series(term, layout)
        )
        if probes is not None and layout.is_whole:
            signal += sum(map(_among_cells, probes, model.ids.T))[None]  # type: ignore[index]
        seen = at_level(model.observed, slots)
        signal *= seen[:, :, None] * seen[:, None]
        noise = jax.vmap(jnp.diag)(jnp.where(seen > 0, at_level(model.variance, slots), 1))
        blocks = jax.vmap(factorised.factorise)(signal + noise)
        stacks.append(_Stack(slots, seen, jnp.asarray(signal), blocks))
        log_determinant += jax.vmap(factorised.log_determinant)(blocks).sum()
        alone = alone.at[slots].set(0, mode="drop")
    log_determinant += (alone * jnp.log(model.variance + tau2)).sum()
    return SeriesCovariance(alone / (model.variance + tau2), tau2, stacks, log_determinant)


def _among_cells(covariance: Array, ids: Array) -> Array:
    """Z·covariance·Z′ [J, J], for a covariance of levels or its diagonal."""
    spread = functools.partial(at_level, ids=ids)
    return spread(spread(covariance if covariance.ndim == 2 else jnp.diag(covariance)).T)
