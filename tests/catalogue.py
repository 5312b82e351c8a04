"""Every public array function and method, as a function of (mean, variance, count) [..., J]."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import pcs_jax as pcs
from pcs_jax import theory
from pcs_jax._arrays.batching import vectorize
from pcs_jax._methods.registry import named_methods


def method_for(name, size):
    if name == "fixed":
        return pcs.Fixed(np.full((size, size), 3.0))
    method = named_methods()[name]()
    if method.accepts_levels:
        return method.with_levels(np.column_stack([np.arange(size) % 2, np.arange(size) // 2]))
    return method


def cells_for(method, mean, variance, count):
    if method.outcome:
        return pcs.Cells.from_counts(count * jax.nn.sigmoid(3 * mean), trials=count)
    return pcs.Cells(mean, variance, count)


def correlated(mean, variance, count):
    size = mean.shape[-1]
    correlation = (0.7 * np.eye(size) + 0.3).astype(mean.dtype)
    scaled = vectorize(lambda error: jnp.outer(error, error) * correlation, [1])
    return pcs.Cells.from_covariance(mean, scaled(jnp.sqrt(variance / count)))


def target(size, width):
    return np.random.default_rng(1).normal(size=(size, width))


def shrunk(name, *data, width=None, covariance=False, function=pcs.shrink):
    size = data[0].shape[-1]
    method = method_for(name, size)
    cells = correlated(*data) if covariance else cells_for(method, *data)
    found = function(cells, method, **({"target": target(size, width)} if width else {}))
    return getattr(found, "estimate", getattr(found, "upper", found))


def from_rows(mean, variance, count, *, repeats=6, cells=3, weighted=False, rule="cell"):
    y = jnp.concatenate([mean, variance * mean, variance] * (repeats // 3), -1)
    weights = jnp.tile(count, repeats) if weighted else None
    found = pcs.summarize(y, np.arange(y.shape[-1]) % cells, cells, weights=weights, variance=rule)
    return pcs.merge(found, found).variance * found.mean


def long_rows(mean, variance, count):
    y = jnp.tile(mean * variance, 9000 // mean.shape[-1])
    return pcs.summarize(y, np.arange(y.shape[-1]) % 2000, 2000).mean[..., :5]


def from_theory(mean, variance, count):
    weights = theory.limit_weights(mean, variance)
    return theory.mse(weights, mean, variance, 10)


def draws(mean, variance, count):
    """The draws depend on the batch's shape, so spellings agree only on their being finite."""
    found = theory.limit_draws(jax.random.key(0), mean, variance, 2, weights="oracle")
    return mean + 0 * found[0]


partial = functools.partial
CATALOGUE = {name: partial(shrunk, name) for name in [*named_methods(), "fixed"]} | {
    "narrow target": partial(shrunk, "pcs", width=2),
    "wide target": partial(shrunk, "james_stein", width=9),
    "covariance": partial(shrunk, "pcs", covariance=True),
    "weights": partial(shrunk, "pcs", function=pcs.weights),
    "penalties": partial(shrunk, "grr", function=pcs.penalties),
    "intervals": partial(shrunk, "pcs", function=pcs.intervals),
    "robust intervals": partial(shrunk, "eb", function=pcs.intervals),
    "risk": partial(shrunk, "pcs", function=pcs.risk_estimate),
    "risk by autodiff": partial(shrunk, "fixed", function=pcs.risk_estimate),
    "oracle": lambda m, v, n: (
        pcs.shrink(pcs.Cells.from_estimates(m, v), oracle=pcs.Cells(v, v, n)).estimate
    ),
    "rows": from_rows,
    "weighted rows": partial(from_rows, cells=7, weighted=True, rule="moderated"),
    "long rows": long_rows,
    "asymptotic risk": lambda m, v, n: pcs.asymptotic_risk(m, v),
    "limits": from_theory,
    "limit draws": draws,
    "integrand": lambda m, v, n: theory.risk_integrand(m[..., :4], v[..., :4]),
    "theorem matrices": lambda m, v, n: theory.theorem_matrices(v[..., :3])[3].sum(-1),
}


def cells_allowed(name, size):
    """As near to ``size`` as this entry can take."""
    return min(size, 9) if name == "mallows" else max(size, 11) if "wide" in name else size


def with_gradient(function):
    """The value, and the gradient of a sum over it. Problems stay independent in both."""

    def both(*data):
        value, pull = jax.vjp(function, *data)
        return value, pull(jnp.cos(value))[:2]

    return both
