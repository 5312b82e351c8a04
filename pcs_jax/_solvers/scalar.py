"""The global minimum over one parameter t ≥ 0, and its derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._solvers.descent import Objective, Solver, descend, until_done
from pcs_jax._solvers.implicit import implicit_minimum
from pcs_jax._solvers.lanes import in_lanes

# Maps t [*lanes] and data [..., *lanes] to the objective's rising part and its falling part.
# Their sum is of order 1.
Parts = Callable[[Array, Any], tuple[Array, Array]]

_MOST_BALANCE = 64


def minimize_scalar(
    parts: Parts, solver: Solver, data: Any, top: Array, unevenness: Array
) -> tuple[Array, Array]:
    """One problem's best t [], and whether it converged. See ``bracketing`` for the arguments.

    A user's optimizer starts in the basin of the global minimum.
    """

    def search(data: Any, top: Array, unevenness: Array) -> tuple[Array, Array]:
        # Importing optax takes as long as a closed-form method's whole answer.
        from pcs_jax._solvers.bracketing import bracketing

        optimizer: Any = bracketing(top, unevenness, solver.max_steps)

        def step(carry: Any) -> Any:
            t, state = carry
            value, balance = _value_and_balance(parts, t, data)
            change, state = optimizer.update(balance, state, t, value=value)
            return t + change, state

        zero = jnp.zeros_like(top)
        _, found = until_done(lambda carry: carry[1].done, step, (zero, optimizer.init(zero)))
        if solver.optimizer is None:
            return found.best, found.converged

        def value(u: Array, data: Any) -> Array:
            return jnp.add(*parts(jnp.expm1(u[0]), data))

        start = jnp.round(2 * jnp.log1p(found.best)) / 2
        u, converged = descend(Objective(value), solver, data, start[None, None])
        return jnp.expm1(u[0]), converged

    return in_lanes(search, data, top, unevenness)


def differentiable_minimum(parts: Parts, t: Array, free: Array, data: Any) -> Array:
    """The t [] that ``minimize_scalar`` found, with its derivative in ``data`` if it is free."""
    condition = functools.partial(_condition, parts)
    return jnp.expm1(implicit_minimum(condition, jnp.log1p(t)[None], free[None], data)[0])


def _condition(parts: Parts, u: Array, data: Any) -> Array:
    """The slope, in units of its two parts. The balance would have a pole close by its root."""
    t = jnp.expm1(u[0])
    rise, drop = jax.jvp(lambda t: parts(t, data), (t,), (1 + t,))[1]
    return ratio(rise + drop, lax.stop_gradient(jnp.abs(rise) + jnp.abs(drop)))[None]


def _value_and_balance(parts: Parts, t: Array, data: Any) -> tuple[Array, Array]:
    (rising, falling), (rise, drop) = jax.jvp(lambda t: parts(t, data), (t,), (1 + t,))
    extreme = -drop * _MOST_BALANCE <= jnp.maximum(rise, 0)
    balance = ratio(rise, jnp.where(extreme, 0, -drop))
    return rising + falling, jnp.where(extreme, _MOST_BALANCE, balance)
