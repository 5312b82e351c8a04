"""The marginal likelihood of counts under a conjugate prior of mean p and size M.

With k events in a size of n, the gamma-Poisson log likelihood is, up to a constant,

    ℓ(k, p) = ln Γ(Mp + k) − ln Γ(Mp) + Mp ln M − (Mp + k) ln(M + n)

and the beta-binomial one is ℓ(k, p) + ℓ(n − k, 1 − p) − ℓ(n, 1). Written so, it loses every digit
when n or M is large. Here the large parts of Stirling's formula are cancelled on paper, and only
its remainder is computed. Cells lie on the first axis, and problems may lie on later ones.
_kernels/src/rates_likelihood.h follows this file.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from pcs_jax._arrays.logarithm import log_less_linear, polynomial
from pcs_jax._arrays.platform import by_platform

# Stirling's series in odd powers of 1/x, which is good to 1e-12 from x = 6.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


class Rates(NamedTuple):
    """The cells [J, ...], with zeros in an empty one."""

    rate: Array  # k/n
    size: Array  # n


class Prior(NamedTuple):
    """A beta prior if rates are ``bounded`` by 1, and otherwise a gamma one [...]."""

    mean: Array  # p
    rest: Array  # 1 − p, kept apart for its digits near p = 1; for a gamma prior, 1
    dispersion: Array  # 1/M, which is 0 if all cells have one rate

    @property
    def odds(self) -> Array:
        return self.mean / self.rest

    @classmethod
    def from_odds(cls, odds: Array, dispersion: Array, bounded: bool) -> "Prior":
        """The prior with these odds, which for a gamma prior are its mean."""
        rest = 1 / (1 + odds) if bounded else jnp.ones_like(odds)
        return cls(odds * rest, rest, dispersion)


class Derivatives(NamedTuple):
    """Of the log likelihood, in a = ln odds and m = ln M."""

    a: Array
    m: Array
    aa: Array
    am: Array
    mm: Array


class _Terms(NamedTuple):
    """The arguments of each ℓ in the likelihood, which lie along an axis S of length 1 or 3."""

    rate: Array  # [J, S, ...], k/n
    gap: Array  # [J, S, ...], k/n − p
    size: Array  # [J, 1, ...]
    mean: Array  # [1, S, ...]
    prior_size: Array  # [1, 1, ...]


def _terms(cells: Rates, prior: Prior, bounded: bool) -> _Terms:
    rate, size = cells.rate[:, None], cells.size[:, None]
    mean, rest, dispersion = (x[None, None] for x in prior)
    gap = rate - mean
    if bounded:
        sign = jnp.array([1, -1, 0], rate.dtype).reshape((1, 3) + (1,) * prior.mean.ndim)
        rate, gap = (sign < 1).astype(rate.dtype) + sign * rate, sign * gap
        mean = jnp.where(sign == 0, 1, jnp.where(sign > 0, mean, rest))
    return _Terms(rate, gap, size, mean, 1 / dispersion)


def misfit(cells: Rates, prior: Prior, bounded: bool) -> tuple[Array, Array]:
    """Two parts [J, ...] of how far the log likelihood is below that of a free rate for each cell.

    The first is half the deviance of the cell from the prior, and the second is the price of the
    prior's width. The prior's mean, rest and dispersion must be positive, here and below.
    """
    terms = _terms(cells, prior, bounded)
    posterior, surplus, distance, width = _at_posterior(terms)
    distance += terms.size * _divergence(terms.rate, posterior, surplus)
    return _combined(distance), _combined(width)


def log_likelihood(cells: Rates, prior: Prior, bounded: bool) -> Array:
    """The log likelihood [...] with its constants."""
    terms = _terms(cells, prior, bounded)
    posterior, surplus, distance, width = _at_posterior(terms)
    size = jnp.where(terms.size > 0, terms.size, 1)
    value = _log_poisson(size * terms.rate, size * posterior, size * surplus) - distance - width
    return jnp.where(cells.size > 0, _combined(value), 0).sum(0)


def _at_posterior(terms: _Terms) -> tuple[Array, Array, Array, Array]:
    """The posterior mean, its excess over k/n, and the prior's shares of the two ``misfit``s."""
    rate, gap, size, mean, prior_size = terms
    kept, removed = size * (1 / (prior_size + size)), 1 / (1 + size * (1 / prior_size))
    shape, events, posterior = prior_size * mean, size * rate, kept * rate + removed * mean
    width = _remainder(shape) - _remainder(shape + events) - _log(shape / (shape + events)) / 2
    return posterior, -removed * gap, prior_size * _divergence(mean, posterior, kept * gap), width


def _combined(each: Array) -> Array:
    return each[:, 0] if each.shape[1] == 1 else each[:, 0] + each[:, 1] - each[:, 2]


