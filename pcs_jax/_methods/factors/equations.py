"""The mixed-model equations of one problem, solved without the covariance of its cells.

    V = B + Σ_k Z_k G_k Z_k′

B is block diagonal, and G_k is the covariance of factor k's effects. The nested factors are
eliminated one after another, finest first, and each step is diagonal. What is left is one dense
matrix, with a row for each crossed level and each column of the target.

A level of an unordered factor is a union of series, so against it W = B⁻¹ acts as its row sums.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import matmul
from pcs_jax._arrays.linalg import block_diagonal, inverse_cholesky
from pcs_jax._methods.factors import factorised
from pcs_jax._methods.factors.layout import NOWHERE, FactorLayout
from pcs_jax._methods.factors.model import MixedModel, at_level, sum_by_level
from pcs_jax._methods.factors.series import SeriesCovariance, series_covariance
from pcs_jax._methods.factors.terms import Geometry, Pull, terms_of


class Blup(NamedTuple):
    """The best linear prediction from some means y."""

    fixed: Array  # [J], the target's fit
    shared: Array  # [J], that plus the effects that are not in B
    pull: Pull
    wald: Array  # [], y′Py


class _Tier(eqx.Module):
    """The levels of one nested factor, once the finer ones are eliminated."""

    factor: int = eqx.field(static=True)
    parent: Array  # the level of each cell, or of each level of the tier below
    variance: Array  # [levels], τ_k²
    mass: Array  # [levels], the precision of each level's mean
    sums: Array  # [levels, q], the dense columns summed under those precisions
    kept: Array  # [levels], 1/(1 + τ_k²·mass)


def split_parameters(
    layout: FactorLayout, model: MixedModel, parameters: Array
) -> tuple[Array, Geometry]:
    """The terms' variances, and the geometry at the length scales."""
    count = len(terms_of(layout))
    return parameters[:count], Geometry(layout, model, parameters[count:])


def level_covariances(geometry: Geometry, variances: Array) -> list[Array]:
    """Each G_k: [levels, levels] for an ordered factor, and otherwise its diagonal [levels]."""
    layout = geometry.layout
    found = [
        jnp.zeros((size,) * (2 if k in layout.ordered else 1), variances.dtype)
        for k, size in enumerate(layout.sizes)
    ]
    for term, variance in zip(terms_of(layout), variances, strict=True):
        if (k := term.factor) in layout.ordered:
            found[k] += variance * term.correlation(geometry.levels(k)).astype(variances.dtype)
        elif k is not None:
            found[k] += variance
    return found


