"""The restricted likelihood at one point: its value, gradient and average information.

The average information (Gilmour, Thompson and Cullis, 1995) costs one solve for each parameter,
where the Hessian would cost a factorisation for each.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.arithmetic import matmul
from pcs_jax._arrays.logarithm import log_less_linear
from pcs_jax._methods.factors.equations import Equations, split_parameters
from pcs_jax._methods.factors.layout import FactorLayout
from pcs_jax._methods.factors.model import MixedModel
from pcs_jax._methods.factors.terms import terms_of
from pcs_jax._solvers.lanes import per_lane

_FEW_COLUMNS, _FEW_LANES = 24, 16
_einsum = functools.partial(jnp.einsum, precision="highest")


class Likelihood(NamedTuple):
    """What the search is given."""

    model: MixedModel
    mean: Array  # [J]
    dof: Array  # about how many effects inform each parameter; 0 holds it at its ``held`` value
    held: Array


class Point(NamedTuple):
    """Minus twice the log likelihood, and its derivatives."""

    parameters: Array
    value: Array  # log det V + log det X′V⁻¹X + y′Py
    gradient: Array
    trace: Array  # the gradient of the determinants alone, which sets its scale
    curvature: Array


def evaluate(layout: FactorLayout, data: Likelihood, parameters: Array) -> Point:
    """The point for one problem."""

    def determinants(parameters: Array) -> tuple[Array, Equations]:
        equations = Equations(layout, data.model, parameters)
        return equations.within.log_determinant + equations.log_determinant, equations

    (value, equations), trace = jax.value_and_grad(determinants, has_aux=True)(parameters)
    found, terms = equations.solve(data.mean), terms_of(layout)
    variances, geometry = split_parameters(layout, data.model, parameters)

    def paths(lengths: Array) -> tuple[Any, ...]:
        moved = geometry._replace(lengths=lengths)
        parts = [
            [variance * x for x in term.spread(moved, found.pull)]
            for term, variance in zip(terms, variances, strict=True)
            if term.smooth
        ]
        return tuple(sum(x) for x in zip(*parts, strict=True))

    # ∂V·Py and y′P·∂V·Py for each parameter. The products of the first under P are the information.
    changes: list[Any] = [term.spread(geometry, found.pull) for term in terms]
    for unit in jnp.eye(len(layout.ordered), dtype=parameters.dtype):
        changes.append(jax.jvp(paths, (geometry.lengths,), (unit,))[1])
    shifts, squares = map(jnp.stack, zip(*changes, strict=True))
    solved = jax.vmap(lambda shift: equations.solve(shift).pull.cells)(shifts)
    return Point(parameters, value + found.wald, trace - squares, trace, matmul(shifts, solved.T))


def in_lanes(layout: FactorLayout, data: Likelihood) -> Callable[[Array], Point]:
    """``evaluate`` for problems side by side on a last axis, of length 1 in a shared array."""
    width = sum(layout.sizes) + len(data.model.unused)
    if width <= _FEW_COLUMNS and len(data.mean) * width**2 <= 2**22 and not layout.ordered:
        return _with_few_levels(layout, data)
    return functools.partial(per_lane(functools.partial(evaluate, layout), 1), data)


def _with_few_levels(layout: FactorLayout, data: Likelihood) -> Callable[[Array], Point]:
    """The same numbers from one dense matrix, with a column for every level.

    With few levels, elimination saves less than its look-ups and tiny products cost. This needs
    neither, vectorises across the problems, and compiles sooner.
    """
    model, dtype, count = data.model, data.mean.dtype, len(layout.sizes)
    owner = np.repeat(np.arange(count + 1), [*layout.sizes, len(model.unused)])
    level = np.concatenate([np.arange(size, dtype=np.int32) for size in layout.sizes])
    dummies = (model.ids[:, owner[: len(level)]] == level[None, :, None]).astype(dtype)
    lanes = max(dummies.shape[-1], model.target.shape[-1])
    design = jnp.concatenate(
        [jnp.broadcast_to(x, (*x.shape[:2], lanes)) for x in (dummies, model.target)], 1
    )
    pairs, transposed = design[:, :, None] * design[:, None], design.swapaxes(0, 1)
    prior = jnp.pad(model.unused, ((len(level), 0), (0, 0)), constant_values=1)
    member = (owner == np.arange(count)[:, None]).astype(dtype)

    def by_term(of_levels: Array, of_cells: Array) -> Array:
        return jnp.concatenate([matmul(member, of_levels), of_cells.sum(0)[None]])

    def at(variances: Array) -> Point:
        total = model.variance + variances[-1:]
        weight = model.observed / total
        deviations = jnp.sqrt(variances[:-1] + float(jnp.finfo(dtype).eps) ** 2)
        root = jnp.concatenate([deviations, jnp.ones_like(deviations[:1])])[owner]
        gram = _einsum("jabl,jl->abl", pairs, weight)
        identity = jnp.eye(len(owner), dtype=dtype)[..., None]
        inverse, value = _sweep(root[:, None] * gram * root[None] + identity * prior[None])

        def fit(weighted: Array) -> Array:
            """The coefficients [q, lanes] for weighted means [J, lanes], in units of the root."""
            return column_sums(
                inverse, (root * _einsum("ajl,jl->al", transposed, weighted))[:, None]
            )

        def at_cells(coefficients: Array) -> Array:
            return _einsum("jal,al->jl", design, coefficients)

        # One round of refinement restores the digits that an explicit inverse loses.
        standard = fit(weight * data.mean)
        pull = weight * (data.mean - at_cells(root * standard))
        left = root * _einsum("ajl,jl->al", transposed, pull) - prior * standard
        standard += column_sums(inverse, left[:, None])
        residual = data.mean - at_cells(root * standard)
        pull, score = weight * residual, standard / root
        value += (model.observed * _log(total) + pull * residual).sum(0)
        value += (prior * standard**2).sum(0)

        # Z′PZ is root⁻¹·inverse·root·gram, in which nothing cancels at a variance of 0.
        diagonal = column_sums(inverse, root[:, None] * gram) / root
        errors = _einsum("jabl,abl->jl", pairs, root[:, None] * inverse * root[None])
        trace = by_term(diagonal, weight - weight**2 * errors)

        shifts = [*(at_cells(score * mask[:, None]) for mask in member), pull]
        fits = [fit(weight * shift) for shift in shifts]
        columns = [matmul(member, score * x / root) for x in fits]
        last = by_term(score * fits[-1] / root, pull * weight * (pull - at_cells(root * fits[-1])))
        curvature = jnp.concatenate([jnp.stack(columns, 1), last[None]])
        return Point(variances, value, trace - by_term(score**2, pull**2), trace, curvature)

    return at


def column_sums(left: Array, right: Array) -> Array:
    """Σ_a left_a·right_a. XLA vectorises a sum of slices, and not a reduction that broadcasts."""
    if left.shape[-1] < _FEW_LANES:
        return (left * right).sum(0)
    return functools.reduce(jnp.add, map(jnp.multiply, left, right))


def _log(x: Array) -> Array:
    near = jnp.minimum(x - 1, 1)
    return jnp.where((x > 0) & (x < jnp.inf), log_less_linear(x, near) + near, jnp.nan)


def _sweep(matrix: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of positive definite matrices [q, q, lanes]."""
    index = jnp.arange(len(matrix))[:, None]

    def pivot_row(matrix: Array, k: Any) -> tuple[Array, ...]:
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot, row = lax.dynamic_index_in_dim(row, k), jnp.where(index == k, -1, row)
        others = (index != k).astype(row.dtype)
        return pivot[0], row, row / pivot, others[:, None] * others[None]

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # The row comes from the step before: XLA would not vectorise a pass that looks it up.
        matrix, value, pivot, row, scaled, others = state
        matrix = matrix * others - row[:, None] * scaled[None]
        return matrix, value + _log(pivot), *pivot_row(matrix, jnp.minimum(k + 1, len(index) - 1))

    start = matrix, jnp.zeros_like(matrix[0, 0]), *pivot_row(matrix, 0)
    swept, value, *_ = lax.fori_loop(0, len(matrix), eliminate, start)
    return -swept, value
