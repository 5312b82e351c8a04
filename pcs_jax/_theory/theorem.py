"""Theorem 5.1 as the paper prints it, and a check of it against independent routes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import matmul
from pcs_jax._arrays.batching import keep_sharding, vectorize
from pcs_jax._arrays.checks import whole_number
from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._cells.cells import Cells
from pcs_jax._engine.shrink import shrink
from pcs_jax._engine.task import Task
from pcs_jax._inference.stein import autodiff_divergence, risk_estimate
from pcs_jax._methods.pcs import PCS
from pcs_jax._pickles.stored import Stored
from pcs_jax._theory.asymptotic import asymptotic_risk
from pcs_jax._theory.local import cell_vectors, screen_local

_MAX_CELLS = 40


@usual_promotion()
def theorem_matrices(gamma: Any) -> tuple[Array, ...]:
    """Δ [J², J], M₁ [..., J², J²], M₂ [..., J², J²] and M₃ [..., J², J] of Theorem 5.1.

    ``gamma`` is [..., J], with J at most 40.
    """
    (gamma,) = cell_vectors(gamma=gamma)
    size = gamma.shape[-1]
    if size > _MAX_CELLS:
        raise ValueError(
            f"the printed J²×J² matrices are limited to {_MAX_CELLS} cells, got {size}; "
            "use risk_estimate or asymptotic_risk"
        )
    identity, ones = jnp.eye(size, dtype=gamma.dtype), jnp.ones((size, 1), gamma.dtype)

    def products(gamma: Array) -> tuple[Array, ...]:
        diagonal = jnp.diag(gamma)
        rights = (diagonal, jnp.outer(gamma, gamma), gamma[:, None])
        return tuple(jnp.kron(diagonal, right) for right in rights)

    matrices = keep_sharding(vectorize(products, [1]), [1])(gamma)
    return jnp.kron(identity, ones) - jnp.kron(ones, identity), *matrices


@usual_promotion()
def risk_integrand(x: Any, gamma: Any) -> Array:
    """What Theorem 5.1 takes the expectation of [...], as printed, at x = Z + δ [..., J].

    ``gamma`` is [..., J], with J at most 40.
    """

    def integrand(x: Array, gamma: Array) -> Array:
        valid = ((gamma > 0) & jnp.isfinite(gamma)).all()
        gamma = jnp.where(valid, gamma, 1)
        delta, m1, m2, m3 = theorem_matrices(gamma)
        w, v0 = jnp.diag(gamma), jnp.diag(1 / gamma)
        with jax.default_matmul_precision("highest"):
            trace = jnp.trace(delta.T @ m3 @ v0)
            c = m2 - trace * m1 + 2 * m3 @ v0 @ delta.T @ m1
        gaps = matmul(delta, x)
        denominator = (jnp.trace(w) + matmul(gaps, matmul(m1, gaps)) / 2) ** 2
        value = (
            matmul(gaps, matmul(c, gaps)) / denominator
            + jnp.trace(matmul(w, v0))
            - 2 * jnp.trace(w) * trace / denominator
        )
        return jnp.where(valid, value, jnp.nan)

    x, gamma = cell_vectors(x=x, gamma=gamma)
    return keep_sharding(vectorize(integrand, [1, 1]), [1, 1])(x, gamma)


@dataclasses.dataclass(frozen=True)
class TheoremCheck(Stored):
    """The discrepancies that ``check_theorem`` found, each of shape [...].

    Attributes:
        autodiff_gap: the largest gap between the integrand and Stein's estimate by autodiff.
        closed_form_gap: the largest gap between the integrand and ``risk_estimate``.
        loss_z: the mean integrand less the simulated loss, in Monte Carlo standard errors.
        risk_z: the mean integrand less ``asymptotic_risk``, in Monte Carlo standard errors.
    """

    autodiff_gap: np.ndarray
    closed_form_gap: np.ndarray
    loss_z: np.ndarray
    risk_z: np.ndarray

    @property
    def passed(self) -> bool:
        """Whether every gap is below 1e-9 and every z-score below 4.5."""
        gap = np.maximum(self.autodiff_gap, self.closed_form_gap)
        return bool(np.all((gap < 1e-9) & (np.maximum(abs(self.loss_z), abs(self.risk_z)) < 4.5)))


@usual_promotion()
def check_theorem(
    delta: Any,
    gamma: Any,
    *,
    draws: int = 20_000,
    seed: int = 0,
    integrand: Callable[[Array, Array], Array] = risk_integrand,
) -> TheoremCheck:
    """Check Theorem 5.1 at δ and γ [..., J], in float64, on draws of x = Z + δ.

    ``integrand`` is the formula under test, called as ``integrand(x, gamma)``. The result has
    ``autodiff_gap``, ``closed_form_gap``, ``loss_z`` and ``risk_z`` [...], and ``passed``.
    """
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
    with jax.enable_x64(True):
        delta, gamma = (x.astype(float) for x in cell_vectors(delta=delta, gamma=gamma))
        delta, gamma, valid = screen_local(delta, gamma)
        x = delta + jax.random.normal(jax.random.key(seed), (draws, *gamma.shape)) / gamma**0.5
        gaps = jax.jit(lambda *args: _discrepancies(integrand, *args))(x, delta, gamma)
        return TheoremCheck(*(np.where(valid, gap, np.nan) for gap in gaps))


def _discrepancies(
    integrand: Callable[[Array, Array], Array], x: Array, delta: Array, gamma: Array
) -> tuple[Array, ...]:
    def divergence(x: Array, gamma: Array) -> Array:
        return autodiff_divergence(Task(Cells(x, 1 / gamma, 1), PCS()), gamma > 0)

    def z_score(difference: Array) -> Array:
        error = difference.std(0, ddof=1) / len(difference) ** 0.5
        return difference.mean(0) / jnp.maximum(error, 1e-12)

    cells = Cells(x, 1 / gamma, 1)
    estimate = shrink(cells).estimate
    printed = integrand(x, gamma)
    moved = (gamma * (estimate - x) ** 2).sum(-1)
    by_autodiff = moved + 2 * vectorize(divergence, [1, 1])(x, gamma) - x.shape[-1]
    return (
        jnp.abs(printed - by_autodiff).max(0),
        jnp.abs(printed - risk_estimate(cells)).max(0),
        z_score(printed - (gamma * (estimate - delta) ** 2).sum(-1)),
        z_score(printed - asymptotic_risk(delta, gamma)),
    )