def _log_poisson(events: Array, expected: Array, gap: Array) -> Array:
    """k ln λ − λ − ln k!, given ``gap`` = λ − k. It is smooth at k = 0 and accurate at large k."""
    few, many = jnp.where(events < 1, events, 0), jnp.where(events < 1, 1, events)
    plain = few * jnp.log(expected) - expected - gammaln(few + 1)
    stirling = _remainder(many) + jnp.log(2 * math.pi * many) / 2
    return jnp.where(events < 1, plain, -_divergence(many, expected, gap) - stirling)


def derivatives(
    cells: Rates, prior: Prior, bounded: bool, *, in_lanes: bool = False
) -> Derivatives:
    """The gradient and Hessian [...]. By hand, they need one logarithm for each ℓ.

    ``in_lanes`` takes a faster route, which is not for ``vmap`` or further derivatives.
    """
    rate, gap, size, mean, prior_size = _terms(cells, prior, bounded)
    shape, events = prior_size * mean, size * rate
    removed = prior_size / (prior_size + size)
    surprise = removed * size * gap

    def gamma_terms() -> tuple[Array, Array]:
        # Six more prior events bring ψ within the series' range, and merge all logarithms into one.
        raised = 1 / (shape + 6)
        change = raised * (surprise - 6 * size * removed * (1 / prior_size))
        curved = log_less_linear((shape + 6 + events) * raised * removed, change)
        after, before = _digamma_parts(shape + events), _digamma_parts(shape)
        slope = shape * (curved + after[0] - before[0]) - 6 * events * removed * raised
        return jnp.where(size > 0, slope, 0), jnp.where(size > 0, after[1] - before[1], 0)

    slope, bend = (x.sum(0) for x in (_stored(gamma_terms, events) if in_lanes else gamma_terms()))
    second = slope + shape[0] ** 2 * bend
    inverse, pull = 1 / (shape + events), surprise.sum(0)
    # Those of each ℓ [S, ...], in the logarithms of its mean and of M.
    each = Derivatives(
        a=slope + pull,
        m=slope,
        aa=second + pull - shape[0] * (events * inverse).sum(0),
        am=second + (events * inverse * surprise).sum(0),
        mm=second + (inverse * surprise**2).sum(0),
    )
    if not bounded:
        return Derivatives(*(x[0] for x in each))
    p, q = mean[0, 0], mean[0, 1]
    return Derivatives(
        a=q * each.a[0] - p * each.a[1],
        m=each.m[0] + each.m[1] - each.m[2],
        aa=q**2 * each.aa[0] + p**2 * each.aa[1] - p * q * (each.a[0] + each.a[1]),
        am=q * each.am[0] - p * each.am[1],
        mm=each.mm[0] + each.mm[1] - each.mm[2],
    )


def _stored(compute: Callable[[], tuple[Array, Array]], like: Array) -> tuple[Array, Array]:
    """``compute()``. On a CPU, XLA would fuse it into the sums that follow, and not vectorise it.

    It fuses through an optimization barrier, but not through a branch that it cannot foresee.
    """

    def behind_a_branch() -> tuple[Array, Array]:
        return lax.cond(like[(0,) * like.ndim] >= 0, compute, lambda: (like, like))

    return by_platform(cpu=behind_a_branch, accelerator=compute)


def _divergence(x: Array, y: Array, gap: Array) -> Array:
    """x ln(x/y) − x + y, given ``gap`` = y − x."""
    # A smaller x changes nothing, and its derivative would overflow.
    counts = x > jnp.finfo(x.dtype).eps * y
    base = jnp.where(counts, x, y)
    return jnp.where(counts, -x * log_less_linear(y / base, gap / base), y)


def _remainder(x: Array) -> Array:
    """ln Γ(x) − (x − ½) ln x + x − ½ ln 2π, by way of x + 6."""
    t = 1 / (x + 6)
    product = (x + 1) * t * (1 - 4 * t) * (1 - 3 * t) * (1 - 2 * t) * (1 - t)
    curved = x * log_less_linear(1 + 6 / x, 6 / x)
    return t * polynomial(t * t, _STIRLING) + curved - _log(product * product * x * t) / 2


def _log(share: Array) -> Array:
    """ln of a number up to 1, in arithmetic that a CPU vectorises."""
    return log_less_linear(share, share - 1) + (share - 1)


def _digamma_parts(x: Array) -> tuple[Array, Array]:
    """ψ(x) − ln(x + 6) and ψ′(x) − 1/x, by way of x + 6."""
    t = 1 / (x + 6)
    first = tuple((2 * i + 1) * c for i, c in enumerate(_STIRLING))
    second = tuple((2 * i + 2) * c for i, c in enumerate(first))
    # The six steps 1/(x + i) add up in pairs, to (2x + 5)/(x² + 5x + c) for c = 0, 4 and 6.
    pairs = [1 / (x * (x + 5) + c) for c in (0, 4, 6)]
    steps = [(2 * x + 5) * pair for pair in pairs]
    value = -sum(steps) - t * (0.5 + t * polynomial(t * t, first))
    slope = sum(step * step for step in steps) - 2 * sum(pairs) - 6 * t * (x + 5) * pairs[0]
    return value, slope + t * t * (0.5 + t * polynomial(t * t, second))
