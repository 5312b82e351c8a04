"""Broadcast leading axes: mapping over them, cutting them into blocks, keeping them sharded."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec


def batch_shape(arrays: Sequence[Any], ranks: Sequence[int]) -> tuple[int, ...]:
    """The broadcast of the axes in front of each array's last ``rank`` ones."""
    return lax.broadcast_shapes(
        *(x.shape[: x.ndim - r] for x, r in zip(arrays, ranks, strict=True))
    )


def vectorize(solve: Callable[..., Any], ranks: Sequence[int]) -> Callable[..., Any]:
    """``solve`` mapped over broadcast leading axes. What all problems share is not copied."""

    def mapped(*arrays: Array) -> Any:
        batch = batch_shape(arrays, ranks)
        if not batch:
            return solve(*arrays)
        has_axis = [x.ndim - rank == len(batch) for x, rank in zip(arrays, ranks, strict=True)]
        axes = [
            0 if has and x.shape[0] == batch[0] else None
            for x, has in zip(arrays, has_axis, strict=True)
        ]
        arrays = tuple(
            x[0] if has and axis is None else x
            for x, has, axis in zip(arrays, has_axis, axes, strict=True)
        )
        return jax.vmap(mapped, in_axes=axes)(*arrays)

    return with_few_axes(mapped, ranks)


def with_few_axes(compute: Callable[..., Any], ranks: Sequence[int]) -> Callable[..., Any]:
    """``compute``, whose results have the whole batch, on a batch merged into at most two axes.

    A solver adds up to four axes, and on a CPU jaxlib 0.10.2 and 0.11.0 crash on sums with seven.
    """

    def narrowed(*arrays: Array) -> Any:
        if len(batch_shape(arrays, ranks)) <= 2:
            return compute(*arrays)
        return keep_sharding(merged, ranks)(*arrays)

    def merged(*arrays: Array) -> Any:
        batch = batch_shape(arrays, ranks)
        aligned = [
            lax.expand_dims(x, range(len(batch) + rank - x.ndim))
            for x, rank in zip(arrays, ranks, strict=True)
        ]
        results = narrowed(*_merge_two_axes(aligned, batch))
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[len(batch) - 1 :]), results)

    return narrowed


def _merge_two_axes(arrays: Sequence[Array], batch: tuple[int, ...]) -> list[Array]:
    """Joins the neighbouring axes of the batch for which the least must be copied."""

    def spanned(x: Array, axis: int) -> tuple[int, ...]:
        return (1, 1) if x.shape[axis : axis + 2] == (1, 1) else batch[axis : axis + 2]

    def copied(axis: int) -> int:
        return sum(x.ndim for x in arrays if x.shape[axis : axis + 2] != spanned(x, axis))

    def merge(x: Array, axis: int) -> Array:
        before, pair, after = x.shape[:axis], spanned(x, axis), x.shape[axis + 2 :]
        return jnp.broadcast_to(x, before + pair + after).reshape(*before, math.prod(pair), *after)

    # A tie goes to the first pair, which keeps a split of the first axis or of the last.
    cheapest = min(range(len(batch) - 1), key=copied)
    return [merge(x, cheapest) for x in arrays]


def in_blocks(
    solve: Callable[..., Any], ranks: Sequence[int], block: int, devices: int
) -> Callable[..., Any]:
    """``solve`` over a batch, ``block`` problems at a time from each device's share of it."""

    def blocked(*arrays: Array) -> Any:
        batch = batch_shape(arrays, ranks)
        shares = (devices,) if devices > 1 and block > 1 and math.prod(batch) % devices == 0 else ()
        axis, size = len(shares), math.prod(batch) // math.prod(shares)
        if size <= block:
            return vectorize(solve, ranks)(*arrays)

        def flatten(x: Array, rank: int) -> Array:
            core = x.shape[x.ndim - rank :]
            if math.prod(x.shape[: x.ndim - rank]) == 1:
                return x.reshape(core)
            return jnp.broadcast_to(x, batch + core).reshape((*shares, size, *core))

        flat = list(map(flatten, arrays, ranks))

        @jax.jit
        def run(start: Array) -> Any:
            parts = [
                lax.dynamic_slice_in_dim(x, start, block, axis) if x.ndim > rank else x
                for x, rank in zip(flat, ranks, strict=True)
            ]
            return vectorize(solve, ranks)(*parts)

        def step(index: Array, outputs: Any) -> Any:
            # The last block overlaps the one before, so that nothing needs padding.
            start = jnp.minimum(index * block, size - block).astype(jnp.int32)
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, axis),
                outputs,
                # Fused into the update, a block's last operations would not vectorise.
                lax.optimization_barrier(run(start)),
            )

        outputs = jax.tree.map(
            lambda x: jnp.zeros((*shares, size, *x.shape[axis + 1 :]), x.dtype),
            jax.eval_shape(run, jnp.int32(0)),
        )
        outputs = lax.fori_loop(0, -(-size // block), step, outputs)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[axis + 1 :]), outputs)

    return blocked


def batch_sharding(types: Sequence[Any], ranks: Sequence[int]) -> NamedSharding | None:
    """How these array types split their batch, if they carry an explicit sharding."""
    meshes = [x.sharding.mesh for x in types if x.sharding.mesh.explicit_axes]
    if not meshes:
        return None
    spec: list[Any] = [None] * len(batch_shape(types, ranks))
    for x, rank in zip(types, ranks, strict=True):
        for back, name in enumerate(reversed(tuple(x.sharding.spec)[: x.ndim - rank]), 1):
            spec[-back] = spec[-back] or name
    return NamedSharding(meshes[0], PartitionSpec(*spec))


def keep_sharding(compute: Callable[..., Any], ranks: Sequence[int]) -> Callable[..., Any]:
    """``compute``, able to take arrays whose types carry an explicit sharding.

    The compiler places the intermediates, and the outputs are split as the inputs' batch was.
    """

    def placed(*arrays: Array) -> Any:
        sharding = batch_sharding([jax.typeof(x) for x in arrays], ranks)
        if sharding is None:
            return compute(*arrays)
        with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
            axes = sharding.mesh.explicit_axes
            return jax.sharding.auto_axes(compute, axes=axes, out_sharding=sharding)(*arrays)

    return placed
