"""The global minimum over one parameter: a grid finds the basins, and the driver polishes them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._solvers.descent import Objective, Solver
from pcs_jax._solvers.minimize import best_descent, found_by


def minimize_scalar(
    objective: Objective,
    data: Any,
    upper: Array,
    solver: Solver,
    points: int,
    *,
    kernel: str | None = None,
) -> tuple[Array, Array]:
    """The minimum [] and whether it converged, from the two lowest dips of a grid to ``upper``."""

    def find_starts(data: Any, spacing: Array) -> Array:
        def visit(state: tuple[Array, ...], index: Any, right: Array) -> tuple[Array, ...]:
            left, middle, values, places = state
            dip = jnp.where((middle < left) & (middle <= right), middle, jnp.inf)
            # The vertex of the parabola through the three points saves a step or two.
            vertex = (left - right) / (2 * (left - 2 * middle + right))
            place = (index - 1 + jnp.where(jnp.abs(vertex) <= 0.5, vertex, 0)) * spacing

            def insert(two: Array, new: Array) -> Array:
                displaced = jnp.where(dip < values[0], two[0], new)
                return jnp.where(dip < values, jnp.stack([new, displaced]), two)

            return middle, right, insert(values, dip), insert(places, place)

        def step(state: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], None]:
            return visit(state, index, objective((index * spacing)[None], data)), None

        wall = jnp.full_like(spacing, jnp.inf)
        unfound = jnp.full((2, *spacing.shape), jnp.nan, spacing.dtype)
        start: tuple[Array, ...] = (wall, wall, jnp.stack([wall, wall]), unfound)
        last, _ = lax.scan(step, start, jnp.arange(points, dtype=spacing.dtype))
        return visit(last, points, wall)[3]

    def search(data: Any, upper: Array) -> tuple[Array, Array]:
        starts = find_starts(data, upper / (points - 1))
        return best_descent(objective, solver, data, starts[:, None])

    params, converged = found_by(search, objective, data, upper, points, kernel)
    return params[0], converged
