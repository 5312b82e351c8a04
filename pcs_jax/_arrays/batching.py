"""Running a computation over broadcast leading axes, fast on a CPU and sharded elsewhere."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

# Elements that a block may hold for its intermediates to stay in a CPU's cache.
CACHE_ELEMENTS = 2**18


def with_cpu_shortcut(general: Callable[..., Any], shortcut: Callable[..., Any]) -> Any:
    """``general``, with its values, but not its derivatives, taken from ``shortcut`` on one CPU.

    Shortcuts loop over the batch or branch on all of it, which would starve a GPU, gather a
    sharded batch, and differentiate slowly.
    """
    if jax.device_count() > 1:
        return general

    @eqx.filter_custom_jvp
    def run(arguments: tuple[Any, ...]) -> Any:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        return lax.platform_dependent(
            arrays,
            cpu=lambda arrays: shortcut(*eqx.combine(arrays, static)),
            default=lambda arrays: general(*eqx.combine(arrays, static)),
        )

    @run.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        return eqx.filter_jvp(lambda arguments: general(*arguments), primals, tangents)

    return lambda *arguments: run(arguments)


def batch_shape(arrays: Sequence[Array], ranks: Sequence[int]) -> tuple[int, ...]:
    """The broadcast of the axes in front of each array's last ``rank`` ones."""
    return np.broadcast_shapes(*(x.shape[: x.ndim - r] for x, r in zip(arrays, ranks, strict=True)))


def vectorize(solve: Callable[..., Any], ranks: Sequence[int]) -> Callable[..., Any]:
    """``solve`` mapped over broadcast leading axes. What problems share is not copied."""

    def mapped(*arrays: Array) -> Any:
        batch = batch_shape(arrays, ranks)
        if not batch:
            return solve(*arrays)
        has_axis = [x.ndim - rank == len(batch) for x, rank in zip(arrays, ranks, strict=True)]
        axes = [
            0 if has and len(x) == batch[0] else None
            for x, has in zip(arrays, has_axis, strict=True)
        ]
        arrays = tuple(
            x[0] if has and axis is None else x
            for x, has, axis in zip(arrays, has_axis, axes, strict=True)
        )
        return jax.vmap(mapped, in_axes=axes)(*arrays)

    return mapped


def block_length(budget: int, each: int) -> int:
    """About how many problems of size ``each`` fit in ``budget``.

    An odd multiple of 8 fills whole vectors, and avoids the strides that collide in a cache.
    """
    length = max(1, budget // each)
    return length - length % 16 + 8 if length > 16 else length


def in_blocks(compute: Callable[..., Any], ranks: Sequence[int], block: int) -> Callable[..., Any]:
    """The batched ``compute``, run on ``block`` problems at a time.

    On a CPU, first touching a large temporary costs more than the arithmetic on it, and an
    iterative solver waits for the slowest problem that it runs beside.
    """

    def blocked(*arrays: Array) -> Any:
        batch = batch_shape(arrays, ranks)
        size = math.prod(batch)
        if size <= block:
            return compute(*arrays)
        steps = -(-size // block)
        flat = [_flatten(x, rank, batch) for x, rank in zip(arrays, ranks, strict=True)]

        @jax.jit
        def run(start: Array) -> Any:
            return compute(
                *(
                    lax.dynamic_slice_in_dim(x, start, block) if x.ndim > rank else x
                    for x, rank in zip(flat, ranks, strict=True)
                )
            )

        def step(index: Array, outputs: Any) -> Any:
            # The last block overlaps the one before, so that nothing needs padding.
            start = jnp.minimum(index * block, size - block).astype(jnp.int32)
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
                outputs,
                # Fused into the update, a block's last operations would not vectorise.
                lax.optimization_barrier(run(start)),
            )

        shapes = jax.eval_shape(run, jnp.int32(0))
        outputs = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
        outputs = lax.fori_loop(0, steps, step, outputs)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), outputs)

    return blocked


def _flatten(x: Array, rank: int, batch: tuple[int, ...]) -> Array:
    core = x.shape[x.ndim - rank :]
    if math.prod(x.shape[: x.ndim - rank]) == 1:
        return x.reshape(core)
    return jnp.broadcast_to(x, batch + core).reshape((-1, *core))


def keep_sharding(compute: Callable[..., Any], ranks: Sequence[int]) -> Callable[..., Any]:
    """``compute``, able to take arrays whose types carry an explicit sharding.

    The compiler places the intermediates, and the outputs are split as the inputs' batch was.
    """

    def placed(*arrays: Array) -> Any:
        shardings = [jax.typeof(x).sharding for x in arrays]
        meshes = [s.mesh for s in shardings if s.mesh.explicit_axes]
        if not meshes:
            return compute(*arrays)
        spec: list[Any] = [None] * len(batch_shape(arrays, ranks))
        for x, rank, sharding in zip(arrays, ranks, shardings, strict=True):
            for back, name in enumerate(reversed(tuple(sharding.spec)[: x.ndim - rank]), 1):
                spec[-back] = spec[-back] or name
        with jax.sharding.use_abstract_mesh(meshes[0]):
            output = NamedSharding(meshes[0], PartitionSpec(*spec))
            return jax.sharding.auto_axes(compute, out_sharding=output)(*arrays)

    return placed


def map_problems(
    solve: Callable[..., Any], arrays: Sequence[Array], ranks: Sequence[int], work: int
) -> Any:
    """``solve`` over a batch, where one problem's intermediates have about ``work`` elements."""
    compute = vectorize(jax.jit(solve), ranks)
    block = block_length(CACHE_ELEMENTS, work)
    if math.prod(batch_shape(arrays, ranks)) > 2 * block:
        compute = with_cpu_shortcut(compute, in_blocks(compute, ranks, block))
    return keep_sharding(compute, ranks)(*arrays)
