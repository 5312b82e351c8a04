"""The same computations as a competent user would write them in NumPy, Numba, Polars and SciPy."""

from typing import Any

import numba
import numpy as np
import polars as pl
from scipy import optimize

parallel = numba.njit(parallel=True, fastmath=True)
inline = numba.njit(fastmath=True, inline="always")


def _deviations(mean: Any, variance: Any, count: Any) -> tuple[Any, Any, Any, Any]:
    precision = count / variance
    mass = precision.sum(-1, keepdims=True)
    deviation = mean - (precision * mean).sum(-1, keepdims=True) / mass
    return precision, mass, deviation, 1 + (precision * deviation**2).sum(-1, keepdims=True)


def numpy_shrink(mean: Any, variance: Any, count: Any) -> Any:
    _, _, deviation, scale = _deviations(mean, variance, count)
    return mean - deviation / scale


def numpy_weights(mean: Any, variance: Any, count: Any) -> Any:
    precision, mass, deviation, scale = _deviations(mean, variance, count)
    paired = (deviation / scale)[:, :, None] * (precision * deviation)[:, None]
    return (precision / mass)[:, None] + paired


@inline
def _shrink_one(mean: Any, variance: Any, count: Any, out: Any) -> None:
    mass = centre = mean.dtype.type(0)
    for j in range(len(mean)):
        precision = count[j] / variance[j]
        mass += precision
        centre += precision * mean[j]
    centre /= mass
    scale = one = mean.dtype.type(1)
    for j in range(len(mean)):
        scale += count[j] / variance[j] * (mean[j] - centre) * (mean[j] - centre)
    removed = one / scale
    for j in range(len(mean)):
        out[j] = mean[j] - (mean[j] - centre) * removed


@parallel
def numba_shrink(mean: Any, variance: Any, count: Any) -> Any:
    out = np.empty_like(mean)
    for b in numba.prange(len(mean)):
        _shrink_one(mean[b], variance[b], count[b], out[b])
    return out


def numpy_panels(y: Any, group: Any, cells: int) -> Any:
    index = (group + cells * np.arange(len(y))[:, None]).ravel()
    size, flat = len(y) * cells, y.ravel()
    count = np.bincount(index, minlength=size)
    mean = np.bincount(index, flat, size) / count
    variance = np.bincount(index, (flat - mean[index]) ** 2, size) / (count - 1)
    return numpy_shrink(*(x.reshape(-1, cells) for x in (mean, variance, count)))


@parallel
def numba_panels(y: Any, group: Any, cells: int) -> Any:
    out = np.empty((len(y), cells), y.dtype)
    work = np.zeros((len(y), 3, cells), y.dtype)
    for b in numba.prange(len(y)):
        rows, ids = y[b], group[b % len(group)]
        count, mean, variance = work[b, 0], work[b, 1], work[b, 2]
        for i in range(len(rows)):
            count[ids[i]] += 1
            mean[ids[i]] += rows[i]
        for j in range(cells):
            mean[j] /= count[j]
        for i in range(len(rows)):
            variance[ids[i]] += (rows[i] - mean[ids[i]]) ** 2
        for j in range(cells):
            variance[j] /= count[j] - 1
        _shrink_one(mean, variance, count, out[b])
    return out


