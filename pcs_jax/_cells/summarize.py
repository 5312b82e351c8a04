"""The public way from rows to cells, whole or a chunk at a time."""

import functools
from typing import Any, get_args

import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.batching import keep_sharding, with_few_axes
from pcs_jax._arrays.checks import common_shape, float_array, real_array, whole_number
from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.cells import Cells, replace, require_cells
from pcs_jax._cells.moments import Moments, combine
from pcs_jax._cells.rows import summarize_rows
from pcs_jax._cells.variance_rules import VARIANCE_RULES, to_cells
from pcs_jax._cells.weighting import reweigh
from pcs_jax._text.choices import one_of
from pcs_jax._text.names import VarianceRule, WeightType


def summarize(
    y: Any,
    group: Any,
    num_cells: int,
    *,
    weights: Any = None,
    variance: VarianceRule = "cell",
    weight_type: WeightType = "relative",
) -> Cells:
    """The mean, variance and count of each cell, for a batch of panels.

    Args:
        y: [..., n], the outcomes. A NaN leaves its row out.
        group: [..., n] or a shared [n], integer cell ids. A negative id leaves its row out, which
            is how ragged panels are padded.
        num_cells: J, a Python int.
        weights: [..., n] or [n], row weights; zero leaves a row out.
        variance: ``"cell"`` (the paper's), ``"pooled"``, ``"moderated"``, or ``"auto"``, which
            pools where the variances follow the means and moderates elsewhere. Under each, a
            cell of one row or of equal rows takes the pooled variance. Under ``"auto"``,
            ``intervals`` also allows for uneven weights and for 0/1 rows, as ``fit`` does.
        weight_type: ``"relative"``, as in a survey: ``variance/count`` is then the robust
            variance of the weighted mean, under ``"cell"`` n/(n − 1)·Σw²(y − ȳ)²/(Σw)².
            ``"frequency"``: a weight is a number of repeated rows. ``"precision"``: a row's
            variance is σ²/weight.

    Returns:
        Cells [..., J] with a ``status`` [...]. An empty cell has count 0 and a NaN mean.

    Example:
        >>> import pcs_jax as pcs
        >>> y, group, times = [1, 4, 2], [0, 0, 1], [2, 1, 5]
        >>> cells = pcs.summarize(y, group, 2, weights=times, weight_type="frequency")
        >>> print(cells.mean.round(3), cells.count)
        [2. 2.] [3. 5.]
    """
    num_cells = whole_number("num_cells", num_cells)
    one_of("variance", variance, VARIANCE_RULES)
    if one_of("weight_type", weight_type, get_args(WeightType)) != "relative" and weights is None:
        raise ValueError(f"weight_type {weight_type!r} needs weights")
    columns = {"y": float_array("y", y), "group": real_array("group", group)}
    if not jnp.isdtype(columns["group"].dtype, ("integral", "bool")):
        raise TypeError(
            f"group must hold integer ids within JAX's integer range, not {columns['group'].dtype}"
        )
    if weights is not None:
        columns["weights"] = float_array("weights", weights, columns["y"].dtype)
    for name, column in columns.items():
        if not column.ndim or column.shape[-1:] != columns["y"].shape[-1:]:
            raise ValueError(
                f"{name} must have shape [..., n], one entry for each row of y; "
                f"got {column.shape}, and y has {columns['y'].shape}"
            )
    common_shape(**{name: column.shape for name, column in columns.items()})
    return _summarize(num_cells, variance, weight_type, *columns.values())


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@usual_promotion()
def _summarize(num_cells: int, rule: str, weight_type: str, *columns: Array) -> Cells:
    def compute(y: Array, group: Array, *weight: Array) -> Cells:
        rows = y, _as_int32(group), *weight
        moments, status = summarize_rows(num_cells, *rows)
        if weight:
            moments = reweigh(moments, weight_type, rule, *rows)
        return to_cells(moments, rule, status)

    return keep_sharding(compute, [1] * len(columns))(*columns)


def _as_int32(group: Array) -> Array:
    """Ids that do not fit stay out of range, on their own side of it."""
    if group.dtype.itemsize >= 4 and group.dtype != jnp.int32:
        lowest = -1 if jnp.issubdtype(group.dtype, jnp.signedinteger) else 0
        group = jnp.clip(group, lowest, jnp.iinfo(jnp.int32).max)
    return group.astype(jnp.int32)


