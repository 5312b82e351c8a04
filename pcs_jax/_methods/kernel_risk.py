"""Objective (A.8), with its gradient and Hessian in O(J). Arrays are [J, *lanes]."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import dominant_entry, quotient, ratio, root, sum_of_others, total
from pcs_jax._solvers.curvature import Curvature, identity_for


class Standardized(NamedTuple):
    """A problem with y centred and scaled, so that tolerances do not depend on its units."""

    deviation: Array
    variance: Array
    loss_weight: Array  # a_k/J, and zero for a cell that is not shrunk
    count: Array  # type: ignore[assignment]
    observed: Array  # 1 or 0


def standardize(deviation: Array, variance: Array, count: Array) -> Standardized:
    """An exactly known cell lends its mean, and borrows none."""
    precision, size = ratio(1, variance), total(jnp.sign(variance))
    mean_precision = lax.stop_gradient(ratio(total(precision), size))
    return Standardized(
        deviation * root(mean_precision),
        variance * mean_precision,
        ratio(precision, mean_precision * size),
        jnp.where(count > 0, count, 1),
        (count > 0).astype(count.dtype),
    )


def risk(penalty: Array, cells: Standardized) -> Array:
    """Σ_k a_k·MSE_k/J."""
    return total(cells.loss_weight * _errors(penalty, cells)[2])


def _errors(penalty: Array, cells: Standardized) -> tuple[Array, Array, Array]:
    """Each cell's 1/(n_k + Σ_{j≠k} λ_j), its bias, and its mean squared error."""
    others = functools.partial(sum_of_others, dominant=dominant_entry(penalty))
    lent = others(penalty)
    inverse = quotient(1, cells.count + lent)
    bias = (others(penalty * cells.deviation) - lent * cells.deviation) * inverse
    borrowed = others(penalty * (penalty * cells.variance)) * inverse * inverse
    return inverse, bias, bias**2 + (cells.count * inverse) ** 2 * cells.variance + borrowed


def natural_scale(penalty: Array, cells: Standardized) -> Array:
    """About the change in each λ_j that would raise the objective by 1."""
    weight = cells.loss_weight * _errors(penalty, cells)[0] ** 2
    squares = cells.deviation**2
    curvature = sum_of_others(weight) * (squares + cells.variance) + sum_of_others(weight * squares)
    return jnp.where((curvature > 0) & (curvature < jnp.inf), lax.rsqrt(curvature), 1)


def expand(penalty: Array, scale: Array, cells: Standardized) -> tuple[Array, Array, Curvature]:
    """The value, gradient and Hessian, for changes in λ that are in units of ``scale``.

    Cell k's term depends on the other cells through S = Σλ, T = Σλd and U = Σλ²v. With x = λv,
    half its second derivative in λ_i and λ_j is

        m₀ + m₁(d_i + d_j) + m₂d_i·d_j + m₃(x_i + x_j) + [i = j]·m₂v_j
    """
    d, dominant = cells.deviation, dominant_entry(penalty)
    others = functools.partial(sum_of_others, dominant=dominant)
    inverse, bias, error = _errors(penalty, cells)
    x, first = penalty * cells.variance, cells.loss_weight * inverse
    m2 = first * inverse
    m0, m1, m3 = m2 * (d * (d + 4 * bias) + 3 * error), -m2 * (d + 2 * bias), -2 * m2 * inverse
    slope = others(-first * (bias * d + error)) + others(first * bias) * d + others(m2) * x
    diagonal = 2 * scale * others(m2) * (scale * cells.variance)

    def product(relative: Array) -> Array:
        change = scale * relative
        of_s, of_t, of_u = others(change), others(change * d), others(change * x)
        bent = others(m0 * of_s + m1 * of_t + m3 * of_u)
        bent += others(m1 * of_s + m2 * of_t) * d + others(m3 * of_s) * x
        return 2 * scale * bent + diagonal * relative

    def matrix() -> Array:
        same = identity_for(d) > 0

        def apart(m: Array) -> Array:
            """Σ m_k over the k that are neither i nor j, with no dominant term subtracted."""
            kept = jnp.where(same, 0, m[None])
            by_row = others(m)[:, None] - kept
            return jnp.where(dominant[None], by_row.swapaxes(0, 1), by_row)

        half = apart(m0) + apart(m1) * (d[:, None] + d[None]) + apart(m2) * d[:, None] * d[None]
        half += apart(m3) * (x[:, None] + x[None])
        return 2 * scale[:, None] * half * scale[None] + jnp.where(same, diagonal[None], 0)

    value, curvature = total(cells.loss_weight * error), Curvature(product, diagonal, matrix)
    return value, 2 * scale * slope, curvature
