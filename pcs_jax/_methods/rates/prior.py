"""The prior of one problem: given, or fitted to its cells, and differentiable either way."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._arrays.mapping import map_problems
from pcs_jax._arrays.routes import Route
from pcs_jax._methods.rates.likelihood import Derivatives, Prior, Rates, derivatives
from pcs_jax._methods.rates.search import all_or_nothing, search
from pcs_jax._solvers.implicit import implicit_minimum
from pcs_jax._solvers.lanes import add_lane, batch_as_lanes

# About how many elements the search holds for each cell.
SEARCH_WORK = 100


def given_prior(alpha: Array, beta: Array, bounded: bool) -> tuple[Prior, Array]:
    """Beta(α, β) or Gamma(α, β), and whether α and β are valid. If not, both are taken as 1."""
    valid = (alpha > 0) & (beta > 0) & (alpha + beta < jnp.inf)
    alpha, beta = jnp.where(valid, alpha, 1), jnp.where(valid, beta, 1)
    size = alpha + beta if bounded else beta
    return Prior(alpha / size, beta / size, 1 / size), valid


def fit_prior(cells: Rates, bounded: bool, kernel: str | None) -> tuple[Prior, Array]:
    """The prior that maximises the likelihood of the cells [J], and whether it converged."""

    def one_problem(*arrays: Array) -> list[Array]:
        found = batch_as_lanes(functools.partial(search, bounded))(add_lane(Rates(*arrays)))
        return [x[0] for x in found]

    route = Route(SEARCH_WORK * len(cells.rate), kernel)
    types = [jax.ShapeDtypeStruct((), cells.rate.dtype)] * 3 if kernel else None
    odds, dispersion, converged = map_problems(
        one_problem, lax.stop_gradient(cells), [1, 1], route, results=types
    )

    # Without spread the prior is the pooled rate, and the derivative below gets harmless numbers.
    spread_out = dispersion > 0
    found = jax.tree.map(lambda x: jnp.where(spread_out, x, 0.5), (cells, odds, dispersion))
    free = jnp.stack([spread_out, spread_out & ~all_or_nothing(cells, bounded)])
    unmoved = jnp.zeros_like(free, odds.dtype)
    shift = implicit_minimum(functools.partial(_gradient, bounded), unmoved, free, found)
    fitted = _shifted(shift, found[1], found[2], bounded)
    pooled = common_rate(cells, cells.size, bounded)
    return jax.tree.map(functools.partial(jnp.where, spread_out), fitted, pooled), converged > 0


def common_rate(cells: Rates, weight: Array, bounded: bool) -> Prior:
    """The prior with no spread at the weighted average of the rates."""
    mean = ratio(total(weight * cells.rate), total(weight))
    rest = ratio(total(weight * (1 - cells.rate)), total(weight)) if bounded else 1
    return Prior(mean, jnp.asarray(rest, mean.dtype), jnp.zeros_like(mean))


def _shifted(shift: Array, odds: Array, dispersion: Array, bounded: bool) -> Prior:
    """The prior with ``shift`` [2] added to ln odds and ln M."""
    return Prior.from_odds(odds * jnp.exp(shift[0]), dispersion * jnp.exp(-shift[1]), bounded)


def _derivatives(bounded: bool, shift: Array, found: Any) -> Derivatives:
    cells, odds, dispersion = found
    return derivatives(cells, _shifted(shift, odds, dispersion, bounded), bounded)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(bounded: bool, shift: Array, found: Any) -> Array:
    at = _derivatives(bounded, shift, found)
    return -jnp.stack([at.a, at.m])


@functools.partial(_gradient.defjvp, symbolic_zeros=True)
def _gradient_jvp(bounded: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The Hessian by hand costs half of the one by automatic differentiation."""
    (shift, found), (step, changes) = primals, tangents
    at, a, m = _derivatives(bounded, shift, found), 0, 0
    if not isinstance(step, SymbolicZero):
        a, m = at.aa * step[0] + at.am * step[1], at.am * step[0] + at.mm * step[1]
    if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(changes)):
        changes = jax.tree.map(_instantiated, found, changes)
        moved = jax.jvp(functools.partial(_derivatives, bounded, shift), (found,), (changes,))[1]
        a, m = a + moved.a, m + moved.m
    return -jnp.stack([at.a, at.m]), -jnp.stack([a, m])


def _instantiated(value: Array, change: Any) -> Array:
    return jnp.zeros_like(value) if isinstance(change, SymbolicZero) else change
