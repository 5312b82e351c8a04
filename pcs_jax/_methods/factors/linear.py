"""The linear mixed model of one problem: its search, predictions, errors and likelihood."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import matmul, root
from pcs_jax._methods.factors import reml
from pcs_jax._methods.factors.equations import Blup, Equations, level_covariances, split_parameters
from pcs_jax._methods.factors.information import raised_variances
from pcs_jax._methods.factors.layout import FactorLayout
from pcs_jax._methods.factors.likelihood import Likelihood
from pcs_jax._methods.factors.model import (
    MixedModel,
    at_level,
    first_fit,
    in_standard_units,
    standardize,
)
from pcs_jax._methods.factors.series import is_within_series
from pcs_jax._methods.factors.terms import Pull, terms_of


class Setting(NamedTuple):
    """What stays the same whatever the means and their variances."""

    model: MixedModel
    dof: Array  # for each parameter; 0 if it is given or cannot be estimated
    given: Array  # the values of those


@dataclasses.dataclass(frozen=True)
class LinearModel:
    """Means [J] with known variances [J], and the parameters in the means' units.

    ``rough`` [J] is any fit of the target that is near the means.
    """

    layout: FactorLayout
    setting: Setting
    mean: Array
    variance: Array
    rough: Array
    parameters: Array

    def search(self, start: Array) -> tuple[Array, Array]:
        """The REML parameters, with no derivative, and whether they converged."""
        found, converged = reml.maximize(self.layout, self._standard[0], start / self._units)
        return found * self._units, converged

    def at_maximum(self, parameters: Array) -> "LinearModel":
        """The model at the parameters of ``search``, which then move with the data."""
        moving = reml.differentiable(self.layout, self._standard[0], parameters / self._units)
        return self.at(jnp.where(self.setting.dof > 0, moving * self._units, self.setting.given))

    def raised(self) -> "LinearModel":
        """The model for intervals, with each fitted variance raised by its standard error."""
        model, scaled = self._standard[0].model, self.parameters / self._units
        return self.at(self._units * raised_variances(self.layout, model, scaled, self.setting.dof))

    def at(self, parameters: Array) -> "LinearModel":
        """The same data at other parameters."""
        other = dataclasses.replace(self, parameters=parameters)
        vars(other)["_standard"] = self._standard
        return other

    def for_means(self, mean: Array, rough: Array) -> "LinearModel":
        """The model for other means, with the weights held fixed."""
        data, unit = self._standard
        deviation = jnp.where(data.model.observed > 0, mean - first_fit(data.model, rough), 0)
        other = dataclasses.replace(self, mean=mean, rough=rough)
        standard = data._replace(mean=in_standard_units(deviation, self.variance, unit)), unit
        vars(other).update(_standard=standard, _equations=self._equations)
        return other

    def estimate(self) -> Array:
        """The predicted true means [J], those of empty cells included."""
        (model, *_), unit = self._standard
        within = [is_within_series(term, self.layout) for term in terms_of(self.layout)]
        built = first_fit(model, self.rough) + root(unit) * self._blup.shared
        built += self._term_effects[:, np.flatnonzero(within)].sum(1)
        # The two forms are equal. Each is the more accurate on its side of the typical variance.
        precise = (model.observed > 0) & (model.variance < 1)
        removed = jnp.where(precise, self.variance, 0) * self.pull()
        return jnp.where(precise, self.mean - removed, built)

    def without_own_effect(self) -> Array:
        """The target's fit plus every effect that a cell shares with others [J]."""
        others = jnp.delete(self._term_effects, len(self.layout.sizes), 1)
        return self.fixed() + others.sum(1)

    def fixed(self) -> Array:
        """The target's fit [J]."""
        data, unit = self._standard
        return first_fit(data.model, self.rough) + root(unit) * self._blup.fixed

    def effects(self) -> Array:
        """The effect [J, K] of each cell's level of each factor, a common path included."""
        parts, count = self._term_effects, len(self.layout.sizes)
        common = parts[:, count + 1 : count + 1 + len(self.layout.ordered)]
        return parts[:, :count].at[:, np.array(self.layout.ordered, np.int32)].add(common)

    def pull(self) -> Array:
        """Py [J]. Any effect is predicted by its covariances with the cells times this."""
        return self._blup.pull.cells / root(self._standard[1])

    def error_variance(self) -> Array:
        """The variance [J] of the error in each observed cell's estimate: v − v²·diag P.

        diag P is the derivative of the determinants in v. Taken apart from B's, nothing cancels.
        """
        (model, *_), unit = self._standard

        def determinants(variance: Array) -> tuple[Array, Equations]:
            moved = model._replace(variance=variance)
            equations = Equations(self.layout, moved, self.parameters / self._units)
            return equations.log_determinant, equations

        slope, equations = jax.grad(determinants, has_aux=True)(model.variance)
        kept = jnp.clip(equations.within.kept() - model.variance * slope, 0, 1)
        # A cell that is too precise for the equations to hold as it is keeps nearly all its mean.
        held = unit * model.variance
        share = jnp.minimum(self.variance, held) / held
        return held * share * (1 - share * (1 - kept))

    def effect_errors(self) -> Array:
        """The variance [J, K] of the error in each of ``effects``: G − G·Z′PZ·G."""
        (model, *_), unit = self._standard
        scaled = self.parameters / self._units
        variances, geometry = split_parameters(self.layout, model, scaled)
        priors = level_covariances(geometry, variances)

        def determinants(probes: list[Array]) -> Array:
            equations = Equations(self.layout, model, scaled, probes)
            return equations.within.log_determinant + equations.log_determinant

        errors = [
            g - g * seen * g if g.ndim == 1 else jnp.diagonal(g) - (matmul(g, seen) * g).sum(1)
            for g, seen in zip(priors, jax.grad(determinants)([0 * g for g in priors]), strict=True)
        ]
        return unit * jnp.maximum(jnp.stack(list(map(at_level, errors, model.ids.T)), 1), 0)

    def log_likelihood(self) -> Array:
        """The restricted log likelihood [], with its constants."""
        (model, *_), unit = self._standard
        equations, size = self._equations, model.observed.sum() - (1 - model.unused).sum()
        value = equations.within.log_determinant + equations.log_determinant + self._blup.wald
        # What ``standardize`` took from the variances of cells that are too noisy to matter.
        taken = self.variance / (unit * model.variance)
        value += jnp.log(jnp.where(taken > 2, taken, 1)).sum()
        # As the density of orthonormal contrasts, it does not depend on how the target is scaled.
        value -= jnp.log((model.observed[:, None] * model.target**2).sum(0) + model.unused).sum()
        return -(value + size * jnp.log(2 * math.pi * unit)) / 2

    @functools.cached_property
    def _standard(self) -> tuple[Likelihood, Array]:
        model, dof, given = self.setting
        deviation = jnp.where(model.observed > 0, self.mean - first_fit(model, self.rough), 0)
        model, deviation, unit = standardize(model, deviation, self.variance)
        return Likelihood(model, deviation, dof, given / self._in_units(unit)), unit

    @property
    def _units(self) -> Array:
        return self._in_units(self._standard[1])

    def _in_units(self, unit: Array) -> Array:
        return jnp.where(np.arange(len(self.setting.dof)) < len(terms_of(self.layout)), unit, 1)

    @functools.cached_property
    def _equations(self) -> Equations:
        return _factorised(self.layout, self._standard[0].model, self.parameters / self._units)

    @functools.cached_property
    def _blup(self) -> Blup:
        return self._equations.solve(self._standard[0].mean)

    @functools.cached_property
    def _term_effects(self) -> Array:
        """Each term's predicted effect [J, terms]."""
        (model, *_), unit = self._standard
        scaled = self.parameters / self._units
        return root(unit) * _effects_by_term(self.layout, model, scaled, self._blup.pull)


# A fit with intervals needs these several times, and so traces them once.
@jax.jit(static_argnums=0)
def _factorised(layout: FactorLayout, model: MixedModel, parameters: Array) -> Equations:
    return Equations(layout, model, parameters)


@jax.jit(static_argnums=0)
def _effects_by_term(
    layout: FactorLayout, model: MixedModel, parameters: Array, pull: Pull
) -> Array:
    variances, geometry = split_parameters(layout, model, parameters)
    spread = [term.spread(geometry, pull)[0] for term in terms_of(layout)]
    return variances[None] * jnp.stack(spread, 1)
