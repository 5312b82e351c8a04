"""Exact binomial and χ² draws, vectorised across replications.

``jax.random`` takes about ten times NumPy's time for these on a CPU.

Each sampler goes on until every lane is done. On an accelerator that means asking the host after
every round, so with ``tries`` it does a fixed number of the same rounds, and gives −1 in a lane
that needed more.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._montecarlo.designs.stream import Stream, normal_pair

# Hörmann's method holds from this mean up.
_REJECTION_MEAN = 10


class Tries(NamedTuple):
    """How long samplers of fixed length go on. Each leaves under 10⁻¹⁰ of its draws unfinished."""

    inversion: int = 40
    rejection: int = 20
    chi_square: int = 4


def _first_accepted(
    propose: Callable[[Array], Array], needed: Array, otherwise: Array, tries: int | None
) -> Array:
    """The first proposal that is not negative, in each lane that needs one."""
    if tries is not None:
        index = jnp.arange(tries, dtype=jnp.uint32)
        proposals = jax.vmap(propose)(index)
        order = jnp.where(proposals < 0, jnp.uint32(tries), index[:, None])

        def earlier(left: Any, right: Any) -> Any:
            return jnp.minimum(left[0], right[0]), jnp.where(left[0] < right[0], left[1], right[1])

        none = (np.uint32(tries), np.array(-1, proposals.dtype))
        return jnp.where(needed, lax.reduce((order, proposals), none, earlier, (0,))[1], otherwise)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, value = state
        return index + 1, jnp.where(value < 0, propose(index), value)

    start = (jnp.uint32(0), jnp.where(needed, -1, otherwise))
    return lax.while_loop(lambda state: state[1].min() < 0, attempt, start)[1]


def binomial(stream: Stream, trials: Array, chance: Array, tries: Tries | None = None) -> Array:
    """Successes [R] in ``trials`` [R], for one ``chance`` of at most a half."""
    large = trials * chance >= _REJECTION_MEAN
    steps, proposals = (None, None) if tries is None else (tries.inversion, tries.rejection)
    few = _by_inversion(stream, jnp.where(large, 0, trials), chance, steps)
    return _first_accepted(_transformed_rejection(stream, trials, chance), large, few, proposals)


def _by_inversion(stream: Stream, trials: Array, chance: Array, steps: int | None) -> Array:
    negligible = 1e-3 * float(jnp.finfo(trials.dtype).eps)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, rest, mass, found = state
        following = mass * (trials - k) / (k + 1) * (chance / (1 - chance))
        rest = jnp.where(following > negligible, rest - mass, 0)
        return k + 1, rest, following, found + (rest > 0).astype(found.dtype)

    start: tuple[Array, ...] = (
        jnp.zeros((), trials.dtype),
        stream.uniforms(0)[0],
        jnp.exp(trials * jnp.log1p(-chance)),
        jnp.zeros_like(trials),
    )
    if steps is None:
        return lax.while_loop(lambda state: state[1].max() > 0, step, start)[3]
    _, rest, _, found = lax.fori_loop(0, steps, lambda _, state: step(state), start, unroll=True)
    return jnp.where(rest > 0, -1, found)


def _transformed_rejection(
    stream: Stream, trials: Array, chance: Array
) -> Callable[[Array], Array]:
    """The proposals of algorithm BTRS (Hörmann, 1993), in terms of the distance to the mode."""
    sd = jnp.sqrt(trials * chance * (1 - chance))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    height = (2.83 + 5.1 / b) * sd
    mode = jnp.floor((trials + 1) * chance)
    below, above = mode + 1, trials - mode + 1
    tilt = jnp.log(above * chance / (below * (1 - chance)))
    at_mode = _stirling_error(below) + _stirling_error(above)

    def propose(index: Array) -> Array:
        u, v = stream.uniforms(index)
        edge = jnp.minimum(u, 1 - u)
        gap = jnp.floor((2 * a / edge + b) * (u - 0.5) + (trials * chance - mode + 0.5))
        log_mass = (
            gap * tilt
            - (below + gap - 0.5) * jnp.log1p(gap / below)
            - (above - gap - 0.5) * jnp.log1p(-gap / above)
            + (at_mode - _stirling_error(below + gap) - _stirling_error(above - gap))
        )
        inside = (gap > -below) & (gap < above)
        accepted = inside & (jnp.log(v * height / (a / edge**2 + b)) <= log_mass)
        return jnp.where(accepted, mode + gap, -1)

    return propose


def _stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's formula, for whole x ≥ 1."""
    inverse = 1 / x
    square = inverse * inverse
    error = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    for k in range(1, 4 if x.dtype == jnp.float32 else 12):
        exact = math.lgamma(k) - (k - 0.5) * math.log(k) + k - math.log(2 * math.pi) / 2
        error = jnp.where(x == k, exact, error)
    return error


def chi_square(
    stream: Stream, dof: Array, spare_normal: Array, tries: Tries | None = None
) -> Array:
    """Draws [R] for whole ``dof`` [R] ≥ 0, by the method of Marsaglia and Tsang (2000)."""
    d = jnp.maximum(dof, 2) / 2 - 1 / 3
    c = lax.rsqrt(9 * d)

    def attempt(normal: Array, uniform: Array) -> Array:
        t = c * normal
        # Their test, rearranged so that its terms do not cancel when d is large.
        bound = normal**2 / 6 + d * (3 * (jnp.log1p(t) - t) - t**3)
        return jnp.where((t > -1) & (jnp.log(uniform) < bound), 2 * d * (1 + t) ** 3, -1)

    def propose(index: Array) -> Array:
        normals = normal_pair(*stream.uniforms(2 * index))
        first, second = map(attempt, normals, stream.uniforms(2 * index + 1))
        return jnp.where(first < 0, second, first)

    below_two = jnp.where(dof == 1, spare_normal**2, 0)
    return _first_accepted(
        propose, dof >= 2, below_two, None if tries is None else tries.chi_square
    )
