"""Workload R: the rate methods against a loop of SciPy maximisations of the same likelihood."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize
from scipy.special import betaln, digamma, gammaln

import pcs_jax as pcs
from benchmarks.timing import Peer, Row, compare

PROBLEMS, CELLS, LOOPED = 10_000, 20, 200


def _beta_binomial(log_prior: np.ndarray, k: np.ndarray, n: np.ndarray) -> tuple[float, Any]:
    a, b = prior = np.exp(log_prior)
    shared = digamma(a + b) - digamma(n + a + b)
    score = [digamma(k + a) - digamma(a) + shared, digamma(n - k + b) - digamma(b) + shared]
    return -(betaln(k + a, n - k + b) - betaln(a, b)).sum(), -prior * np.sum(score, 1)


def _gamma_poisson(log_prior: np.ndarray, k: np.ndarray, n: np.ndarray) -> tuple[float, Any]:
    a, b = prior = np.exp(log_prior)
    value = gammaln(k + a) - gammaln(a) - a * np.log1p(n / b) - k * np.log(n + b)
    score = [digamma(k + a) - digamma(a) - np.log1p(n / b), a / b - (k + a) / (n + b)]
    return -value.sum(), -prior * np.sum(score, 1)


def _scipy_loop(name: str, events: np.ndarray, size: np.ndarray) -> np.ndarray:
    """L-BFGS-B with the exact gradient, from a prior with the data's overall rate."""
    share = name == "beta_binomial"
    estimates = []
    for k, n in zip(events, size, strict=True):
        rate = k.sum() / n.sum()
        start = np.log(n.mean() * np.array([rate, 1 - rate if share else 1]))
        objective = _beta_binomial if share else _gamma_poisson
        a, b = np.exp(optimize.minimize(objective, start, (k, n), "L-BFGS-B", jac=True).x)
        estimates.append((k + a) / (n + a + b if share else n + b))
    return np.array(estimates)


def _ours(name: str, events: np.ndarray, size: np.ndarray) -> Any:
    kind = "trials" if name == "beta_binomial" else "exposure"
    return pcs.shrink(pcs.Cells.from_counts(events, **{kind: size}), name).estimate


def _same(ours: Any, theirs: np.ndarray) -> None:
    # At its default tolerance SciPy stops short where the likelihood is flat.
    np.testing.assert_allclose(ours[: len(theirs)], theirs, atol=1e-3)


def rates() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    size = generator.integers(20, 200, (PROBLEMS, CELLS))
    truth = generator.beta(4, 36, size.shape)
    for name, events in (
        ("beta_binomial", generator.binomial(size, truth)),
        ("gamma_poisson", generator.poisson(size * truth)),
    ):
        counts = events.astype(float), size.astype(float)
        loop = partial(_scipy_loop, name, *(x[:LOOPED] for x in counts))
        peer = Peer("SciPy loop", loop, 100, PROBLEMS / LOOPED)
        yield from compare(
            "rates", f"{name}, 10⁴ × 20", partial(_ours, name, *counts), [peer], _same
        )
