"""Shares and counts: the linear model, repeated on the scale of a link.

This is penalised quasi-likelihood (Breslow and Clayton, 1993). With rates μ = link⁻¹(η) and
w = dμ/dη, the linear model is fitted to η + (ȳ − μ)/w with variances φ/(n·w), until η settles.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import kl_div

from pcs_jax._arrays.arithmetic import ratio, root
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._methods.factors.linear import LinearModel
from pcs_jax._methods.factors.method import LevelMethod, LevelSmoother, Prepared
from pcs_jax._methods.rates.method import observed_rates
from pcs_jax._protocol.method import Smoother, method_name
from pcs_jax._protocol.problem import Problem

_MAX_ROUNDS = 200
_LONGEST_STEP = 1.5
# An error variance on the link's scale at which the model no longer bounds a rate usefully.
_VAGUE = 9


class RateMultilevel(LevelMethod):
    """``Multilevel`` for the logit of a share, or for the log of a rate."""

    default_variance: ClassVar[str] = "pooled"

    def fit(self, problem: Problem) -> Smoother:
        bounded = self.outcome == "share"
        if bounded and problem.counted == "exposure":
            raise ValueError(
                f"method {method_name(self)} needs trials; for exposure use multilevel_poisson"
            )
        spread = problem._row_spread
        if spread is None:
            spread = jnp.maximum(problem.count - 1, 0) * problem.count * problem.variance
        cells, impossible = observed_rates(problem, bounded, spread)
        prepared, events = self._prepare(problem), _Events.of(*cells, bounded)
        model, converged = _settle(prepared, events)
        estimate, count = self._inverse_link(model.estimate()), len(prepared.layout.sizes)

        def for_rates(rate: Array) -> LinearModel:
            change = (rate - problem.mean) * model.variance * events.size
            return model.for_means(model.mean + change, model.rough)

        @functools.cache
        def on_the_link() -> tuple[Array, Array]:
            wider = model.raised()
            return wider.estimate(), wider.error_variance()

        def surprise() -> Array:
            centre, error = on_the_link()
            deviance = events.deviance(self._inverse_link(centre))
            return ratio(deviance * model.variance, jnp.maximum(model.variance - error, 0))

        def bounds(level: float, critical: Array) -> tuple[Array, Array]:
            centre, error = on_the_link()
            ends = [self._inverse_link(centre + x * critical * root(error)) for x in (-1, 1)]
            # Where a target's group has no events at all, only the cell's own size bounds it.
            own = events.own_bounds(critical)
            lower = jnp.where(error > _VAGUE, jnp.maximum(ends[0], own[0]), ends[0])
            upper = jnp.where(error > _VAGUE, jnp.minimum(ends[1], own[1]), ends[1])
            return jnp.minimum(lower, estimate), jnp.maximum(upper, estimate)

        return LevelSmoother(
            lambda rate: self._inverse_link(for_rates(rate).estimate()),
            estimate=estimate,
            status=first_failure(
                flag(impossible, Status.INVALID_COUNT),
                prepared.status,
                flag(~converged, Status.NOT_CONVERGED),
            ),
            fill=lambda rate: self._inverse_link(for_rates(rate).without_own_effect()),
            tau2=model.parameters[count],
            factor_variances=model.parameters[:count],
            bounds=bounds,
            effects=model.effects(),
            unseen=self._inverse_link(model.fixed()),
            model=model,
            spans=prepared.spans,
            surprise=surprise,
        )

    def _inverse_link(self, eta: Array) -> Array:
        return jax.nn.sigmoid(eta) if self.outcome == "share" else jnp.exp(eta)

    def _is_linear(self) -> bool:
        return False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Events:
    rate: Array  # [J]
    size: Array  # [J], the trials or exposure over the dispersion φ; 0 in an empty cell
    bounded: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, rate: Array, size: Array, bounded: bool) -> "_Events":
        # Half an event stands in for none, for which no rate would be the most likely.
        half = ratio(0.5, size.sum())
        half = jnp.minimum(half, 0.25) if bounded else half
        rate = jnp.where(((size * rate).sum() == 0), half, rate)
        if bounded:
            rate = jnp.where((size * (1 - rate)).sum() == 0, 1 - half, rate)
        return cls(rate, size, bounded)

    def start(self) -> Array:
        """η [J] for rates that are pulled toward the overall one by about one event."""
        overall = jnp.where(
            self.size.any(), ratio((self.size * self.rate).sum(), self.size.sum()), 0.5
        )
        prior = 1 / (overall * (1 - overall) if self.bounded else overall)
        events = jnp.log(self.size * self.rate + prior * overall)
        if self.bounded:
            return events - jnp.log(self.size * (1 - self.rate) + prior * (1 - overall))
        return events - jnp.log(self.size + prior)

    def limited(self, eta: Array) -> Array:
        """η short of −∞, to which a group with no events would go, and for shares of ∞."""
        size = jnp.where(self.size.any(), lax.stop_gradient(self.size).sum(), 1)
        reach = jnp.log(size + self.bounded) - 0.3 * jnp.log(jnp.finfo(eta.dtype).eps)
        return jnp.clip(eta, -reach, reach if self.bounded else None)

    def working_model(self, prepared: Prepared, eta: Array) -> LinearModel:
        mean = jax.nn.sigmoid(eta) if self.bounded else jnp.exp(eta)
        rest = jax.nn.sigmoid(-eta) if self.bounded else 1
        gap = self.rate * rest - (1 - self.rate) * mean if self.bounded else self.rate - mean
        variance, setting = ratio(1, self.size * mean * rest), prepared.setting
        working = jnp.where(self.size > 0, eta + gap / (mean * rest), 0)
        return LinearModel(prepared.layout, setting, working, variance, eta, setting.given)

    def deviance(self, fitted: Array) -> Array:
        """Twice each cell's log likelihood [J] at its own rate, less that at the ``fitted`` one."""
        misses = kl_div(1 - self.rate, 1 - fitted) if self.bounded else 0
        return 2 * self.size * (kl_div(self.rate, fitted) + misses)

    def own_bounds(self, critical: Array) -> tuple[Array, Array]:
        """Ends [J] a little beyond those of each cell's own score interval."""
        reach = ratio(critical**2, self.size)
        misses = 1 - self.rate
        lower = 1 - (misses + root(reach * misses) + reach) if self.bounded else 0 * reach
        return lower, self.rate + root(reach * self.rate) + reach


