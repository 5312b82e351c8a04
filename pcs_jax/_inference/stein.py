"""Stein's unbiased risk estimate for any smooth method."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import total
from pcs_jax._cells.cells import Cells, replace
from pcs_jax._engine.solution import solve
from pcs_jax._engine.task import Task, for_each_problem, make_task
from pcs_jax._protocol.method import Method, method_name

_DERIVATIVES_AT_ONCE = 16


def risk_estimate(cells: Cells, method: str | Method = "pcs", *, target: Any = None) -> Array:
    """Stein's unbiased estimate [...] of the risk in the loss of eq. 5.1, where OLS has risk J.

        (μ̂ − ȳ)′V⁻¹(μ̂ − ȳ) + 2 Σ_k ∂μ̂_k/∂ȳ_k − J

    It takes the means as normal and their variances as known. Empty and exactly known cells do
    not count toward J. The derivatives come from a closed form where the method has one, and
    otherwise from automatic differentiation of the estimator, in O(J) memory. The arguments are
    those of ``shrink``, and a problem with no answer gives NaN.
    """
    task = make_task(cells, method, target)
    if not task.method.continuous:
        raise ValueError(
            f"method {method_name(task.method)} is discontinuous in the means, so Stein's lemma "
            "does not hold and its risk estimate would be biased; measure its risk with simulate"
        )
    return _risk_estimate(task)


@eqx.filter_jit
def _risk_estimate(task: Task) -> Array:
    def estimate(one: Task) -> Array:
        solution = solve(one)
        problem = solution.problem
        noisy = problem.variance > 0
        change = jnp.where(noisy, solution.estimate() - problem.mean, 0)
        closed_form = solution.smoother.divergence
        divergence = closed_form() if closed_form else autodiff_divergence(one, noisy)
        size = total(jnp.sign(problem.variance))
        return solution.answer(problem.project.inner(change, change) + 2 * divergence - size)

    return for_each_problem(estimate, task, result="risk")


def autodiff_divergence(task: Task, counted: Array) -> Array:
    """Σ_k ∂μ̂_k/∂ȳ_k over the ``counted`` cells of one problem, by forward differentiation."""

    def estimator(mean: Array) -> Array:
        return solve(task._replace(cells=replace(task.cells, mean=mean))).estimate()

    mean = task.cells.mean
    _, derivative = jax.linearize(estimator, mean)

    def own_derivative(k: Array) -> Array:
        own = (jnp.arange(len(mean)) == k) & counted
        return total(jnp.where(own, derivative(own.astype(mean.dtype)), 0))

    at_once = min(len(mean), _DERIVATIVES_AT_ONCE)
    cells = jnp.arange(-(-len(mean) // at_once) * at_once).reshape(-1, at_once)
    return lax.map(jax.vmap(own_derivative), cells).sum()
