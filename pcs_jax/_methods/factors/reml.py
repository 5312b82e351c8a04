"""The parameters that maximise the restricted likelihood, and their derivatives.

The search holds problems side by side: its vectors are [parameters, lanes].
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._methods.factors.layout import FactorLayout
from pcs_jax._methods.factors.likelihood import Likelihood, Point, column_sums, evaluate, in_lanes
from pcs_jax._methods.factors.terms import LONGEST, SHORTEST, terms_of
from pcs_jax._solvers.curvature import solve_curvature
from pcs_jax._solvers.implicit import implicit_minimum
from pcs_jax._solvers.lanes import add_lane

_MAX_STEPS = 200
# Steps without a clear gain, after which rounding is taken to have the last word.
_PATIENCE = 12
_FIRST_LOG_LENGTH = -0.7
_TOP = LONGEST - SHORTEST
# The likelihood can have two maxima where few cells inform it and their variances differ this much.
_FEW_CELLS, _UNEQUAL = 100, 50


def _kinds(layout: FactorLayout) -> tuple[np.ndarray, np.ndarray]:
    """Which parameters are length scales, and which are the variances of paths."""
    smooth, lengths = [term.smooth for term in terms_of(layout)], len(layout.ordered)
    return np.arange(len(smooth) + lengths) >= len(smooth), np.pad(smooth, (0, lengths))


def maximize(layout: FactorLayout, data: Likelihood, start: Array) -> tuple[Array, Array]:
    """The parameters of one problem, with no derivative, and whether they converged.

    A ``start`` of NaN is chosen here.
    """
    search = _batch_in_one_lane_axis(lambda data, start: _Climb(layout, data).best_of_two(start))
    parameters, converged = search(*add_lane(lax.stop_gradient((data, start))))
    return parameters[:, 0], converged[0]


def differentiable(layout: FactorLayout, data: Likelihood, parameters: Array) -> Array:
    """The maximum, as a function of ``data``. A parameter on a bound stays there."""
    is_length, is_smooth = _kinds(layout)
    free = (data.dof > 0) & (parameters > 0)
    if layout.ordered:
        # A length scale matters only while a path along its factor has some variance.
        paths = parameters[np.flatnonzero(is_smooth)]
        matters = jnp.pad(paths[:-1] + paths[-1] > 0, (int((~is_length).sum()), 0))
        free &= ~is_length | (matters & (parameters < _TOP))

    def gradient(parameters: Array, data: Likelihood) -> Array:
        return evaluate(layout, data, jnp.where(data.dof > 0, parameters, data.held)).gradient

    # The ridge is for terms that the observed cells cannot tell apart.
    ridge = float(jnp.finfo(parameters.dtype).eps) ** 0.75
    return implicit_minimum(gradient, parameters, free, data, ridge=ridge)


def _batch_in_one_lane_axis(search: Callable[..., Any]) -> Callable[..., Any]:
    """``search``, for which ``vmap`` lengthens the last axis. Shared designs keep length 1."""
    wrapped = jax.custom_batching.custom_vmap(search)

    @wrapped.def_vmap
    def _(size: int, batched: Any, data: Likelihood, start: Array) -> tuple[Any, Any]:
        lanes = start.shape[-1]

        def merged(has_axis: bool, x: Array) -> Array:
            x = jnp.moveaxis(x, 0, -2) if has_axis else x[..., None, :]
            return jnp.broadcast_to(x, (*x.shape[:-2], size, lanes)).reshape(*x.shape[:-2], -1)

        def unless_shared(has_axis: bool, x: Array) -> Array:
            return merged(has_axis, x) if has_axis or x.shape[-1] > 1 else x

        model = jax.tree.map(unless_shared, batched[0].model, data.model)
        data, start = jax.tree.map(merged, tuple(batched), (data, start))
        results = wrapped(data._replace(model=model), start)
        split = (jnp.moveaxis(x.reshape(*x.shape[:-1], size, lanes), -2, 0) for x in results)
        return tuple(split), (True, True)

    return wrapped


class _State(NamedTuple):
    best: Point
    trial: Array
    length: Array  # the share of a full step that is taken
    flattest: Array  # the least slope since the last large gain
    idle: Array
    steps_left: Array


@dataclasses.dataclass
class _Climb:
    """A projected quasi-Newton search."""

    layout: FactorLayout
    data: Likelihood

    def __post_init__(self) -> None:
        self.is_length, self.is_smooth = (x[:, None] for x in _kinds(self.layout))
        self.eps, self.used = float(jnp.finfo(self.data.mean.dtype).eps), self.data.dof > 0
        self.evaluate = in_lanes(self.layout, self.data)

    def best_of_two(self, start: Array) -> tuple[Array, Array]:
        """The parameters, and whether they converged."""
        model, zero = self.data.model, jnp.zeros_like(start[0])
        least = jnp.where(model.observed > 0, model.variance, jnp.inf).min(0) + zero
        unequal = (model.observed * model.variance).max(0) > _UNEQUAL * least
        again = unequal & (model.observed.sum(0) <= _FEW_CELLS) & jnp.isnan(start[0])
        start = jnp.where(jnp.isnan(start), self.first_guess(), start)

        def from_start(index: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
            # The other maximum mostly has τ² = 0, with the precise cells explained by their levels.
            trial = start.at[len(self.layout.sizes)].multiply((index == 0).astype(start.dtype))
            steps = jnp.where((index == 0) | again, _MAX_STEPS, 0).astype(jnp.int32)
            best = self.run(jnp.where(self.used, trial, self.data.held), steps)
            converged = (self.slope(best) < self.eps**0.3) & jnp.isfinite(best.value)
            better = (index == 0) | (converged & (best.value < found[2] - self.rounding(best)))
            return _where(better, (best.parameters, converged, best.value), found)

        return lax.fori_loop(0, 2, from_start, (start, again, least))[:2]

    def first_guess(self) -> Array:
        """Equal shares of the spread of the means, to which a very noisy cell adds little."""
        weight = self.data.model.observed / (1 + self.data.model.variance / 100)
        spread = ratio((weight * self.data.mean**2).sum(0), weight.sum(0))
        share = spread[None] / int((~self.is_length).sum())
        return jnp.where(self.is_length, _FIRST_LOG_LENGTH - SHORTEST, share)

    def run(self, start: Array, steps: Array) -> Point:
        zero = jnp.zeros_like(start)
        nothing = Point(start, zero[0] + jnp.inf, zero, zero, zero[:, None] + zero[None])
        state = _State(nothing, start, zero[0] + 1, nothing.value, 0 * steps, steps)
        return lax.while_loop(lambda x: (x.steps_left > 0).any(), self.advance, state).best

    def advance(self, state: _State) -> _State:
        best, new = state.best, self.evaluate(state.trial)
        rounding, slope = self.rounding(new), self.slope(new)
        step, rise = new.parameters - best.parameters, new.value - best.value
        short = (jnp.abs(step) < 0.1 * self.scale(new)).all(0)
        # Near the minimum, rounding in the value exceeds the gain, which the gradients still tell.
        gains = (step * (best.gradient + new.gradient)).sum(0) < 0
        accepted = (rise < -rounding) | (gains & (rise < jnp.where(short, 1000, 1) * rounding))
        accepted &= state.steps_left > 0
        flatter = accepted & (slope < 0.5 * state.flattest)
        idle = jnp.where(flatter | (rise < -rounding), 0, state.idle + 1)
        flattest = jnp.where(flatter | (rise < -1000 * rounding), slope, state.flattest)
        best = _where(accepted, new._replace(curvature=_refined(best, new, short)), best)
        length = jnp.where(accepted, jnp.minimum(2 * state.length, 1), state.length / 3)
        flat = accepted & (slope <= max(self.eps**0.67, 500 * self.eps))
        left = jnp.where(flat | (idle >= _PATIENCE), 0, state.steps_left - 1)
        return _State(best, self.step(best, length[None]), length, flattest, idle, left)

    def rounding(self, point: Point) -> Array:
        """How far rounding may have moved the value."""
        model, tau2 = self.data.model, point.parameters[len(self.layout.sizes)]
        others = jnp.where(self.is_length, 0, point.parameters).sum(0) - tau2
        # Elimination cancels terms as large as a factor's variance times the total precision.
        cancelled = others * (model.observed / (model.variance + tau2[None])).sum(0)
        return self.eps * (32 * (model.observed.sum(0) + jnp.abs(point.value)) + cancelled)

    def slope(self, point: Point) -> Array:
        """The largest relative gradient that a bound does not block."""
        top = self.is_length & (point.parameters >= _TOP)
        free = self.used & jnp.where(point.gradient > 0, point.parameters > 0, ~top)
        scale = jnp.where(self.is_length, self.data.dof, point.trace)
        return jnp.where(free, jnp.abs(ratio(point.gradient, scale)), 0).max(0)

    def scale(self, point: Point) -> Array:
        """The scale on which each parameter moves: for σ², about σ² plus one effect's noise."""
        scale = jnp.maximum(ratio(self.data.dof, point.trace), point.parameters)
        return jnp.where((scale > 0) & ~self.is_length, scale, 1)

    def step(self, point: Point, length: Array) -> Array:
        """Newton's step for the precisions 1/(τ_k² + noise), exact in a balanced design.

        A path's variance trades off against a power of its length, so both move as logarithms.
        """
        is_length, now, scale = self.is_length, point.parameters, self.scale(point)
        gradient, room = scale * point.gradient, now / scale
        # A faint path says little of its length scale, which must not leap for that.
        ridge = self.eps**0.5 * (1 + self.data.dof) + jnp.where(is_length, jnp.abs(gradient) / 2, 0)
        identity = np.eye(len(now), dtype=now.dtype)[..., None]
        curvature = scale[:, None] * scale[None] * point.curvature + identity * ridge[None]

        # Bertsekas's rule: what is about to meet its bound goes there, outside the Newton system.
        alone = gradient / jnp.stack([row[k] for k, row in enumerate(curvature)])
        falls = (gradient > 0) & (jnp.where(is_length, alone, alone * (1 - room)) >= room)
        rises = is_length & (gradient < 0) & (-alone >= _TOP - now)
        free = self.used & ~falls & ~rises
        change = -solve_curvature(
            lambda x: column_sums(curvature, x[:, None]), gradient, free, 1e-6
        )

        logged = is_length | self.is_smooth
        excess = jnp.where(logged, jnp.abs(change) / 2.5, jnp.maximum(change / 0.9, -change / 30))
        change = length * change / jnp.maximum(excess.max(0, keepdims=True), 1)
        growth = jnp.where(self.is_smooth, jnp.expm1(change), change / (1 - change))
        moved = jnp.where(is_length, jnp.minimum(now + change, _TOP), now + scale * growth)
        moved = jnp.where(falls, (1 - length) * now, jnp.maximum(moved, 0))
        moved = jnp.where(rises, _TOP - (1 - length) * (_TOP - now), moved)
        return jnp.where(self.used, moved, now)


def _refined(old: Point, new: Point, short: Array) -> Array:
    """After a short step, the BFGS update: with few levels the average information is rough."""
    step, change = new.parameters - old.parameters, new.gradient - old.gradient
    expected = column_sums(old.curvature, step[:, None])
    seen, foreseen = (step * change).sum(0), (step * expected).sum(0)
    updated = old.curvature + change[:, None] * ratio(change, seen[None])[None]
    updated -= expected[:, None] * ratio(expected, foreseen[None])[None]
    return _where(short & (seen > 0) & (foreseen > 0), updated, new.curvature)


def _where(mask: Array, chosen: Any, other: Any) -> Any:
    """Two trees of arrays [..., lanes], merged by a mask [lanes]."""
    return jax.tree.map(
        lambda x, y: jnp.where(jnp.expand_dims(mask, range(x.ndim - 1)), x, y), chosen, other
    )
