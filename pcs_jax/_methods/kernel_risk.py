"""Objective (A.8), with its gradient and Hessian in O(J). Arrays are [J, *lanes].

The parameters are u_j = log(1 + λ_j), which is linear near the bound at 0 and logarithmic beyond.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import dominant_entry, quotient, ratio, root, sum_of_others, total
from pcs_jax._solvers.curvature import Curvature


class Standardized(NamedTuple):
    """A problem with y centred and scaled, so that tolerances do not depend on its units."""

    deviation: Array
    variance: Array
    loss_weight: Array  # a_k/J, and zero for a cell that is not shrunk
    count: Array  # type: ignore[assignment]
    observed: Array  # 1 or 0


def standardize(deviation: Array, variance: Array, count: Array, unit: Array) -> Standardized:
    """Penalties come to be in this ``unit``. An exactly known cell lends, and borrows nothing."""
    precision, size = ratio(1, variance), total(jnp.sign(variance))
    mean_precision = lax.stop_gradient(ratio(total(precision), size))
    return Standardized(
        deviation * root(mean_precision),
        variance * mean_precision,
        ratio(precision, mean_precision * size),
        jnp.where(count > 0, count, 1) / unit,
        (count > 0).astype(count.dtype),
    )


def risk(u: Array, cells: Standardized) -> Array:
    """Σ_k a_k·MSE_k/J."""
    return total(cells.loss_weight * _errors(jnp.expm1(u) * cells.observed, cells)[2])


def _errors(penalty: Array, cells: Standardized) -> tuple[Array, Array, Array]:
    """Each cell's 1/(n_k + Σ_{j≠k} λ_j), its bias, and its mean squared error."""
    others = functools.partial(sum_of_others, dominant=dominant_entry(penalty))
    lent = others(penalty)
    inverse = quotient(1, cells.count + lent)
    bias = (others(penalty * cells.deviation) - lent * cells.deviation) * inverse
    borrowed = others(penalty * (penalty * cells.variance)) * inverse * inverse
    return inverse, bias, bias**2 + (cells.count * inverse) ** 2 * cells.variance + borrowed


def expand(u: Array, cells: Standardized) -> tuple[Array, Array, Curvature]:
    """The value, its gradient in u, and its Hessian for relative changes of 1 + λ.

    Cell k's term depends on the other cells through S = Σλ, T = Σλd and U = Σλ²v. With x = λv,
    half its second derivative in λ_i and λ_j is

        m₀ + m₁(d_i + d_j) + m₂d_i·d_j + m₃(x_i + x_j) + [i = j]·m₂v_j
    """
    penalty, d = jnp.expm1(u) * cells.observed, cells.deviation
    others = functools.partial(sum_of_others, dominant=dominant_entry(penalty))
    inverse, bias, error = _errors(penalty, cells)
    x, scale, first = (
        penalty * cells.variance,
        cells.observed + penalty,
        cells.loss_weight * inverse,
    )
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

    return total(cells.loss_weight * error), 2 * scale * slope, Curvature(product, diagonal)