class Equations(eqx.Module):
    """The equations at given parameters, factorised.

    ``probes`` are zeros that are added to each G_k, for derivatives in its entries.
    """

    layout: FactorLayout = eqx.field(static=True)
    model: MixedModel
    within: SeriesCovariance
    log_determinant: Array  # [], log det V + log det X′V⁻¹X, less log det B
    _columns: Array  # [J, crossed]
    _tiers: list[_Tier]
    _root: Array  # [q, q], or its diagonal [q]: the dense coefficients are solved for in its units
    _dense: factorised.Factorised  # [q, q]

    def __init__(
        self,
        layout: FactorLayout,
        model: MixedModel,
        parameters: Array,
        probes: list[Array] | None = None,
    ) -> None:
        self.layout, self.model = layout, model
        variances, geometry = split_parameters(layout, model, parameters)
        self.within = series_covariance(geometry, variances, probes)
        priors = level_covariances(geometry, variances)
        if probes is not None:
            priors = list(map(jnp.add, priors, probes))
        self._columns = _dense_columns(layout, model.ids)
        weight, target = self.within.weigh(model.observed), self.within.weigh(model.target)
        self._tiers = self._eliminate_nested(priors, weight, target)

        gram, self.log_determinant = self._dense_gram(weight, target), jnp.zeros_like(variances[0])
        for tier in self._tiers:
            gram -= matmul(tier.sums.T * (tier.variance * tier.kept)[None], tier.sums)
            self.log_determinant += jnp.log1p(tier.variance * tier.mass).sum()

        # Solving in units of a root of G_k needs no G_k⁻¹, so a variance may be 0.
        roots = [_root(priors[k]) for k in layout.crossed] + [jnp.ones_like(model.unused)]
        if layout.stacks:
            self._root = block_diagonal([x if x.ndim == 2 else jnp.diag(x) for x in roots])
            gram = matmul(matmul(self._root.T, gram), self._root)
        else:
            self._root = jnp.concatenate(roots)
            gram *= jnp.outer(self._root, self._root)
        prior = jnp.pad(model.unused, (layout.crossed_levels, 0), constant_values=1)
        self._dense = factorised.factorise(gram + jnp.diag(prior))
        self.log_determinant += factorised.log_determinant(self._dense)

    @jax.jit
    def solve(self, mean: Array) -> Blup:
        """The effects that these means [J] imply."""
        layout, model, root = self.layout, self.model, self._root
        split = layout.crossed_levels
        weighted = self.within.weigh(mean)
        crossed = jnp.zeros(split, mean.dtype).at[self._columns].add(weighted[:, None], mode="drop")
        right = jnp.concatenate([crossed, matmul(weighted, model.target)])
        totals = []
        for tier in self._tiers:
            totals.append(sum_by_level(weighted, tier.parent, len(tier.mass)))
            weighted = tier.kept * totals[-1]
            right -= matmul(tier.variance * weighted, tier.sums)

        times = matmul if root.ndim == 2 else jnp.multiply
        standard = factorised.solve(self._dense, times(right, root))
        coefficients = times(root, standard)
        # As a sum of squares at its minimum, y′Py is insensitive to rounding in the effects.
        wald = (standard[:split] ** 2).sum()

        scores, start = {}, 0
        for k in layout.crossed:
            own = slice(start, start := start + layout.sizes[k])
            if k not in layout.ordered:
                scores[k] = standard[own] / (root if root.ndim == 1 else jnp.diagonal(root))[own]
        inherited = jnp.zeros_like(weighted)
        for tier, total in zip(self._tiers[::-1], totals[::-1], strict=True):
            unexplained = total - matmul(tier.sums, coefficients) - tier.mass * inherited
            score = scores[tier.factor] = tier.kept * unexplained
            wald += (tier.variance * score**2).sum()
            inherited = at_level(inherited + tier.variance * score, tier.parent)

        fixed = matmul(model.target, coefficients[split:])
        shared = fixed + at_level(coefficients, self._columns).sum(1)
        shared += inherited if self._tiers else 0
        pull = self.within.weigh(mean - shared)
        levels = [
            scores[k] if k in scores else sum_by_level(pull, model.ids[:, k], size)
            for k, size in enumerate(layout.sizes)
        ]
        return Blup(fixed, shared, Pull(pull, levels), wald + (pull * (mean - shared)).sum())

    def _against_dense(self, rows: Array, size: int, weight: Array, target: Array) -> Array:
        """Z′WD [size, q] for the dense columns D, where Z has ones at each cell's ``rows``.

        ``weight`` [J] is W's row sums, and ``target`` [J, p] is WX.
        """
        crossed = jnp.zeros((size, self.layout.crossed_levels), weight.dtype)
        pairs = crossed.at[rows[:, :, None], self._columns[:, None]]
        crossed = pairs.add(weight[:, None, None], mode="drop")
        fixed = jnp.zeros((size, target.shape[1]), weight.dtype)
        fixed = fixed.at[rows].add(target[:, None], mode="drop")
        return jnp.concatenate([crossed, fixed], 1)

    def _dense_gram(self, weight: Array, target: Array) -> Array:
        """D′WD [q, q]."""
        layout, split = self.layout, self.layout.crossed_levels
        top = self._against_dense(self._columns, split, weight, target)
        # Between ordered factors the row sums are not enough.
        ordered = self._columns[:, np.flatnonzero(np.isin(layout.crossed, layout.ordered))]
        for stack in self.within.stacks if layout.stacks else ():
            entries = stack.inverse() - jax.vmap(jnp.diag)(at_level(weight, stack.slots))
            columns = jnp.moveaxis(at_level(ordered, stack.slots, NOWHERE), -1, 0)
            pairs = top.at[columns[:, None, :, :, None], columns[None, :, :, None, :]]
            top = pairs.add(entries[None, None], mode="drop")
        corner = matmul(target.T, self.model.target)
        return jnp.concatenate([top, jnp.concatenate([top[:, split:].T, corner], 1)])

    def _eliminate_nested(self, priors: list[Array], weight: Array, target: Array) -> list[_Tier]:
        tiers: list[_Tier] = []
        for k in self.layout.nested:
            parent, size = self.model.ids[:, k], self.layout.sizes[k]
            if tiers:
                below = tiers[-1]
                inner = self.model.ids[:, below.factor]
                parent = (
                    jnp.full(len(below.mass), size, parent.dtype).at[inner].min(parent, mode="drop")
                )
                mass = sum_by_level(below.kept * below.mass, parent, size)
                sums = sum_by_level(below.kept[:, None] * below.sums, parent, size)
            else:
                mass = sum_by_level(weight, parent, size)
                sums = self._against_dense(parent[:, None], size, weight, target)
            tiers.append(_Tier(k, parent, priors[k], mass, sums, 1 / (1 + priors[k] * mass)))
        return tiers


def _root(covariance: Array) -> Array:
    """An L with LL′ = G_k, or its diagonal. The offset keeps its derivative finite at 0."""
    eps, size = float(jnp.finfo(covariance.dtype).eps), len(covariance)
    if covariance.ndim == 1:
        return jnp.sqrt(covariance + eps**2)
    # A very smooth path's covariance is singular but for rounding.
    jitter = max(16 * size**0.5 * eps, eps**0.75) * jnp.diagonal(covariance) + eps**2
    covariance += jnp.diag(jitter)
    return matmul(covariance, inverse_cholesky(covariance).T)


def _dense_columns(layout: FactorLayout, ids: Array) -> Array:
    """The dense matrix's column [J, crossed] for each crossed level of each cell."""
    sizes = np.array([layout.sizes[k] for k in layout.crossed], np.int32)[None]
    own = ids[:, np.array(layout.crossed, np.int32)]
    return jnp.where(own < sizes, own + (sizes.cumsum(1, np.int32) - sizes), NOWHERE)
