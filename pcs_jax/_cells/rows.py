"""From batches of rows to their moments."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.mapping import Route, map_problems
from pcs_jax._arrays.platform import by_platform
from pcs_jax._arrays.status import Status
from pcs_jax._cells.groupings import SEQUENTIAL_ROWS, Masks, Scatter
from pcs_jax._cells.moments import Moments, combine, row_moments

# The most cells for masks. On an accelerator, scatters into few cells contend for their addresses.
_FEW_CELLS = {"cpu": 4, "accelerator": 64}


def summarize_rows(num_cells: int, *columns: Array) -> tuple[Moments, Array]:
    """The moments [..., J] and status [...] of the columns y, group and, if given, weight."""

    def one_panel(*columns: Array) -> tuple[Moments, Array]:
        ways = {
            platform: functools.partial(
                _in_pieces, Masks if num_cells <= few else Scatter, num_cells
            )
            for platform, few in _FEW_CELLS.items()
        }
        return by_platform(*columns, **ways)

    kernels = ("rows.weighted", None) if len(columns) > 2 else ("rows.moments", "rows.gradient")
    route = Route(max(columns[0].shape[-1], num_cells), *kernels)
    return map_problems(one_panel, columns, [1] * len(columns), route)


def _in_pieces(kind: type[Masks | Scatter], num_cells: int, *columns: Array) -> Any:
    """Long float32 sums drift, so long panels are cut into pieces whose moments are combined."""
    rows, single = len(columns[0]), columns[0].dtype == jnp.float32
    length = min(max(SEQUENTIAL_ROWS, 4 * num_cells), 2**24) if single else 2**30
    pieces = -(-rows // length)
    summarize = functools.partial(_summarize_piece, kind, num_cells)
    if pieces <= 1:
        return summarize(*columns)
    padded = (jnp.pad(x, (0, -rows % pieces), constant_values=-1) for x in columns)
    moments, status = jax.vmap(summarize)(*(x.reshape(pieces, -1) for x in padded))
    return combine(moments, 0), status.max()


def _summarize_piece(
    kind: type[Masks | Scatter], num_cells: int, y: Array, group: Array, weight: Array | None = None
) -> tuple[Moments, Array]:
    present = (group >= 0) & ~jnp.isnan(y)
    # Faults are float codes because their maximum then vectorises.
    fault = jnp.zeros(y.shape, jnp.float32)
    if weight is not None:
        usable = (weight >= 0) & (weight < jnp.inf)
        fault = jnp.where(present & ~usable, float(Status.INVALID_WEIGHT), fault)
        present &= usable & (weight > 0)
    fault = jnp.where(present & jnp.isinf(y), float(Status.INFINITE_OUTCOME), fault)
    fault = jnp.where(group >= num_cells, float(Status.GROUP_OUT_OF_RANGE), fault)
    kept = present & jnp.isfinite(y) & (group < num_cells)
    weight = None if weight is None else jnp.where(kept, weight, 0)
    moments = row_moments(jnp.where(kept, y, 0), weight, kind(group, kept, num_cells))
    return moments, fault.max(initial=0).astype(jnp.int8)
