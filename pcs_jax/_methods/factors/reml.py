"""The variances that maximise the restricted likelihood, and their implicit derivatives.

The step uses the average information (Gilmour, Thompson and Cullis, 1995). It costs one solve for
each variance, where the Hessian would cost a factorisation for each.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import matmul, ratio
from pcs_jax._methods.factors.equations import Equations, Model, at_level
from pcs_jax._methods.factors.layout import Layout
from pcs_jax._solvers.curvature import solve_curvature

_MAX_STEPS = 200
# Steps without a clear gain, after which rounding is taken to have the last word.
_PATIENCE = 12


class _Point(NamedTuple):
    variances: Array  # [K + 1]
    value: Array  # log det V + log det X′V⁻¹X + y′Py
    gradient: Array
    trace: Array  # the gradient of the determinants alone, which sets its scale
    curvature: Array  # [K + 1, K + 1]


def _evaluate(layout: Layout, model: Model, mean: Array, variances: Array) -> _Point:
    def determinants(variances: Array) -> tuple[Array, Equations]:
        equations = Equations(layout, model, variances)
        return equations.log_determinant, equations

    trace, equations = jax.grad(determinants, has_aux=True)(variances)
    found = equations.solve(mean)
    own = equations.weight * found.residual
    squares = jnp.stack([(score**2).sum() for score in (*found.scores, own)])
    # ∂V/∂τ_k² · Py, whose products under P are the average information.
    shifts = jnp.stack([*(at_level(x, model.ids[:, k]) for k, x in enumerate(found.scores)), own])
    solved = jax.vmap(lambda shift: equations.weight * equations.solve(shift).residual)(shifts)
    value = equations.log_determinant + found.wald
    return _Point(variances, value, trace - squares, trace, matmul(shifts, solved.T))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fit_variances(layout: Layout, model: Model, mean: Array, dof: Array) -> tuple[Array, Array]:
    """Each τ_k² and then τ² [K + 1], and 1 if they converged.

    ``dof`` [K + 1] is about how many effects inform each variance. Zero holds that one at 0.
    """
    eps, used = float(jnp.finfo(mean.dtype).eps), dof > 0

    def slope(point: _Point) -> Array:
        free = used & ((point.variances > 0) | (point.gradient < 0))
        return jnp.where(free, jnp.abs(ratio(point.gradient, point.trace)), 0).max()

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, trial, length, idle, count = carry
        new = _evaluate(layout, model, mean, trial)
        # Elimination cancels terms as large as a factor's variance times the total precision.
        cancelled = trial[:-1].sum() * (model.observed / (model.variance + trial[-1])).sum()
        rounding = eps * (64 * (dof.sum() + jnp.abs(new.value)) + cancelled)
        lower = new.value < best.value - rounding
        # Near the minimum, rounding in the value exceeds the gain of a correct step.
        accepted = lower | ((new.value < best.value + 100 * rounding) & (slope(new) < slope(best)))
        idle = jnp.where(lower | (accepted & (slope(new) < 0.5 * slope(best))), 0, idle + 1)
        new = new._replace(curvature=_refined_curvature(best, new, dof))
        best = jax.tree.map(functools.partial(jnp.where, accepted), new, best)
        length = jnp.where(accepted, jnp.minimum(2 * length, 1), length / 3)
        return best, _step(best, dof, length), length, idle, count + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        best, _, _, idle, count = carry
        return (count == 0) | (
            (slope(best) > eps**0.67) & (idle < _PATIENCE) & (count < _MAX_STEPS)
        )

    spread = ratio((model.observed * mean**2).sum(), model.observed.sum())
    start = jnp.where(used, spread / len(dof), 0)
    zero = jnp.zeros_like(start)
    nothing = _Point(start, zero[0] + jnp.inf, zero, zero, jnp.diag(zero))
    count = zero[0].astype(jnp.int32)
    best = lax.while_loop(unfinished, advance, (nothing, start, zero[0] + 1, count, count))[0]
    converged = (slope(best) < eps**0.3) & jnp.isfinite(best.value)
    return best.variances, converged.astype(mean.dtype)


def _marginal_variance(point: _Point, dof: Array) -> Array:
    """About τ_k² plus the noise in one level's mean [K + 1]: the scale on which τ_k² moves."""
    scale = jnp.maximum(ratio(dof, point.trace), point.variances)
    return jnp.where(scale > 0, scale, 1)


def _refined_curvature(old: _Point, new: _Point, dof: Array) -> Array:
    """After a short step, the BFGS update: with few levels the average information is rough."""
    step, change = new.variances - old.variances, new.gradient - old.gradient
    expected = matmul(old.curvature, step)
    seen, foreseen = (step * change).sum(), (step * expected).sum()
    short = (jnp.abs(step) < 0.1 * _marginal_variance(new, dof)).all()
    updated = old.curvature + ratio(jnp.outer(change, change), seen)
    updated -= ratio(jnp.outer(expected, expected), foreseen)
    return jnp.where(short & (seen > 0) & (foreseen > 0), updated, new.curvature)


def _step(point: _Point, dof: Array, length: Array) -> Array:
    """Newton's step for the precisions 1/(τ_k² + noise), which is exact in a balanced design."""
    scale = _marginal_variance(point, dof)
    gradient, room = scale * point.gradient, point.variances / scale
    ridge = float(jnp.finfo(scale.dtype).eps) ** 0.5 * (1 + dof)
    curvature = jnp.outer(scale, scale) * point.curvature + jnp.diag(ridge)
    # Bertsekas's rule: what is about to meet its bound goes there, outside the Newton system.
    alone = gradient / jnp.diagonal(curvature)
    landing = (gradient > 0) & (alone * (1 - room) >= room)
    free = (dof > 0) & ~landing
    change = -solve_curvature(lambda x: matmul(curvature, x), gradient, free, tolerance=1e-6)
    change = length * change / jnp.maximum(jnp.maximum(change / 0.9, -change / 30).max(), 1)
    moved = jnp.maximum(point.variances + scale * change / (1 - change), 0)
    return jnp.where(landing, (1 - length) * point.variances, moved)


@fit_variances.defjvp
def _implicit_jvp(layout: Layout, primals: Any, tangents: Any) -> Any:
    model, mean, dof = primals
    variances, converged = fit_variances(layout, model, mean, dof)

    def gradient(variances: Array, model: Model, mean: Array) -> Array:
        return _evaluate(layout, model, mean, variances).gradient

    # A variance of 0 stays there under a small change of the data.
    free = variances > 0
    _, shift = jax.jvp(functools.partial(gradient, variances), (model, mean), tangents[:2])
    hessian = jax.jacfwd(lambda x: gradient(jnp.where(free, x, 0), model, mean))(variances)
    # The ridge is for factors that the observed cells cannot tell apart.
    hessian += jnp.diag(float(jnp.finfo(variances.dtype).eps) ** 0.75 * jnp.diagonal(hessian))
    inverse = jax.vmap(
        lambda unit: solve_curvature(lambda x: matmul(hessian, x), unit, free, tolerance=1e-12)
    )(jnp.eye(len(free), dtype=variances.dtype))
    return (variances, converged), (-matmul(inverse, shift), jnp.zeros_like(converged))
