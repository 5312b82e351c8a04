"""The derivative of a solver's answer, from its first-order condition. Every solver uses this."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import matmul
from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._solvers.curvature import DENSE_LIMIT, solve_curvature

# Maps the parameters [P] and the data of one problem to the objective's gradient [P].
Gradient = Callable[[Array, Any], Array]


def implicit_minimum(
    gradient: Gradient, params: Array, free: Array, data: Any, *, ridge: float = 0
) -> Array:
    """``params`` [P], a minimum found from ``lax.stop_gradient(data)``, made differentiable.

    The ``free`` ones [P] move with ``data`` so as to keep ``gradient`` at zero, to any order. The
    others are on a bound, and stay there. ``gradient`` may close over no traced value. ``ridge``
    is the share by which to raise the Hessian's diagonal, where that may be singular.
    """
    return _minimum(gradient, ridge, lax.stop_gradient(params), free, data)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimum(gradient: Gradient, ridge: float, params: Array, free: Array, data: Any) -> Array:
    return params


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@usual_promotion()
def _minimum_jvp(gradient: Gradient, ridge: float, primals: Any, tangents: Any) -> Any:
    _, free, data = primals
    params = _minimum(gradient, ridge, *primals)
    shift = jnp.where(free, _shift(functools.partial(gradient, params), data, tangents[2]), 0)
    tolerance = float(jnp.finfo(params.dtype).eps) ** 0.75

    def bend(x: Array) -> Array:
        bent = jax.jvp(lambda p: gradient(p, data), (params,), (jnp.where(free, x, 0),))[1]
        return jnp.where(free, bent, x)

    def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.where(free, solve_curvature(product, rhs, free, tolerance), rhs)

    if len(params) == 1:
        return params, -shift * solve(bend, jnp.ones_like(params))
    if len(params) > DENSE_LIMIT and not ridge:
        return params, lax.custom_linear_solve(bend, -shift, solve, symmetric=True)
    units = jnp.eye(len(params), dtype=params.dtype)
    hessian = jax.vmap(bend)(units) * (1 + ridge * units)
    inverse = jax.vmap(functools.partial(solve, functools.partial(matmul, hessian)))(units)
    return params, -matmul(inverse, shift)


def _shift(gradient: Callable[[Any], Array], data: Any, changes: Any) -> Array:
    """How the gradient changes with the data. What does not change costs nothing."""
    leaves, structure = jax.tree.flatten(data)
    moving = {
        i: change
        for i, change in enumerate(jax.tree.leaves(changes))
        if not isinstance(change, jax.custom_derivatives.SymbolicZero)
    }

    def at(moved: dict[int, Array]) -> Array:
        values = [moved.get(i, x) for i, x in enumerate(leaves)]
        return gradient(jax.tree.unflatten(structure, values))

    return jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))[1]
