"""The one driver loop, and the derivatives of its solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._base.arithmetic import total
from pcs_jax._base.checks import whole_number
from pcs_jax._solvers.curvature import solve_curvature
from pcs_jax._solvers.lanes import add_lane, batch_as_lanes, per_lane, value_and_gradient

# Maps parameters [P, *lanes] and data [..., *lanes] to values [*lanes] of order 1.
Objective = Callable[[Array, Any], Array]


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


def minimize(objective: Objective, data: Any, starts: Array, solver: Solver) -> tuple[Array, Array]:
    """The best minimum [P] over parameters ≥ 0 from ``starts`` [S, P], and whether it converged.

    A start of NaN is skipped, at no cost if the problems beside it skip theirs too. The minimum
    is differentiable in ``data``, to any order, through its first-order condition.
    """
    params, converged = _minimize(objective, solver, data, lax.stop_gradient(starts))
    return params, converged > 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimize(
    objective: Objective, solver: Solver, data: Any, starts: Array
) -> tuple[Array, Array]:
    def search(data: Any, starts: Array) -> tuple[Array, Array]:
        eps = jnp.finfo(starts.dtype).eps

        def try_start(best: Any, start: Array) -> tuple[Any, None]:
            params, value, slope = _descend(objective, solver, data, start)
            converged = jnp.isfinite(value) & (slope <= 4 * jnp.sqrt(eps) * (1 + jnp.abs(value)))
            # Among starts that tie but for rounding, prefer one that converged.
            value += jnp.where(converged, 0, 64 * eps * (1 + jnp.abs(value)))
            found = (params, value, converged.astype(value.dtype))
            return tuple(
                jnp.where(value < best[1], *pair) for pair in zip(found, best, strict=True)
            ), None

        nothing = jnp.zeros(starts.shape[2:], starts.dtype)
        best, _ = lax.scan(try_start, (starts[0], nothing + jnp.inf, nothing), starts)
        return best[0], best[2]

    params, converged = batch_as_lanes(search)(*add_lane((data, starts)))
    return params[:, 0], converged[0]


@_minimize.defjvp
def _implicit_jvp(objective: Objective, solver: Solver, primals: Any, tangents: Any) -> Any:
    data, starts = primals
    params, converged = _minimize(objective, solver, data, starts)

    def gradient(params: Array, data: Any) -> Array:
        return jax.grad(lambda p: objective(*add_lane((p, data)))[0])(params)

    # A parameter on its bound stays there under a small change of the data.
    free = params > 0
    _, shift = jax.jvp(lambda data: gradient(params, data), (data,), (tangents[0],))

    def product(x: Array) -> Array:
        bent = jax.jvp(lambda p: gradient(p, data), (params,), (jnp.where(free, x, 0),))[1]
        return jnp.where(free, bent, x)

    tolerance = float(jnp.finfo(params.dtype).eps) ** 0.75
    change = lax.custom_linear_solve(
        product,
        jnp.where(free, -shift, 0),
        lambda product, rhs: jnp.where(free, solve_curvature(product, rhs, free, tolerance), rhs),
        symmetric=True,
    )
    return (params, converged), (change, jnp.zeros_like(converged))


def _descend(
    objective: Objective, solver: Solver, data: Any, starts: Array
) -> tuple[Array, Array, Array]:
    """Each lane's best parameters, their value, and the size of their projected gradient."""
    # Importing optax takes as long as a closed-form method's whole answer.
    import optax

    from pcs_jax._solvers.newton import projected_newton

    if solver.optimizer is None:
        optimizer, lane_rank = projected_newton(), 0
    else:
        optimizer, lane_rank = optax.with_extra_args_support(solver.optimizer), starts.ndim - 1

    def update(params: Array, state: Any, value: Array, gradient: Array, data: Any) -> Any:
        blocked = (params == 0) & (gradient >= 0)

        def value_fn(trial: Array) -> Array:
            return objective(jnp.where(blocked | (trial < 0), 0, trial), data)

        step, state = optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=value_fn
        )
        return jnp.where(blocked, 0, jnp.maximum(params + step, 0)).astype(params.dtype), state

    eps = float(jnp.finfo(starts.dtype).eps)

    def iterate(carry: Any) -> Any:
        params, state, best, _, count = carry
        value, gradient = value_and_gradient(lambda p: objective(p, data), params)
        gradient = jnp.where((params == 0) & (gradient > 0), 0, gradient)
        slope = total(jnp.abs(gradient))

        best_params, best_value, best_slope, idle = best
        scale = 1 + jnp.abs(value)
        lower = value < best_value - 16 * eps * scale
        better = lower | ((value <= best_value + 16 * eps * scale) & (slope < best_slope))
        better &= ~finished(best)
        best = (
            jnp.where(better, params, best_params),
            jnp.where(better, value, best_value),
            jnp.where(better, slope, best_slope),
            jnp.where(better & (lower | (slope < 0.5 * best_slope)), 0, idle + 1),
        )
        done = finished(best).all()
        advance = per_lane(update, lane_rank)
        params, state = lax.cond(
            done, lambda *kept: kept[:2], advance, params, state, value, gradient, data
        )
        return params, state, best, done, count + 1

    patience = 16 if solver.optimizer is None else 500

    def finished(best: Any) -> Array:
        _, value, slope, idle = best
        stationary = jnp.isfinite(value) & (slope <= eps**0.7 * (1 + jnp.abs(value)))
        return stationary | (idle >= patience)

    skipped = jnp.isnan(starts).any(0)
    starts = jnp.where(skipped, 0, starts)
    unknown = jnp.full(starts.shape[1:], jnp.inf, starts.dtype)
    best = (starts, unknown, unknown, jnp.where(skipped, patience, 0).astype(jnp.int32))
    state = per_lane(optimizer.init, lane_rank)(starts)
    carry = (starts, state, best, skipped.all(), jnp.int32(0))
    carry = lax.while_loop(lambda c: ~c[3] & (c[4] <= solver.max_steps), iterate, carry)
    return carry[2][:3]
