"""The best minimum from several starts, and its implicit derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._solvers.curvature import solve_curvature
from pcs_jax._solvers.descent import Objective, Solver, descend
from pcs_jax._solvers.lanes import add_lane, batch_as_lanes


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
            params, value, slope, _ = descend(objective, solver, data, start)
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
