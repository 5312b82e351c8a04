"""The robust critical value of Armstrong, Kolesár and Plagborg-Møller (2022)."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

_TABLE_SHAPE = (129, 41)
_HUGE_KURTOSIS = 1e12


def critical_value(m2: Any, kappa: Any, alpha: float) -> np.ndarray:
    """cva(m₂, κ, α), on the host: the χ at which the worst non-coverage of |Z + b| ≤ χ is α.

    The worst case is over laws of the bias b with E b² = m₂ and E b⁴ ≤ κ m₂².
    """
    return _solve(m2, kappa, alpha)[0]


def _solve(m2: Any, kappa: Any, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The critical value, and the farther point of the worst law."""
    from scipy.special import ndtri

    m2, kappa = np.broadcast_arrays(np.maximum(m2, 1e-30), np.clip(kappa, 1, _HUGE_KURTOSIS))
    normal = -ndtri(alpha / 2)
    # The largest 1 − α quantile of |b|, by Markov's and Cantelli's inequalities.
    bias = np.sqrt(m2 * np.minimum(1 / alpha, 1 + np.sqrt((kappa - 1) * (1 - alpha) / alpha)))
    low, high = np.maximum(normal, bias - 8), bias + normal + 1
    chi = np.hypot(normal, bias)
    for _ in range(40):
        miss, slope, far = _worst_noncoverage(m2, kappa, chi)
        low, high = np.where(miss > alpha, chi, low), np.where(miss > alpha, high, chi)
        with np.errstate(divide="ignore", invalid="ignore"):
            newton = chi + np.log(miss / alpha) * miss / slope
        following = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        chi, moved = following, np.abs(following - chi)
        if np.all(moved < 1e-7 * chi):
            break
    return chi, far


def _worst_noncoverage(m2: Any, kappa: Any, chi: Any) -> tuple[np.ndarray, ...]:
    """The supremum, minus its derivative in χ, and the farther of the worst law's two points."""
    from scipy.special import ndtr

    def mixture(far: np.ndarray, of_bias: Any) -> np.ndarray:
        # The nearer point lies as low as the two moments allow.
        near = np.maximum(m2 - (kappa - 1) * m2**2 / np.maximum(far**2 - m2, 1e-12 * m2), 0)
        share = np.clip((m2 - near) / np.maximum(far**2 - near, 1e-300), 0, 1)
        return (1 - share) * of_bias(np.sqrt(near)) + share * of_bias(far)

    def miss(bias: np.ndarray) -> np.ndarray:
        return ndtr(-chi - bias) + ndtr(bias - chi)

    def density(bias: np.ndarray) -> np.ndarray:
        return sum(np.exp(-((chi + b) ** 2) / 2) for b in (bias, -bias)) / np.sqrt(2 * np.pi)

    def best_of(candidates: np.ndarray) -> np.ndarray:
        return np.take_along_axis(candidates, mixture(candidates, miss).argmax(0)[None], 0)[0]

    typical = np.sqrt(m2)
    far, reach = np.maximum(typical, chi) + 1, 5.0
    for points in (11, 7, 7, 7, 7, 7, 7):
        offsets = np.linspace(-reach, reach, points).reshape((-1,) + (1,) * far.ndim)
        far, reach = best_of(np.maximum(far + offsets, typical)), 2 * reach / (points - 1)
    far = best_of(np.stack([far, typical, typical * np.sqrt(kappa)]))
    return mixture(far, miss), mixture(far, density), far


def tabulated_critical_value(m2: Array, kappa: Array, level: float) -> Array:
    """``critical_value``, batched and differentiable, from a table: to 0.3% at the 95% level."""
    log_reach, table = (jnp.asarray(x, m2.dtype) for x in critical_value_table(level))
    row = (1 - 1 / (1 + m2**0.25)) * (_TABLE_SHAPE[0] - 1)
    reach = jnp.exp(map_coordinates(log_reach, [row], 1, mode="nearest"))
    column = jnp.clip((kappa - 1) / reach, 1e-20, 1) ** 0.25 * (_TABLE_SHAPE[1] - 1)
    return jnp.sqrt(1 + m2) * map_coordinates(table, [row, column], 1, mode="nearest")


@functools.cache
def critical_value_table(level: float) -> tuple[np.ndarray, np.ndarray]:
    """For each m₂, the log of the κ − 1 past which κ no longer binds, and the values up to it."""
    position = np.clip(np.linspace(0, 1, _TABLE_SHAPE[0]), 0.003, 0.997)
    m2 = (position[:, None] / (1 - position[:, None])) ** 4
    reach = np.maximum(_solve(m2, np.inf, 1 - level)[1] ** 2 / m2 - 1, 1e-3)
    kappa = 1 + reach * np.linspace(0, 1, _TABLE_SHAPE[1]) ** 4
    return np.log(reach[:, 0]), critical_value(m2, kappa, 1 - level) / np.sqrt(1 + m2)
