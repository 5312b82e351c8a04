"""Monte Carlo studies as a competent user would write them in Numba, or in JAX by hand."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np

import pcs_jax as pcs
from benchmarks.peers import _shrink_one, parallel

_BATCHES = 64


@parallel
def numba_normal_study(truth: Any, n: int, replications: int) -> float:
    """Draws each cell's count, mean and variance from their own laws, and no rows."""
    cells, shrunk, raw = len(truth), 0.0, 0.0
    for batch in numba.prange(_BATCHES):
        count, mean, variance, out = np.empty((4, cells))
        for _ in range(batch * replications // _BATCHES, (batch + 1) * replications // _BATCHES):
            left = n
            for j in range(cells):
                rows = np.random.binomial(left, 1 / (cells - j)) if j < cells - 1 else left
                left -= rows
                count[j] = rows
                mean[j] = truth[j] + np.random.standard_normal() / np.sqrt(rows)
                variance[j] = np.random.chisquare(rows - 1) / (rows - 1)
            _shrink_one(mean, variance, count, out)
            for j in range(cells):
                shrunk += (out[j] - truth[j]) ** 2
                raw += (mean[j] - truth[j]) ** 2
    return shrunk / raw


def hand_written_study(draw: Any, contrast: Any, level: float, chunk: int) -> Callable[[int], Any]:
    """A function from replications to PCS's risk, its contrast's risk, and its mean coverage.

    It sums what ``simulate`` reports, for OLS too, with the squares that standard errors need.
    """

    def one(replication: Any) -> Any:
        cells, truth = draw(jax.random.fold_in(jax.random.key(0), replication))
        measures = {}
        for method in ("ols", "pcs"):
            error = pcs.shrink(cells, method).estimate - truth.mean
            bounds = pcs.intervals(cells, method, level=level)
            measures[method] = {
                "risk": (truth.count / truth.variance * error**2).sum(),
                "contrast": (contrast * error).sum() ** 2,
                "covered": 1.0 * ((bounds.lower <= truth.mean) & (truth.mean <= bounds.upper)),
                "length": bounds.upper - bounds.lower,
                "error": error,
                "squared": error**2,
            }
        return measures

    means = _in_chunks(one, chunk)

    def run(replications: int) -> Any:
        found = means(replications)["pcs"]
        return [found[name] for name in ("risk", "contrast", "covered")]

    return run


def hand_written_test_study(
    draw: Any, estimator: Any, statistics: dict[str, Any], chunk: int
) -> Callable[[int], Any]:
    """A function from replications to the risk of ``estimator`` and the statistics' means.

    It too sums what ``simulate`` reports, for OLS as well.
    """

    def one(replication: Any) -> Any:
        cells, truth = draw(jax.random.fold_in(jax.random.key(0), replication))
        measures = {}
        for method, estimate in (("ols", cells.mean), ("own", estimator(cells))):
            error = estimate - truth.mean
            given = SimpleNamespace(cells=cells, truth=truth, estimate=estimate)
            measures[method] = {
                "risk": (truth.count / truth.variance * error**2).sum(),
                "error": error,
                "squared": error**2,
                **{name: 1.0 * statistic(given) for name, statistic in statistics.items()},
            }
        return measures

    means = _in_chunks(one, chunk)

    def run(replications: int) -> Any:
        found = means(replications)["own"]
        return [found[name] for name in ("risk", *statistics)]

    return run


def _in_chunks(one: Callable[[Any], Any], chunk: int) -> Callable[[int], Any]:
    """A function from replications to the mean of each array that ``one`` returns."""

    @jax.jit
    def step(first: Any) -> Any:
        measures = jax.vmap(one)(first + jnp.arange(chunk))
        return jax.tree.map(lambda x: jnp.stack([x.sum(0), (x * x).sum(0)]), measures)

    def means(replications: int) -> Any:
        steps = [step(first) for first in range(0, replications, chunk)]
        sums = jax.tree.map(lambda *parts: np.sum(parts, 0, np.float64), *steps)
        return jax.tree.map(lambda x: x[0].mean() / replications, sums)

    return means