@parallel
def numba_table(y: Any, group: Any, cells: int, threads: int) -> Any:
    parts = np.zeros((3, threads, cells))
    step = -(-len(y) // threads)
    for t in numba.prange(threads):
        for i in range(t * step, min(len(y), (t + 1) * step)):
            parts[0, t, group[i]] += 1
            parts[1, t, group[i]] += y[i]
    count = parts[0].sum(0)
    mean = parts[1].sum(0) / count
    for t in numba.prange(threads):
        for i in range(t * step, min(len(y), (t + 1) * step)):
            parts[2, t, group[i]] += (y[i] - mean[group[i]]) ** 2
    out = np.empty(cells)
    _shrink_one(mean, parts[2].sum(0) / (count - 1), count, out)
    return out


def polars_moments(frame: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    y = pl.col("y")
    return frame.group_by(keys).agg(mean=y.mean(), variance=y.var(), count=pl.len())


def polars_panels(frame: pl.DataFrame, keys: list[str], cells: int) -> Any:
    table = polars_moments(frame, keys).sort(keys)
    columns = (table[name].to_numpy().reshape(-1, cells) for name in ("mean", "variance", "count"))
    return numpy_shrink(*columns)


def kernel_objective(scaled: Any, mean: Any, variance: Any, count: Any) -> Any:
    """(A.8) for one problem, with λ in units of the average count. NumPy or JAX."""
    penalty, mean, v = scaled * count.mean(), mean - mean.mean(), variance / count
    lent = penalty.sum()
    bias = penalty @ mean - lent * mean
    noise = count**2 * v + penalty**2 @ v - penalty**2 * v
    return ((bias**2 + noise) / (count + lent - penalty) ** 2 / v).sum()


def scipy_kernel(mean: Any, variance: Any, count: Any) -> Any:
    start, bounds = np.full(mean.shape[1], 0.5), [(0, None)] * mean.shape[1]
    return [
        optimize.minimize(kernel_objective, start, one, "L-BFGS-B", bounds=bounds).fun
        for one in zip(mean, variance, count, strict=True)
    ]


def scipy_reml(mean: Any, v: Any) -> Any:
    def deviance(tau2: float, y: Any, v: Any) -> float:
        w = 1 / (v + tau2)
        return np.log(w.sum()) - np.log(w).sum() + w @ (y - w @ y / w.sum()) ** 2

    return [
        optimize.minimize_scalar(
            deviance, bounds=(0, 4 * y.var()), args=(y, one), method="bounded"
        ).x
        for y, one in zip(mean, v, strict=True)
    ]


def _relative_risk(truth: Any, mean: Any, variance: Any, count: Any) -> Any:
    """The summed losses of PCS and OLS."""
    shrunk = numpy_shrink(mean, variance, count)
    return np.array([((shrunk - truth) ** 2).sum(), ((mean - truth) ** 2).sum()], float)


def numpy_lognormal_study(truth: Any, n: int, replications: int, chunk: int = 1024) -> float:
    generator, cells, losses = np.random.default_rng(0), len(truth), np.zeros(2)
    offsets = cells * np.arange(chunk)[:, None]
    for _ in range(replications // chunk):
        index = (generator.integers(cells, size=(chunk, n), dtype=np.int8) + offsets).ravel()
        errors = np.exp(generator.standard_normal(chunk * n, np.float32))
        count = np.bincount(index, minlength=chunk * cells)
        mean = np.bincount(index, errors) / count
        variance = (np.bincount(index, errors * errors) - count * mean**2) / (count - 1)
        mean, variance = (mean - np.e**0.5) / (np.e**2 - np.e) ** 0.5, variance / (np.e**2 - np.e)
        mean, variance, count = (x.reshape(chunk, cells) for x in (mean, variance, count))
        losses += _relative_risk(truth, truth + mean, variance, count)
    return losses[0] / losses[1]


@parallel
def numba_lognormal_study(truth: Any, n: int, replications: int) -> float:
    cells, shrunk, raw = len(truth), 0.0, 0.0
    for _replication in numba.prange(replications):
        count, mean, variance = np.zeros(cells), np.zeros(cells), np.zeros(cells)
        out = np.empty(cells)
        for _ in range(n):
            j = int(np.random.random() * cells)
            error = (np.exp(np.random.standard_normal()) - np.e**0.5) / (np.e**2 - np.e) ** 0.5
            count[j] += 1
            mean[j] += error
            variance[j] += error * error
        for j in range(cells):
            variance[j] = (variance[j] - mean[j] ** 2 / count[j]) / (count[j] - 1)
            mean[j] = truth[j] + mean[j] / count[j]
        _shrink_one(mean, variance, count, out)
        for j in range(cells):
            shrunk += (out[j] - truth[j]) ** 2
            raw += (mean[j] - truth[j]) ** 2
    return shrunk / raw


def numpy_normal_study(truth: Any, n: int, replications: int, chunk: int = 20_000) -> float:
    generator, losses = np.random.default_rng(0), np.zeros(2)
    for _ in range(replications // chunk):
        count = generator.multinomial(n, np.full(len(truth), 1 / len(truth)), chunk)
        mean = truth + generator.standard_normal(count.shape) / np.sqrt(count)
        losses += _relative_risk(truth, mean, generator.chisquare(count - 1) / (count - 1), count)
    return losses[0] / losses[1]
