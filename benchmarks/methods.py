"""Each method against a Numba loop, and what its gradient and intervals cost beside it."""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import pcs_jax as pcs
from benchmarks import method_peers, peers
from benchmarks.inputs import TOLERANCE, estimates, gradient, random_cells
from benchmarks.timing import Peer, Row, close, compare, timed

SIZES = (4, 7, 20)
# The cells in a batch, which take the peer some tens of milliseconds, and the least ratio.
AGAINST_NUMBA = {
    "kernel": (2**16, 1),
    "ridge": (2**20, 1.5),
    "sure": (2**20, 1.5),
    "grr": (2**22, 1),
    "mallows": (2**18, 1),
    "eb_trend": (2**19, 1),
    "beta_binomial": (2**18, 0.8),
    "gamma_poisson": (2**19, 0.8),
}


def problems(method: str, size: int, dtype: Any, cells_in_all: int) -> pcs.Cells:
    """Counts on 20–200, row variances on 1–4, and true means that spread by one standard error."""
    generator, shape = np.random.default_rng(0), (cells_in_all // size, size)
    count = generator.integers(20, 201, shape)
    if method == "beta_binomial":
        events = generator.binomial(count, generator.beta(11, 99, shape))
        return pcs.Cells.from_counts(events.astype(dtype), trials=count.astype(dtype))
    if method == "gamma_poisson":
        events = generator.poisson(count * generator.gamma(11, 1 / 110, shape))
        return pcs.Cells.from_counts(events.astype(dtype), exposure=count.astype(dtype))
    variance = generator.uniform(1, 4, shape)
    mean = generator.normal(0, np.sqrt(2.5 / 110 + variance / count))
    return pcs.Cells(*(x.astype(dtype) for x in (mean, variance, count)))


def _on_host(cells: pcs.Cells) -> list[np.ndarray]:
    return [np.array(x) for x in (cells.mean, cells.variance, cells.count)]


def _nearly_all_close(cells: pcs.Cells) -> Callable[[Any, Any], None]:
    """To a hundredth of a standard error. From its one start, a peer misses a few minima."""
    se = np.sqrt(np.asarray(cells.variance) / np.asarray(cells.count))

    def check(ours: Any, theirs: Any) -> None:
        agree = (np.abs(np.asarray(ours) - theirs) <= 0.01 * se).all(1)
        assert agree.mean() > 0.98, f"only {agree.mean():.2%} of the problems agree"

    return check


def _against_numba(method: str, cells: pcs.Cells, peer: Any, target: float) -> list[Row]:
    case = f"{method}, J = {cells.mean.shape[1]}, {cells.mean.dtype}"
    rival = Peer("Numba", partial(peer, *_on_host(cells)), target)
    ours = partial(estimates, cells, method)
    return compare("methods", case, ours, [rival], _nearly_all_close(cells), items=len(cells.mean))


def _from_arrays(method: Any, *data: jax.Array) -> jax.Array:
    return estimates(pcs.Cells(*data), method)


def _eb(dtype: Any) -> Iterator[Row]:
    for size in (*SIZES, 50):
        cells = problems("eb", size, dtype, 2**20)
        yield from _against_numba("eb", cells, peers.numba_reml, 0.8)
        if size not in SIZES:
            continue
        plain = Peer("its estimates", partial(estimates, cells, "eb"), 1 / 4, checked=False)
        for name, run in (
            ("gradient", gradient(partial(_from_arrays, "eb"), (0, 1), *_on_host(cells))),
            ("intervals", partial(pcs.intervals, cells, "eb")),
        ):
            case = f"eb's {name}, J = {size}, {dtype.__name__}"
            yield from compare("methods", case, run, [plain], close(0), items=len(cells.mean))


def _pcs(dtype: Any) -> Iterator[Row]:
    yield from _against_numba("pcs", problems("pcs", 50, dtype, 2**23), peers.numba_shrink, 0.9)
    host = _on_host(problems("pcs", 12, dtype, 2**22))
    ours = gradient(partial(_from_arrays, "pcs"), (0, 1), *host)
    rival = Peer("jax.grad", gradient(peers.numpy_shrink, (0, 1), *host), 1.5)
    case = f"pcs's gradient, J = 12, {dtype.__name__}"
    yield from compare("methods", case, ours, [rival], close(TOLERANCE[dtype]), items=len(host[0]))


def _given(dtype: Any) -> Iterator[Row]:
    """eb with a given τ² needs no search, so it should cost about what pcs does."""

    def with_tau2(mean: jax.Array, variance: jax.Array, count: jax.Array, tau2: Any) -> jax.Array:
        return _from_arrays(pcs.EmpiricalBayes(tau2=tau2), mean, variance, count)

    for size in SIZES:
        cells, tau2 = problems("eb", size, dtype, 2**22), dtype(0.02)
        host = _on_host(cells)
        weight = 1 / (host[1][:1000] / host[2][:1000] + tau2)
        centre = np.average(host[0][:1000], 1, weight, keepdims=True)
        given = partial(estimates, cells, pcs.EmpiricalBayes(tau2=tau2))
        close(TOLERANCE[dtype])(given()[:1000], centre + tau2 * weight * (host[0][:1000] - centre))
        slope = gradient(with_tau2, (0, 1, 3), *host, tau2)
        plain_slope = gradient(partial(_from_arrays, "pcs"), (0, 1), *host)
        for name, ours, plain in (
            ("eb with a given τ²", given, partial(estimates, cells)),
            ("eb with a given τ², gradient", slope, plain_slope),
        ):
            rival = Peer("pcs", plain, 1 / 1.5, checked=False)
            case = f"{name}, J = {size}, {dtype.__name__}"
            yield from compare("methods", case, ours, [rival], close(0), items=len(host[0]))


def _without_kernels(dtype: Any) -> Row:
    """The route is fixed for a process, so this has one of its own."""
    command = [sys.executable, "-m", __name__, dtype.__name__]
    text = subprocess.check_output(command, env=os.environ | {"PCS_JAX_NATIVE": "0"}, text=True)
    first, *warm = map(float, text.split())
    case = f"kernel with the CPU kernels off, J = 20, {dtype.__name__}"
    return Row("methods", case, statistics.median(warm), first, items=1024)


def methods(*chosen: str) -> Iterator[Row]:
    """``chosen`` may name methods, float types, values of J, "given" (τ²) and "off" (kernels)."""
    names = [*AGAINST_NUMBA, "eb", "given", "pcs", "off"]
    dtypes = {dtype.__name__: dtype for dtype in TOLERANCE}
    if unknown := [x for x in chosen if x not in (*names, *dtypes) and not x.isdigit()]:
        raise SystemExit(f"unknown {unknown}; choose from {' '.join([*names, *dtypes])}, or a J")
    sizes = [int(x) for x in chosen if x.isdigit()] or SIZES
    for name in [x for x in names if x in chosen] or names:
        for dtype in [dtypes[x] for x in dtypes if x in chosen] or dtypes.values():
            if name == "off":
                yield _without_kernels(dtype)
            elif name in AGAINST_NUMBA:
                cells_in_all, target = AGAINST_NUMBA[name]
                for size in (x for x in sizes if name != "mallows" or x <= 9):
                    cells = problems(name, size, dtype, cells_in_all)
                    yield from _against_numba(name, cells, getattr(method_peers, name), target)
            else:
                yield from {"eb": _eb, "given": _given, "pcs": _pcs}[name](dtype)


def many_cells() -> Iterator[Row]:
    run = partial(estimates, pcs.Cells(*random_cells(1, 10**6, np.float64)), "eb")
    first, *warm = (timed(run)[0] for _ in range(4))
    yield Row("many_cells", "eb, one problem, J = 10⁶", statistics.median(warm), first, target=1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    batch = problems("kernel", 20, np.dtype(sys.argv[1]), 1024 * 20)
    print(*(timed(partial(estimates, batch, "kernel"))[0] for _ in range(4)))
