"""The one driver loop, which runs an optax transformation over parameters ≥ 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import total
from pcs_jax._arrays.checks import whole_number
from pcs_jax._arrays.platform import platform_constant
from pcs_jax._solvers.lanes import per_lane, value_and_gradient

# Maps parameters [P, *lanes] and data [..., *lanes] to values [*lanes] of order 1.
Objective = Callable[[Array, Any], Array]

# An accelerator must ask the host whether to go on, so it takes several steps each time.
_STEPS_BETWEEN_TRIPS = 8


class Solver(NamedTuple):
    """An optax transformation, or None for the projected Newton step, and its step limit."""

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


class Best(NamedTuple):
    """The best point that each lane has seen."""

    params: Array  # [P, *lanes]
    value: Array
    slope: Array  # the size of the projected gradient
    idle: Array  # steps since the last clear gain

    def finished(self, patience: int) -> Array:
        tolerance = float(jnp.finfo(self.value.dtype).eps) ** 0.7 * (1 + jnp.abs(self.value))
        return (jnp.isfinite(self.value) & (self.slope <= tolerance)) | (self.idle >= patience)

    def consider(self, params: Array, value: Array, slope: Array, patience: int) -> "Best":
        """Among values that tie but for rounding, the flatter point is the better."""
        rounding = 16 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))
        lower = value < self.value - rounding
        better = lower | ((value <= self.value + rounding) & (slope < self.slope))
        better &= ~self.finished(patience)
        return Best(
            jnp.where(better, params, self.params),
            jnp.where(better, value, self.value),
            jnp.where(better, slope, self.slope),
            jnp.where(better & (lower | (slope < 0.5 * self.slope)), 0, self.idle + 1),
        )


def descend(objective: Objective, solver: Solver, data: Any, starts: Array) -> Best:
    """The best point on the way down from ``starts`` [P, *lanes]. A NaN start is skipped."""
    # Importing optax takes as long as a closed-form method's whole answer.
    import optax

    from pcs_jax._solvers.newton import projected_newton

    if solver.optimizer is None:
        optimizer, lane_rank, patience = projected_newton(), 0, 16
    else:
        optimizer = optax.with_extra_args_support(solver.optimizer)
        lane_rank, patience = starts.ndim - 1, 500

    def update(params: Array, state: Any, value: Array, gradient: Array, data: Any) -> Any:
        blocked = (params == 0) & (gradient >= 0)

        def value_fn(trial: Array) -> Array:
            return objective(jnp.where(blocked | (trial < 0), 0, trial), data)

        try:
            step, state = optimizer.update(
                gradient, state, params, value=value, grad=gradient, value_fn=value_fn
            )
        except AttributeError as error:
            raise TypeError(
                "optimizer must take a plain array of parameters, and optax.lookahead is one "
                f"that does not; use its inner optimizer ({error})"
            ) from error
        return jnp.where(blocked, 0, jnp.maximum(params + step, 0)).astype(params.dtype), state

    def iterate(carry: Any) -> Any:
        params, state, best, _, count = carry
        value, gradient = value_and_gradient(lambda p: objective(p, data), params)
        gradient = jnp.where((params == 0) & (gradient > 0), 0, gradient)
        value = jnp.where(count <= solver.max_steps, value, jnp.nan)
        best = best.consider(params, value, total(jnp.abs(gradient)), patience)
        done = best.finished(patience).all()
        advance = per_lane(update, lane_rank)
        # A CPU skips the last step. On an accelerator, deciding to would be a trip to the host.
        skip = done & platform_constant(cpu=True, accelerator=False)
        params, state = lax.cond(
            skip, lambda *kept: kept[:2], advance, params, state, value, gradient, data
        )
        return params, state, best, done, count + 1

    skipped = jnp.isnan(starts).any(0)
    starts = jnp.where(skipped, 0, starts)
    unknown = jnp.full(starts.shape[1:], jnp.inf, starts.dtype)
    best = Best(starts, unknown, unknown, jnp.where(skipped, patience, 0).astype(jnp.int32))
    state = per_lane(optimizer.init, lane_rank)(starts)
    carry = (starts, state, best, skipped.all(), jnp.int32(0))
    steps = platform_constant(cpu=1, accelerator=_STEPS_BETWEEN_TRIPS)
    return lax.while_loop(
        lambda carry: ~carry[3] & (carry[4] <= solver.max_steps),
        lambda carry: lax.fori_loop(0, steps, lambda _, carry: iterate(carry), carry),
        carry,
    )[2]
