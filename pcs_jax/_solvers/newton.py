"""The default optimiser: a damped projected Newton step, as an optax transformation."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from pcs_jax._arrays.arithmetic import total
from pcs_jax._solvers.curvature import Curvature

_FIRST_DAMPING = 0.05
_NEAR_BOUND = 0.05
_LARGEST_RISE = 10.0
_LARGEST_FALL = 0.9


def projected_newton() -> optax.GradientTransformationExtraArgs:
    """Minimises over parameters u [P, *lanes] ≥ 0, each lane on its own.

    The parameters are logarithms, and the step is Newton's for relative changes of exp(u): the
    objectives' narrow valleys are straight on that scale. The state is each lane's
    Levenberg–Marquardt damping, which rises when a step fails to descend and is not taken.
    """

    def init(params: Any) -> Array:
        return jnp.full(params.shape[1:], _FIRST_DAMPING, params.dtype)

    def update(
        gradient: Any,
        damping: Any,
        params: Any = None,
        *,
        value: Array,
        value_fn: Callable[[Array], Array],
        curvature: Curvature,
        **_: Any,
    ) -> tuple[Array, Array]:
        slope = total(jnp.abs(gradient))
        room = 1 - jnp.exp(-params)
        # Bertsekas's rule: what is about to meet its bound goes there, outside the Newton system.
        landing = (gradient > 0) & (params <= jnp.minimum(_NEAR_BOUND, slope))
        change = -curvature.solve(gradient, (gradient != 0) & ~landing, damping * slope, 1e-2)
        change = jnp.where(landing, -room, change)

        fall = jnp.where(room > 0.75, -change / _LARGEST_FALL, 0)
        change /= jnp.maximum(jnp.maximum(change / _LARGEST_RISE, fall).max(0), 1)
        step = jnp.where(change <= -room, -params, jnp.log1p(change))
        # Near the minimum, rounding in the objective exceeds the gain of a correct step.
        rounding = 16 * jnp.finfo(params.dtype).eps * (1 + jnp.abs(value))
        descends = value_fn(params + step) <= value + rounding
        damping = jnp.where(descends, damping / 3, jnp.maximum(4 * damping, _FIRST_DAMPING))
        return jnp.where(descends, step, 0), damping

    return optax.GradientTransformationExtraArgs(init, update)