def merge(*chunks: Cells, variance: VarianceRule | None = None) -> Cells:
    """The cells that ``summarize`` would give for the rows of all the chunks together.

    Args:
        chunks: Cells [..., J] of separate rows, from ``summarize``, ``merge`` or ``Cells``.
            Row weights must be on one scale, and of one type, in all of them.
        variance: the variance rule of the result; by default the one that the chunks used.

    Each chunk's own sums of squares are merged, never a variance that a rule stood in for them.
    Under relative weights, name the result's rule in ``summarize`` too, since ``"cell"`` keeps too
    little of the weights for the other rules to be exact.
    """
    if not chunks:
        raise ValueError("merge needs at least one Cells")
    for chunk in chunks:
        if require_cells("each chunk", chunk).covariance is not None:
            raise ValueError("chunks with a covariance cannot be merged")
    if len({chunk.mean.shape[-1] for chunk in chunks}) > 1:
        sizes = [chunk.mean.shape[-1] for chunk in chunks]
        raise ValueError(f"chunks must have the same number of cells, got {sizes}")
    common_shape(**{f"chunk {i}": chunk.mean.shape for i, chunk in enumerate(chunks)})
    if any(chunk.counted for chunk in chunks):
        if len({chunk.counted for chunk in chunks}) > 1 or variance is not None:
            raise ValueError(
                "counts merge only with counts of the same kind, trials or exposure, and take "
                "no variance rule"
            )
        return _add_counts(chunks)
    if variance is None:
        rules = {chunk._rows.rule for chunk in chunks if chunk._rows is not None} or {"cell"}
        if len(rules) > 1:
            raise ValueError(f"the chunks use the rules {sorted(rules)}; choose one with variance=")
        return _merge(chunks, rules.pop())
    return _merge(chunks, one_of("variance", variance, VARIANCE_RULES))


@jax.jit
@usual_promotion()
def _add_counts(chunks: tuple[Cells, ...]) -> Cells:
    events = sum(jnp.where(chunk.count == 0, 0, chunk.mean) * chunk.count for chunk in chunks)
    sizes = {str(chunks[0].counted): sum(chunk.count for chunk in chunks)}
    merged = Cells.from_counts(events, **sizes)
    return replace(merged, status=first_failure(*(x.status for x in (*chunks, merged))))


@functools.partial(jax.jit, static_argnums=1)
@usual_promotion()
def _merge(chunks: tuple[Cells, ...], rule: str) -> Cells:
    parts, statuses = zip(*map(_to_moments, chunks), strict=True)
    if len({part.precision is None for part in parts}) > 1:
        raise ValueError("chunks with precision weights merge only with others that have them")
    if any(part.weights is not None for part in parts):
        parts = tuple(part._replace(weights=part.weight_sums()) for part in parts)
    arrays, structure = jax.tree.flatten(parts)

    def combined(*arrays: Array) -> Moments:
        each = jax.tree.unflatten(structure, arrays)
        return combine(jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x)), *each), 0)

    moments = with_few_axes(combined, [1] * len(arrays))(*arrays)
    return to_cells(moments, rule, first_failure(*statuses))


def _to_moments(cells: Cells) -> tuple[Moments, Array]:
    if cells._rows is None or cells._rows.spread is None:
        variance = jnp.where(cells.count > 1, cells.variance, 0)
        spread, weights, precision = variance * (cells.count - 1), None, None
        empty = (cells.count == 0) | (cells.variance == jnp.inf)
    else:
        spread, weights, precision = cells._rows.spread, cells._rows.weights, cells._rows.precision
        empty = cells.count == 0
    valid = ~empty & (cells.count > 0) & (spread >= 0) & jnp.isfinite(cells.mean + spread)
    # A chunk of single rows has no variance, but the merged rows may.
    own = cells.status
    own = None if own is None else jnp.where(own == int(Status.NO_VARIANCE), 0, own)
    status = first_failure(own, flag((~valid & ~empty).any(-1), Status.INVALID_CELL))
    count, mean, spread = (jnp.where(valid, x, 0) for x in (cells.count, cells.mean, spread))
    return Moments(count, mean, spread, weights, precision), status
