"""What each meaning of a row's weight needs beyond the weighted mean and its sandwich."""

import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._cells.moments import LEAST_REMAINDER, Moments
from pcs_jax._cells.rows import summarize_rows


def reweigh(moments: Moments, kind: str, rule: str, y: Array, group: Array, w: Array) -> Moments:
    """The ``moments`` [..., J] of these rows [..., n], for weights of this ``kind``."""
    if kind == "relative" and rule == "cell":
        return moments
    sums, size = moments.weight_sums(), moments.mean.shape[-1]
    y, group, w = jnp.broadcast_arrays(y, group, w)
    kept = (group >= 0) & (group < size) & jnp.isfinite(y) & (w > 0) & (w < jnp.inf)
    y, w = jnp.where(kept, y, 0), jnp.where(kept, w, 0)

    def of_rows(per_cell: Array) -> Array:
        return jnp.take_along_axis(per_cell, jnp.where(kept, group, 0), -1)

    def average(column: Array, weight: Array) -> Array:
        return summarize_rows(size, column, group, weight)[0].mean

    residual = jnp.where(kept & of_rows(moments.spread > 0), y - of_rows(moments.mean), 0)
    if kind != "relative":
        spread = sums.total * average(residual**2, w)
        if kind == "frequency":
            return Moments(sums.total, moments.mean, spread)
        return Moments(moments.count, moments.mean, spread, precision=sums.total)
    share = ratio(w, of_rows(sums.total))
    sums = sums._replace(cubes=sums.concentration * average(share, share**2))
    if rule == "auto":
        hidden = residual / jnp.maximum(1 - share, LEAST_REMAINDER)
        sums = sums._replace(jackknife=sums.concentration * average(hidden**2, share**2))
    return moments._replace(weights=sums)
