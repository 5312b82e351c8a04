"""The mixed-model equations of one problem, solved without the covariance of its cells.

    V = diag(v + τ²) + Σ_k τ_k² Z_k Z_k′

The nested factors are eliminated one after another, finest first, and each step is diagonal. What
is left is one dense matrix, with a row for each crossed level and each column of the target.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import matmul
from pcs_jax._arrays.linalg import inverse_cholesky
from pcs_jax._methods.factors.layout import Layout

# Beyond every array, so that sums drop it and look-ups give 0.
NOWHERE = 2**30


class Model(NamedTuple):
    """One problem, in units of a typical standard error."""

    variance: Array  # [J], v_j > 0
    observed: Array  # [J], 1 or 0
    ids: Array  # [J, K], with NOWHERE for no level
    target: Array  # [J, p]
    unused: Array  # [p], 1 for a column that no observed cell informs


class Effects(NamedTuple):
    """The best linear prediction from some means y, for which Py is V⁻¹ times their residual."""

    fixed: Array  # [J], the target's fit
    by_factor: Array  # [J, K], the effect of each cell's levels
    residual: Array  # [J], the means less both
    scores: list[Array]  # Z_k′Py [levels] for each factor
    wald: Array  # [], y′Py


class _Tier(eqx.Module):
    """The levels of one nested factor, once the finer ones are eliminated."""

    factor: int = eqx.field(static=True)
    parent: Array  # the level of each cell, or of each level of the tier below
    mass: Array  # [levels], the precision of each level's mean
    sums: Array  # [levels, q], the dense columns summed under those precisions
    kept: Array  # [levels], 1/(1 + τ_k²·mass)


def sum_by_level(values: Array, ids: Array, size: int) -> Array:
    """Z′values."""
    return jax.ops.segment_sum(values, ids, size)


def at_level(values: Array, ids: Array) -> Array:
    """Z·values."""
    return values.at[ids].get(mode="fill", fill_value=0)


class Equations(eqx.Module):
    """The factorised equations at ``variances`` [K + 1]: each τ_k², then τ²."""

    layout: Layout = eqx.field(static=True)
    model: Model
    variances: Array
    weight: Array  # [J], 1/(v_j + τ²)
    log_determinant: Array  # [], log det V + log det X′V⁻¹X
    _columns: Array  # [J, crossed]
    _tiers: list[_Tier]
    _scale: Array  # [q]
    _whiten: Array  # [q, q], the inverse Cholesky factor of the scaled dense matrix

    def __init__(self, layout: Layout, model: Model, variances: Array) -> None:
        self.layout, self.model, self.variances = layout, model, variances
        self.weight = model.observed / (model.variance + variances[-1])
        self._columns = _dense_columns(layout, model.ids)
        self._tiers = self._eliminate_nested()

        gram = self._dense_gram()
        self.log_determinant = (model.observed * jnp.log(model.variance + variances[-1])).sum()
        for tier in self._tiers:
            gram -= matmul(tier.sums.T * (variances[tier.factor] * tier.kept), tier.sums)
            self.log_determinant += jnp.log1p(variances[tier.factor] * tier.mass).sum()

        # Crossed effects are solved for in units of τ_k, which needs no 1/τ_k. The offset keeps
        # the derivative in τ_k² finite at 0.
        deviation = jnp.sqrt(variances + float(jnp.finfo(variances.dtype).eps) ** 2)
        scales = [jnp.full(layout.sizes[k], deviation[k]) for k in layout.crossed]
        self._scale = jnp.concatenate([*scales, jnp.ones_like(model.unused)])
        prior = jnp.pad(model.unused, (layout.crossed_levels, 0), constant_values=1)
        self._whiten = inverse_cholesky(
            jnp.outer(self._scale, self._scale) * gram + jnp.diag(prior)
        )
        self.log_determinant -= 2 * jnp.log(jnp.diagonal(self._whiten)).sum()

    @jax.jit
    def solve(self, mean: Array) -> Effects:
        """The effects that these means [J] imply."""
        layout, model, variances = self.layout, self.model, self.variances
        weighted = self.weight * mean
        crossed = jnp.zeros(layout.crossed_levels, mean.dtype)
        crossed = crossed.at[self._columns].add(weighted[:, None], mode="drop")
        right = jnp.concatenate([crossed, matmul(weighted, model.target)])
        totals = []
        for tier in self._tiers:
            totals.append(sum_by_level(weighted, tier.parent, len(tier.mass)))
            weighted = tier.kept * totals[-1]
            right -= variances[tier.factor] * matmul(weighted, tier.sums)

        standard = matmul(matmul(self._whiten, self._scale * right), self._whiten)
        coefficients = self._scale * standard

        scores = [jnp.zeros(size, mean.dtype) for size in layout.sizes]
        start = 0
        for k in layout.crossed:
            scores[k] = (standard / self._scale)[start : start + layout.sizes[k]]
            start += layout.sizes[k]
        inherited = jnp.zeros_like(weighted)
        for tier, total in zip(self._tiers[::-1], totals[::-1], strict=True):
            unexplained = total - matmul(tier.sums, coefficients) - tier.mass * inherited
            scores[tier.factor] = tier.kept * unexplained
            effect = variances[tier.factor] * scores[tier.factor]
            inherited = at_level(inherited + effect, tier.parent)

        fixed = matmul(model.target, coefficients[start:])
        effects = [variances[k] * at_level(x, model.ids[:, k]) for k, x in enumerate(scores)]
        residual = mean - fixed - sum(effects)
        # As a sum of squares at its minimum, y′Py is insensitive to rounding in the effects.
        wald = (self.weight * residual**2).sum()
        wald += sum(variances[k] * (x**2).sum() for k, x in enumerate(scores))
        return Effects(fixed, jnp.stack(effects, 1), residual, scores, wald)

    def error_variance(self) -> Array:
        """The variance [J] of the error in each cell's fixed part plus its factors' effects."""
        target, columns = self.model.target, self._columns
        split = self.layout.crossed_levels
        half = self._whiten * self._scale[None]
        covariance = matmul(half.T, half)

        def at_pairs(table: Array, rows: Array, columns: Array) -> Array:
            return table.at[rows, columns].get(mode="fill", fill_value=0)

        among_crossed = at_pairs(covariance, columns[:, :, None], columns[:, None])
        with_target = at_level(covariance[:, split:], columns).sum(1)
        variance = among_crossed.sum((1, 2))
        variance += ((2 * with_target + matmul(target, covariance[split:, split:])) * target).sum(1)
        if not self._tiers:
            return variance

        # Given the dense coefficients, the nested effects that reach a level have this variance,
        # and their mean moves with the coefficients by this loading.
        own, loading = jnp.zeros_like(self._tiers[-1].mass), jnp.zeros_like(self._tiers[-1].sums)
        for tier in self._tiers[::-1]:
            gain = self.variances[tier.factor] * tier.kept
            own = gain + tier.kept**2 * own
            loading = tier.kept[:, None] * loading - gain[:, None] * tier.sums
            if tier is not self._tiers[0]:
                own, loading = at_level(own, tier.parent), at_level(loading, tier.parent)
        level, moved = self._tiers[0].parent, matmul(loading, covariance)
        variance += at_level(own + (moved * loading).sum(1), level)
        variance += 2 * at_pairs(moved, level[:, None], columns).sum(1)
        return variance + 2 * (at_level(moved[:, split:], level) * target).sum(1)

    def _against_dense(self, rows: Array, size: int) -> Array:
        """Z′WD [size, q] for the dense columns D, where Z has ones at each cell's ``rows``."""
        weight, target = self.weight, self.model.target
        crossed = jnp.zeros((size, self.layout.crossed_levels), weight.dtype)
        pairs = crossed.at[rows[:, :, None], self._columns[:, None]]
        crossed = pairs.add(weight[:, None, None], mode="drop")
        fixed = jnp.zeros((size, target.shape[1]), weight.dtype)
        fixed = fixed.at[rows].add((weight[:, None] * target)[:, None], mode="drop")
        return jnp.concatenate([crossed, fixed], 1)

    def _dense_gram(self) -> Array:
        """D′WD [q, q]."""
        target, split = self.model.target, self.layout.crossed_levels
        top = self._against_dense(self._columns, split)
        corner = matmul(target.T * self.weight[None], target)
        return jnp.concatenate([top, jnp.concatenate([top[:, split:].T, corner], 1)])

    def _eliminate_nested(self) -> list[_Tier]:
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
                mass = sum_by_level(self.weight, parent, size)
                sums = self._against_dense(parent[:, None], size)
            tiers.append(_Tier(k, parent, mass, sums, 1 / (1 + self.variances[k] * mass)))
        return tiers


def _dense_columns(layout: Layout, ids: Array) -> Array:
    """The dense matrix's column [J, crossed] for each crossed level of each cell."""
    sizes = np.array([layout.sizes[k] for k in layout.crossed], np.int32)[None]
    own = ids[:, np.array(layout.crossed, np.int32)]
    return jnp.where(own < sizes, own + (sizes.cumsum(1, np.int32) - sizes), NOWHERE)
