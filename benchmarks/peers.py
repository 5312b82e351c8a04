"""The same computations as an expert would write them in NumPy, Numba, JAX and Polars."""

from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import polars as pl

parallel = numba.njit(parallel=True, fastmath=True, error_model="numpy")
inline = numba.njit(fastmath=True, error_model="numpy", inline="always")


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


def _into(shape: Any, loop: Any, *arrays: Any) -> Any:
    """NumPy's large arrays get huge pages, and those that Numba allocates do not."""
    out = np.empty(shape, arrays[0].dtype)
    loop(*arrays, out)
    return out


@parallel
def _shrink_all(mean: Any, variance: Any, count: Any, out: Any) -> None:
    for b in numba.prange(len(mean)):
        _shrink_one(mean[b], variance[b], count[b], out[b])


def numba_shrink(mean: Any, variance: Any, count: Any) -> Any:
    return _into(mean.shape, _shrink_all, mean, variance, count)


@parallel
def _weigh_all(mean: Any, variance: Any, count: Any, out: Any) -> None:
    cells = mean.shape[1]
    for b in numba.prange(len(mean)):
        # The last row holds the precisions until its own turn comes.
        y, precision = mean[b], out[b, cells - 1]
        mass = centre = mean.dtype.type(0)
        for j in range(cells):
            precision[j] = count[b, j] / variance[b, j]
            mass += precision[j]
            centre += precision[j] * y[j]
        scale = one = mean.dtype.type(1)
        common = one / mass
        centre *= common
        for j in range(cells):
            scale += precision[j] * (y[j] - centre) * (y[j] - centre)
        paired = one / scale
        for k in range(cells):
            pull = (y[k] - centre) * paired
            for j in range(cells):
                out[b, k, j] = precision[j] * (common + pull * (y[j] - centre))


def numba_weights(mean: Any, variance: Any, count: Any) -> Any:
    return _into((*mean.shape, mean.shape[1]), _weigh_all, mean, variance, count)


def numpy_regression(mean: Any, variance: Any, count: Any, target: Any) -> Any:
    """PCS toward a shared target, by batched normal equations."""
    precision, width = count / variance, target.shape[1]
    products = (target[:, :, None] * target[:, None]).reshape(len(target), -1)
    gram = (precision @ products).reshape(-1, width, width)
    slopes = np.linalg.solve(gram, ((precision * mean) @ target)[..., None])[..., 0]
    deviation = mean - slopes @ target.T
    wald = np.einsum("bj,bj,bj->b", precision, deviation, deviation)
    return mean - deviation / (1 + wald[:, None])


@parallel
def _reml_all(mean: Any, variance: Any, count: Any, out: Any) -> None:
    """Fisher scoring from the moment estimate."""
    zero, one = mean.dtype.type(0), mean.dtype.type(1)
    tolerance = np.sqrt(np.finfo(mean.dtype).eps)
    for b in numba.prange(len(mean)):
        y, v, size = mean[b], out[b], mean.dtype.type(mean.shape[1])
        noise = linear = square = zero
        for j in range(len(y)):
            v[j] = variance[b, j] / count[b, j]
            noise += v[j] / size
            linear += y[j]
            square += y[j] * y[j]
        tau2, centre = max((square - linear * linear / size) / (size - one) - noise, zero), zero
        for _ in range(100):
            w1 = w2 = w3 = wy = w2y = w2yy = zero
            for j in range(len(y)):
                w = one / (v[j] + tau2)
                w1 += w
                w2 += w * w
                w3 += w * w * w
                wy += w * y[j]
                w2y += w * w * y[j]
                w2yy += w * w * y[j] * y[j]
            centre = wy / w1
            score = w2yy - centre * (w2y + w2y - centre * w2) - w1 + w2 / w1
            moved = max(tau2 + score / (w2 - (w3 + w3) / w1 + (w2 / w1) * (w2 / w1)), zero)
            if abs(moved - tau2) <= tolerance * (tau2 + noise):
                break
            tau2 = moved
        for j in range(len(y)):
            out[b, j] = y[j] - v[j] / (v[j] + tau2) * (y[j] - centre)


def numba_reml(mean: Any, variance: Any, count: Any) -> Any:
    return _into(mean.shape, _reml_all, mean, variance, count)


def jax_panels(y: Any, group: Any, cells: int) -> Any:
    def one(y: Any, group: Any) -> Any:
        count = jax.ops.segment_sum(jnp.ones_like(y), group, cells)
        mean = jax.ops.segment_sum(y, group, cells) / count
        spread = jax.ops.segment_sum((y - mean[group]) ** 2, group, cells)
        return numpy_shrink(mean, spread / (count - 1), count)

    return jax.vmap(one)(y, group)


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
    # Padded, so that no two threads write to one cache line.
    parts = np.zeros((3, threads, cells + 32))
    step = -(-len(y) // threads)
    for t in numba.prange(threads):
        for i in range(t * step, min(len(y), (t + 1) * step)):
            parts[0, t, group[i]] += 1
            parts[1, t, group[i]] += y[i]
    count = parts[0].sum(0)[:cells]
    mean = parts[1].sum(0)[:cells] / count
    for t in numba.prange(threads):
        for i in range(t * step, min(len(y), (t + 1) * step)):
            parts[2, t, group[i]] += (y[i] - mean[group[i]]) ** 2
    out = np.empty(cells)
    _shrink_one(mean, parts[2].sum(0)[:cells] / (count - 1), count, out)
    return out


def polars_moments(frame: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    y = pl.col("y")
    return frame.group_by(keys).agg(mean=y.mean(), variance=y.var(), count=pl.len())


def polars_panels(frame: pl.DataFrame, keys: list[str], cells: int) -> Any:
    table = polars_moments(frame, keys).sort(keys)
    columns = (table[name].to_numpy().reshape(-1, cells) for name in ("mean", "variance", "count"))
    return numpy_shrink(*columns)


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
