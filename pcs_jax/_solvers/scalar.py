"""The global minimum over one parameter: a grid finds the basins, and the driver polishes them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._solvers.lanes import batch_as_lanes
from pcs_jax._solvers.minimize import Objective, Solver, minimize

_LARGEST_DATA_AT_ONCE = 4096


def minimize_scalar(
    objective: Objective, data: Any, upper: Array, solver: Solver, *, points: int, basins: int
) -> tuple[Array, Array]:
    """The minimum [] and whether it converged, from the lowest ``basins`` of [0, ``upper``]."""

    def find_starts(data: Any, upper: Array) -> Array:
        steps = jnp.linspace(0, 1, points, dtype=upper.dtype)
        grid = steps.reshape((-1,) + (1,) * upper.ndim) * upper
        data = jax.tree.map(lambda x: jnp.expand_dims(x, x.ndim - upper.ndim), data)
        if max(len(x) for x in jax.tree.leaves(data)) > _LARGEST_DATA_AT_ONCE:
            values = lax.map(lambda point: objective(point[None, None], data)[0], grid)
        else:
            values = objective(grid[None], data)
        wall = jnp.full_like(values[:1], jnp.inf)
        padded = jnp.concatenate([wall, values, wall])
        dips = jnp.where((values < padded[:-2]) & (values <= padded[2:]), values, jnp.inf)
        starts: list[Array] = []
        for _ in range(basins):
            lowest = dips.min(0)
            start = jnp.where(dips == lowest, grid, jnp.inf).min(0)
            starts.append(jnp.where(lowest < jnp.inf, start, jnp.nan if starts else 0))
            dips = jnp.where(grid == start, jnp.inf, dips)
        return jnp.stack(starts)[:, None]

    starts = batch_as_lanes(find_starts)(*lax.stop_gradient((data, upper)))
    params, converged = minimize(objective, data, starts, solver)
    return params[0], converged
