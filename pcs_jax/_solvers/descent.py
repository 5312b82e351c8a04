"""The driver, which runs an optax transformation over parameters ≥ 0 from several starts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import total
from pcs_jax._arrays.checks import whole_number
from pcs_jax._arrays.platform import platform_constant
from pcs_jax._solvers.lanes import per_lane, select, value_and_gradient

# An accelerator must ask the host whether to go on, so it takes several steps each time.
_STEPS_BETWEEN_TRIPS = 8
# A descent ends once its parameters, which are logarithms, are this near to an earlier minimum's.
_SAME_BASIN = math.log(1.1)


class Objective(NamedTuple):
    """Functions of parameters [P, *lanes] and data [..., *lanes].

    ``value`` gives values [*lanes] of order 1. The default optimizer also needs ``expand``, which
    gives the value, the gradient and the ``Curvature``.
    """

    value: Callable[[Array, Any], Array]
    expand: Any = None


class Solver(NamedTuple):
    """An optax transformation, or None for the method's own, and its step limit."""

    optimizer: Any
    max_steps: int


def make_solver(optimizer: Any, max_steps: Any) -> Solver:
    """Check a method's solver options and fill in the defaults."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax.GradientTransformation such as optax.lbfgs(), "
            f"got {optimizer!r}"
        )
    if max_steps is None:
        max_steps = 300 if optimizer is None else 10_000
    return Solver(optimizer, whole_number("max_steps", max_steps))


def until_done(done: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    """Steps until every lane is done. A step must leave a finished lane's answer as it is."""
    steps = platform_constant(cpu=1, accelerator=_STEPS_BETWEEN_TRIPS)
    return lax.while_loop(
        lambda state: ~done(state).all(),
        lambda state: lax.fori_loop(0, steps, lambda _, state: step(state), state),
        state,
    )


class _Best(NamedTuple):
    """The best point of each lane's present descent."""

    params: Array  # [P, *lanes]
    value: Array
    slope: Array  # the size of the projected gradient
    idle: Array  # steps since the last clear gain
    steps: Array

    def consider(self, params: Array, value: Array, slope: Array) -> "_Best":
        """Among values that tie but for rounding, the flatter point is the better."""
        rounding = 16 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))
        lower = value < self.value - rounding
        better = lower | ((value <= self.value + rounding) & (slope < self.slope))
        return _Best(
            jnp.where(better, params, self.params),
            jnp.where(better, value, self.value),
            jnp.where(better, slope, self.slope),
            jnp.where(better & (lower | (slope < 0.5 * self.slope)), 0, self.idle + 1),
            self.steps + 1,
        )

    def is_flat(self, tolerance: float) -> Array:
        return jnp.isfinite(self.value) & (self.slope <= tolerance * (1 + jnp.abs(self.value)))


class _Lowest(NamedTuple):
    """The best end of each lane's earlier descents."""

    params: Array
    value: Array
    converged: Array


class _State(NamedTuple):
    params: Array
    optimizer: Any
    best: _Best
    lowest: _Lowest
    start: Array  # the number of the present one
    done: Array


def descend(objective: Objective, solver: Solver, data: Any, starts: Array) -> tuple[Array, Array]:
    """The lowest point [P, *lanes] from ``starts`` [S, P, *lanes], and whether it converged.

    Each lane goes through its starts at its own pace, and stops at one that is NaN.
    """
    # Importing optax takes as long as a closed-form method's whole answer.
    import optax

    from pcs_jax._solvers.newton import projected_newton

    eps = float(jnp.finfo(starts.dtype).eps)
    if solver.optimizer is None:
        optimizer, lane_rank, patience = projected_newton(), 0, 16
    else:
        optimizer = optax.with_extra_args_support(solver.optimizer)
        lane_rank, patience = starts.ndim - 2, 500

    def update(
        params: Array, state: Any, value: Array, gradient: Array, data: Any, **extra: Any
    ) -> Any:
        blocked = (params == 0) & (gradient >= 0)

        def value_fn(trial: Array) -> Array:
            return objective.value(jnp.where(blocked | (trial < 0), 0, trial), data)

        try:
            step, state = optimizer.update(
                gradient, state, params, value=value, grad=gradient, value_fn=value_fn, **extra
            )
        except AttributeError as error:
            raise TypeError(
                "optimizer must take a plain array of parameters, and optax.lookahead is one "
                f"that does not; use its inner optimizer ({error})"
            ) from error
        return jnp.where(blocked, 0, jnp.maximum(params + step, 0)).astype(params.dtype), state

    def begin(params: Array) -> tuple[Array, Any, _Best]:
        unknown = jnp.full(params.shape[1:], jnp.inf, params.dtype)
        none = jnp.zeros(params.shape[1:], jnp.int32)
        state = per_lane(optimizer.init, lane_rank)(params)
        return params, state, _Best(params, unknown, unknown, none, none)

    def iterate(state: _State) -> _State:
        params, lowest, extra = state.params, state.lowest, {}
        if solver.optimizer is None:
            value, gradient, extra["curvature"] = objective.expand(params, data)
        else:
            value, gradient = value_and_gradient(lambda p: objective.value(p, data), params)
        gradient = jnp.where((params == 0) & (gradient > 0), 0, gradient)
        best = state.best.consider(params, value, total(jnp.abs(gradient)))
        moved = per_lane(update, lane_rank)(params, state.optimizer, value, gradient, data, **extra)

        near = (jnp.abs(params - lowest.params) <= _SAME_BASIN).all(0)
        ended = best.is_flat(eps**0.7) | (best.idle >= patience) | (best.steps > solver.max_steps)
        ended = ~state.done & (ended | (near & lowest.converged & (value >= lowest.value)))
        converged = best.is_flat(4 * eps**0.5)
        # Among starts that tie but for rounding, prefer one that converged.
        value = best.value + jnp.where(converged, 0, 64 * eps * (1 + jnp.abs(best.value)))
        lowest = select(
            ended & (value < lowest.value), _Lowest(best.params, value, converged), lowest
        )

        start, following = state.start + ended, jnp.full_like(params, jnp.nan)
        for index in range(1, len(starts)):
            following = jnp.where(start == index, starts[index], following)
        done = state.done | (ended & jnp.isnan(following[0]))
        going = select(ended & ~done, begin(following), (*moved, best))
        return _State(going[0], going[1], going[2], lowest, start, done)

    params, state, best = begin(starts[0])
    no = jnp.zeros_like(best.value, bool)
    first = _State(params, state, best, _Lowest(params, best.value, no), best.steps, no)
    lowest = until_done(lambda state: state.done, iterate, first).lowest
    return lowest.params, lowest.converged
