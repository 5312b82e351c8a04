"""Running one problem's search for its parameters, as a CPU kernel or beside other problems."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.mapping import map_problems
from pcs_jax._arrays.routes import Route
from pcs_jax._arrays.status import Status, flag


def run_search(
    search: Callable[..., tuple[Array, Array]],
    arrays: Sequence[Array],
    shape: tuple[int, ...],
    route: Route,
) -> tuple[Array, Array]:
    """What ``search(*arrays)`` finds, of this ``shape``, and a status if it did not converge.

    No derivative passes through it: see ``implicit_minimum``.
    """

    def with_status(*arrays: Array) -> tuple[Array, Array]:
        found, converged = search(*arrays)
        return found, flag(~converged, Status.NOT_CONVERGED)

    arrays = lax.stop_gradient(list(arrays))
    types: Any = jax.ShapeDtypeStruct(shape, arrays[0].dtype), jax.ShapeDtypeStruct((), jnp.int8)
    run = functools.partial(map_problems, with_status, arrays, [x.ndim for x in arrays], route)
    return run(results=types) if route.kernel else run()
