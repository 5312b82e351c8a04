"""From batches of rows to their moments: screening rows, and choosing and tiling the kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import UNROLL_LIMIT
from pcs_jax._arrays.batching import (
    CACHE_ELEMENTS,
    batch_shape,
    block_length,
    in_blocks,
    with_cpu_shortcut,
)
from pcs_jax._arrays.status import Status
from pcs_jax._cells.groupings import (
    SEQUENTIAL_ROWS,
    CompleteDesign,
    Folds,
    Masks,
    OneHot,
    Scatter,
    SharedDesign,
)
from pcs_jax._cells.moments import Moments, combine, row_moments

# On an accelerator, scatters into few cells contend for the same addresses.
_ACCELERATOR_MASK_LIMIT = 64
_FEWEST_SHARING_PANELS = 8
_TILE_ROWS = CACHE_ELEMENTS // 2


def summarize_rows(num_cells: int, *columns: Array) -> tuple[Moments, Array]:
    """The moments [..., J] and status [...] of the columns y, group and, if given, weight."""
    rows = columns[0].shape[-1]
    if math.prod(batch_shape(columns, [1] * len(columns))) * rows <= 2 * _TILE_ROWS:
        return _on_any_platform(num_cells, *columns)
    general = functools.partial(_on_any_platform, num_cells)
    return with_cpu_shortcut(general, functools.partial(_on_one_cpu, num_cells))(*columns)


def _on_one_cpu(num_cells: int, *columns: Array) -> tuple[Moments, Array]:
    """A cache-sized tile of panels at a time."""
    y, group, *weight = columns
    rows = y.shape[-1]
    panels = block_length(_TILE_ROWS, max(rows, num_cells))

    def tiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
        return in_blocks(functools.partial(kernel, num_cells), [1] * len(columns), panels)

    shared = group.size == rows < y.size and panels >= _FEWEST_SHARING_PANELS
    if not shared or num_cells <= UNROLL_LIMIT or rows > _piece_length(num_cells, y):
        return tiled(_in_row_tiles)(*columns)
    if weight:
        return tiled(_shared_design)(*columns)
    # Screening the rows takes half the time, and one sum tells whether it would find anything.
    complete = jnp.isfinite(y.sum()) & (group.max() < num_cells)
    return lax.cond(complete, tiled(_complete_design), tiled(_shared_design), y, group)


def _on_any_platform(num_cells: int, *columns: Array) -> tuple[Moments, Array]:
    if not UNROLL_LIMIT < num_cells <= _ACCELERATOR_MASK_LIMIT:
        return in_pieces(Masks if num_cells <= UNROLL_LIMIT else Scatter, num_cells, *columns)
    return lax.platform_dependent(
        *columns,
        cpu=functools.partial(in_pieces, Scatter, num_cells),
        default=functools.partial(in_pieces, Masks, num_cells),
    )


def _in_row_tiles(num_cells: int, *columns: Array) -> tuple[Moments, Array]:
    """Long panels, a cache-sized run of rows at a time."""
    rows = columns[0].shape[-1]
    kind = Scatter if num_cells > UNROLL_LIMIT else Folds if rows in Folds.ROWS else OneHot
    length = min(max(CACHE_ELEMENTS // 4, 16 * num_cells), 2**24)
    if rows <= 2 * length:
        return in_pieces(kind, num_cells, *columns)

    def tile(first: Array) -> tuple[Moments, Array]:
        start = jnp.minimum(first, rows - length)
        y, group, *weight = (lax.dynamic_slice_in_dim(x, start, length, -1) for x in columns)
        unseen = jnp.arange(length) >= first - start
        return in_pieces(kind, num_cells, y, jnp.where(unseen, group, -1), *weight)

    parts, status = lax.map(tile, jnp.arange(0, rows, length))
    return combine(parts, 0), status.max(0)


def _piece_length(num_cells: int, y: Array) -> int:
    if y.dtype != jnp.float32:
        return 2**30
    return min(max(SEQUENTIAL_ROWS, 4 * num_cells), 2**24)


def in_pieces(
    kind: type[Masks | Scatter], num_cells: int, *columns: Array
) -> tuple[Moments, Array]:
    """Long float32 sums drift, so long panels are cut into pieces whose moments are combined."""
    columns = tuple(jnp.broadcast_arrays(*columns))
    *batch, rows = columns[0].shape
    pieces = -(-rows // _piece_length(num_cells, columns[0]))
    if pieces > 1:
        padding = [(0, 0)] * len(batch) + [(0, -rows % pieces)]
        columns = tuple(
            jnp.pad(x, padding, constant_values=-1).reshape(*batch, pieces, -(-rows // pieces))
            for x in columns
        )
    y, weight, kept, fault = _screen(num_cells, *columns)
    moments = row_moments(y, weight, kind(columns[1], kept, num_cells))
    status = fault.max(-1, initial=0).astype(jnp.int8)
    return (combine(moments, -2), status.max(-1)) if pieces > 1 else (moments, status)


def _shared_design(num_cells: int, y: Array, group: Array, *rest: Array) -> tuple[Moments, Array]:
    rest = tuple(jnp.broadcast_to(x, y.shape).T for x in rest)
    y, weight, kept, fault = _screen(num_cells, y.T, group[:, None], *rest)
    moments = row_moments(y, weight, SharedDesign(group, kept, num_cells))
    return jax.tree.map(jnp.transpose, moments), fault.max(0).astype(jnp.int8)


def _complete_design(num_cells: int, y: Array, group: Array) -> tuple[Moments, Array]:
    moments = row_moments(lax.optimization_barrier(y.T), None, CompleteDesign(group, num_cells))
    return jax.tree.map(lambda x: x[:-1].T, moments), jnp.zeros(len(y), jnp.int8)


def _screen(
    num_cells: int, y: Array, group: Array, weight: Array | None = None
) -> tuple[Array, Array | None, Array, Array]:
    """Finite y and weights, which rows count, and each row's fault.

    Faults are float codes because their maximum then vectorises.
    """
    present = (group >= 0) & ~jnp.isnan(y)
    fault = jnp.zeros(y.shape, jnp.float32)
    if weight is not None:
        usable = (weight >= 0) & (weight < jnp.inf)
        fault = jnp.where(present & ~usable, float(Status.INVALID_WEIGHT), fault)
        present &= usable & (weight > 0)
    fault = jnp.where(present & jnp.isinf(y), float(Status.INFINITE_OUTCOME), fault)
    fault = jnp.where(group >= num_cells, float(Status.GROUP_OUT_OF_RANGE), fault)
    kept = present & jnp.isfinite(y) & (group < num_cells)
    weight = None if weight is None else jnp.where(kept, weight, 0)
    return jnp.where(kept, y, 0), weight, kept, fault