def _settle(prepared: Prepared, events: _Events) -> tuple[LinearModel, Array]:
    """The working model at the fixed point, which moves with the data, and whether it settled."""
    fixed = lax.stop_gradient(events)
    frozen = prepared._replace(setting=lax.stop_gradient(prepared.setting))

    def refit(eta: Array, found: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        model = fixed.working_model(frozen, eta)
        if prepared.searches:
            found = model.search(found[0])
            model = model.at(found[0])
        step = fixed.limited(model.estimate()) - eta
        return jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), found

    eps = float(jnp.finfo(fixed.rate.dtype).eps)
    # Under shard_map, a loop's first state must vary as the data do.
    cold = prepared.start + 0 * fixed.size[0], fixed.size[0] >= 0
    tolerance = max(eps**0.6, 3000 * eps)
    eta, (parameters, converged), left = _iterate(refit, fixed.start(), cold, tolerance)

    def model_at(eta: Array) -> LinearModel:
        model = events.working_model(prepared, eta)
        return model.at_maximum(parameters) if prepared.searches else model

    def linear_solve(product: Callable[[Array], Array], right: Array) -> Array:
        def step(x: Array, _: None) -> tuple[Array, None]:
            return right - product(x), None

        return _iterate(step, right, None, tolerance / 10 * jnp.abs(right).max())[0]

    # The fixed point is no minimum, so its derivative is a root's: the same iteration, linearised.
    eta = lax.custom_root(
        lambda eta: eta - events.limited(model_at(eta).estimate()),
        eta,
        lambda _, eta: eta,
        lambda product, right: lax.custom_linear_solve(product, right, linear_solve, linear_solve),
    )
    return model_at(eta), converged & (left < eps**0.25)


def _iterate(
    step: Callable[[Array, Any], tuple[Array, Any]], x: Array, memory: Any, tolerance: Any
) -> tuple[Array, Any, Array]:
    """Adds ``step`` to x until it is within the tolerance. Returns the last step's size too."""

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, memory, last, share, count = state
        change, memory = step(x, memory)
        # Aitken's relaxation, which here only damps steps that overshoot.
        secant = -share * ratio((last * (change - last)).sum(), ((change - last) ** 2).sum())
        share = jnp.where(secant > 0, jnp.clip(secant, 0.1, 1), 1)
        return x + share * change, memory, change, share, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        count = state[-1]
        return (count == 0) | ((jnp.abs(state[2]).max() > tolerance) & (count < _MAX_ROUNDS))

    start = x, memory, 0 * x, 1 + 0 * x[0], (0 * x[0]).astype(jnp.int32)
    x, memory, last, *_ = lax.while_loop(unfinished, advance, start)
    return x, memory, jnp.abs(last).max()
