"""From batches of rows to their moments."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.mapping import map_problems
from pcs_jax._arrays.platform import by_platform
from pcs_jax._arrays.routes import Route
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.groupings import SEQUENTIAL_ROWS, Masks, Scatter
from pcs_jax._cells.moments import Moments, row_moments

# The most cells for masks. On an accelerator, scatters into few cells contend for their addresses.
_FEW_CELLS = {"cpu": 4, "accelerator": 64}
# The longest float32 run that is summed once. A second sum would add half to a GPU's traffic.
_PLAIN_ROWS = {"cpu": 512, "accelerator": SEQUENTIAL_ROWS}


def summarize_rows(num_cells: int, *columns: Array) -> tuple[Moments, Array]:
    """The moments [..., J] and status [...] of the columns y, group and, if given, weight."""

    def one_panel(*columns: Array) -> tuple[Moments, Array]:
        ways = {x: functools.partial(_summarize_panel, num_cells, x) for x in _FEW_CELLS}
        return by_platform(*columns, **ways)

    if columns[0].shape[-1] == 0:
        # JAX cannot batch the derivative of a sum over nothing. This one row is left out.
        columns = tuple(jnp.full((*x.shape[:-1], 1), -1, x.dtype) for x in columns)
    kernels = ("rows.weighted", None) if len(columns) > 2 else ("rows.moments", "rows.gradient")
    route = Route(max(columns[0].shape[-1], num_cells), *kernels)
    return map_problems(one_panel, columns, [1] * len(columns), route)


def _summarize_panel(
    num_cells: int, platform: str, y: Array, group: Array, weight: Array | None = None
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
    cell = jnp.where(kept, group, -1)
    few = num_cells <= _FEW_CELLS[platform]
    grouping: Masks | Scatter
    grouping = Masks(cell, num_cells) if few else Scatter(cell, num_cells, _PLAIN_ROWS[platform])
    moments = row_moments(_ignoring(y, grouping.cell < 0), weight, grouping)
    # An infinite variance would pass for an empty cell.
    overflow = flag(~jnp.isfinite(moments.spread).all(), Status.NOT_FINITE)
    return moments, first_failure(fault.max(initial=0), overflow)


@jax.custom_jvp
def _ignoring(y: Array, left_out: Array) -> Array:
    """``y`` as it is, since no sum reads a row that is left out. A cleaned copy would be stored."""
    return y


@_ignoring.defjvp
def _ignoring_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Derivatives do multiply such rows by zero, so there they must be finite.
    y, left_out = primals
    return jnp.where(left_out, 0, y), jnp.where(left_out, 0, tangents[0])
