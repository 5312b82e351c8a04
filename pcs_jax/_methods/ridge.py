"""Ridge: one penalty for all pairs of cells."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import any_of, quotient, ratio, total
from pcs_jax._methods.families.penalized import GivenOrSolved, distance_to_others, product_penalty
from pcs_jax._protocol.method import Smoother, tuned_kernels
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.descent import Solver
from pcs_jax._solvers.scalar import differentiable_minimum, minimize_scalar


class Ridge(GivenOrSolved):
    """Ridge regression, λ_kj = λ (eq. 2.10), with the λ of least estimated risk (A.5.2).

        Σ_k a_k ((1 − ω_k)² v_k + ω_k² (g_k² + u_k))        ω_k = (J − 1)λ/(n_k + (J − 1)λ)

    g_k is the gap from ȳ_k to the plain average of the other means, and u_k that average's
    variance.

    Args:
        penalty: a scalar or [...], the λ to use in place of the plug-in one.
        optimizer: an optax transformation of plain arrays; by default a bracketing search.
        max_steps: the optimizer's step limit.
    """

    name: ClassVar[str] = "ridge"
    parameter_shapes: ClassVar[dict[str, str]] = {"penalty": ""}
    _kernels: ClassVar[dict[str, str]] = tuned_kernels("ridge")

    def fit(self, problem: Problem) -> Smoother:
        ones = jnp.ones_like(problem.mean)
        if self.penalty is not None:
            return product_penalty(problem, self.penalty, ones)
        arrays = problem.deviation, problem.variance, problem.count
        found, status = self._search(best_ridge_penalty, arrays, (), copies=16)
        risks, lowest = _risks(*arrays)
        t = jnp.maximum(ratio(found, lowest) - 1, 0)
        penalty = lowest * (1 + differentiable_minimum(_parts, t, found > 0, risks))
        return product_penalty(problem, penalty, ones, status)

    def _work(self, num_cells: int) -> int:
        return num_cells if self.penalty is not None else 16 * num_cells


class _Risks(NamedTuple):
    count: Array  # type: ignore[assignment]  # n_k, in units of the least (J − 1)λ
    own: Array  # a_k v_k/J, and zero for a cell that is not shrunk
    borrowed: Array  # a_k (g_k² + u_k)/J


def best_ridge_penalty(
    solver: Solver, deviation: Array, variance: Array, count: Array
) -> tuple[Array, Array]:
    """The λ [] that minimises A.5.2, and whether the solver converged."""
    risks, lowest = _risks(deviation, variance, count)
    shrunk = variance > 0
    top = jnp.where(lowest > 0, (risks.count * ratio(risks.own, risks.borrowed)).max(), jnp.nan)
    unevenness = jnp.where(shrunk, count, 0).max() / jnp.where(shrunk, count, jnp.inf).min()
    t, converged = minimize_scalar(_parts, solver, risks, top, unevenness)
    return lowest * (1 + t), converged | (lowest == 0)


def _risks(deviation: Array, variance: Array, count: Array) -> tuple[_Risks, Array]:
    """The objective's data, and a λ [] below its minimum; 0 if there is nothing to shrink."""
    observed, shrunk = (count > 0).astype(count.dtype), variance > 0
    gap, noise = distance_to_others(deviation, variance, observed)
    error = jnp.where(shrunk, ratio(gap**2 + noise, variance) + jnp.finfo(count.dtype).eps, 0)
    # Cell k alone is best served by (J − 1)λ = n_k/error_k, so the minimum lies among these.
    least = lax.stop_gradient(jnp.where(any_of(shrunk), 0.75 / ratio(error, count).max(), 1))
    share = ratio(jnp.sign(variance), total(jnp.sign(variance)))
    risks = _Risks(jnp.where(shrunk, count / least, 1), share, share * error)
    return risks, jnp.where(any_of(shrunk), ratio(least, total(observed) - 1), 0)


def _parts(t: Array, risks: _Risks) -> tuple[Array, Array]:
    # ω_k and 1 − ω_k, written so that neither they nor their derivatives lose digits.
    lent = quotient(1, 1 + quotient(risks.count, 1 + t))
    kept = quotient(risks.count, risks.count + (1 + t))
    return total(lent * (lent * risks.borrowed)), total(kept**2 * risks.own)
