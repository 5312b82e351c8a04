"""The best minimum from several starts, and its implicit derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.mapping import map_problems
from pcs_jax._arrays.routes import Route
from pcs_jax._solvers.descent import Objective, Solver, descend
from pcs_jax._solvers.implicit import implicit_minimum
from pcs_jax._solvers.lanes import add_lane, batch_as_lanes

Search = Callable[[Any, Array], tuple[Array, Array]]


def minimize(objective: Objective, data: Any, starts: Array, solver: Solver) -> tuple[Array, Array]:
    """The best minimum [P] over parameters ≥ 0 from ``starts`` [S, P], and whether it converged.

    A start of NaN is skipped, at no cost if the problems beside it skip theirs too. The minimum
    is differentiable in ``data``, to any order, through its first-order condition.
    """
    search = functools.partial(best_descent, objective, solver)
    return found_by(search, objective, data, starts, copies=32)


def found_by(
    search: Search,
    objective: Objective,
    data: Any,
    hint: Array,
    copies: int,
    kernel: str | None = None,
) -> tuple[Array, Array]:
    """The minimum [P] that ``search(data, hint)`` finds, with implicit derivatives.

    The search runs over many problems as lanes, and holds about ``copies`` of each one's data.
    """

    def run(data: Any, hint: Array) -> tuple[Array, Array]:
        arrays, structure = jax.tree.flatten((data, hint))

        def one_problem(*arrays: Array) -> tuple[Array, Array]:
            params, converged = batch_as_lanes(search)(
                *add_lane(jax.tree.unflatten(structure, arrays))
            )
            return params[:, 0], converged[0]

        route = Route(copies * max(x.size for x in arrays), kernel)
        return map_problems(one_problem, arrays, [x.ndim for x in arrays], route)

    def gradient(params: Array, data: Any) -> Array:
        return jax.grad(lambda p: objective(*add_lane((p, data)))[0])(params)

    params, converged = run(*lax.stop_gradient((data, hint)))
    return implicit_minimum(gradient, params, params > 0, data), converged > 0


def best_descent(
    objective: Objective, solver: Solver, data: Any, starts: Array
) -> tuple[Array, Array]:
    """The lowest point [P, *lanes] from ``starts`` [S, P, *lanes], and 1 if it converged."""
    eps = jnp.finfo(starts.dtype).eps

    def try_start(best: Any, start: Array) -> tuple[Any, None]:
        params, value, slope, _ = descend(objective, solver, data, start)
        converged = jnp.isfinite(value) & (slope <= 4 * jnp.sqrt(eps) * (1 + jnp.abs(value)))
        # Among starts that tie but for rounding, prefer one that converged.
        value += jnp.where(converged, 0, 64 * eps * (1 + jnp.abs(value)))
        found = zip((params, value, converged.astype(value.dtype)), best, strict=True)
        return tuple(jnp.where(value < best[1], *pair) for pair in found), None

    nothing = jnp.zeros(starts.shape[2:], starts.dtype)
    best, _ = lax.scan(try_start, (starts[0], nothing + jnp.inf, nothing), starts)
    return best[0], best[2]
