"""Problems side by side on trailing axes, where a CPU can vectorise across them.

``vmap`` puts problems first, which leaves the short axis of the parameters innermost. The solver
therefore works on parameters [P, *lanes] and data [..., *lanes], and turns each ``vmap`` around
it into one more lane axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def batch_as_lanes(compute: Callable[..., Any]) -> Callable[..., Any]:
    """``compute``, for which ``vmap`` appends an axis to every argument and result."""
    wrapped = jax.custom_batching.custom_vmap(compute)

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def to_lane(has_axis: bool, x: Array) -> Array:
            if has_axis:
                return jnp.moveaxis(x, 0, -1)
            return jnp.broadcast_to(x[..., None], (*x.shape, size))

        results = wrapped(*jax.tree.map(to_lane, tuple(batched), arguments))
        results = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def in_lanes(compute: Callable[..., Any], *arguments: Any) -> Any:
    """``compute``, which is written for lanes, on one problem."""
    return jax.tree.map(lambda x: x[..., 0], batch_as_lanes(compute)(*add_lane(arguments)))


def select(lanes: Array, chosen: Any, other: Any) -> Any:
    """The tree ``chosen`` in these lanes, and ``other`` in the rest."""
    return jax.tree.map(lambda a, b: jnp.where(lanes, a, b), chosen, other)


def per_lane(compute: Callable[..., Any], lane_rank: int) -> Callable[..., Any]:
    """``compute``, written for one lane, over ``lane_rank`` trailing axes that broadcast."""
    if lane_rank == 0:
        return compute
    inner = per_lane(compute, lane_rank - 1)

    def mapped(*arguments: Any) -> Any:
        size = max(x.shape[-1] for x in jax.tree.leaves(arguments))
        axes = jax.tree.map(lambda x: x.ndim - 1 if x.shape[-1] == size else None, arguments)
        arguments = jax.tree.map(lambda x: x if x.shape[-1] == size else x[..., 0], arguments)
        return jax.vmap(inner, in_axes=axes, out_axes=-1)(*arguments)

    return mapped


def value_and_gradient(objective: Callable[[Array], Array], params: Array) -> tuple[Array, Array]:
    """Each lane's value [*lanes] and gradient [P, *lanes]."""
    if len(params) == 1:
        # Forward mode gives fewer and simpler passes over the data.
        value, slope = jax.jvp(objective, (params,), (jnp.ones_like(params),))
        return value, slope[None]
    value, pullback = jax.vjp(objective, params)
    return value, pullback(jnp.ones_like(value))[0]


def add_lane(data: Any) -> Any:
    """``data`` with a last axis of length 1, to broadcast against lanes."""
    return jax.tree.map(lambda x: x[..., None], data)
