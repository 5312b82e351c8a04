"""Workloads of the closed-form methods: S, W, R, P, L, G and growth."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import polars as pl

import pcs_jax as pcs
from benchmarks import peers
from benchmarks.inputs import TOLERANCE, estimates, from_rows, gradient, random_cells, random_panels
from benchmarks.timing import Peer, Row, close, compare


def shrink() -> Iterator[Row]:
    for dtype, tolerance in TOLERANCE.items():
        for size in (3, 4, 6, 16, 50, 256):
            host = random_cells(2**24 // size, size, dtype)
            rivals = [Peer("Numba", partial(peers.numba_shrink, *host), 0.9)]
            if size == 4:
                rivals.append(Peer("NumPy", partial(peers.numpy_shrink, *host), 5))
            ours = partial(estimates, pcs.Cells(*host))
            yield from compare("S", f"J = {size}, {dtype.__name__}", ours, rivals, close(tolerance))


def weights() -> Iterator[Row]:
    for dtype, tolerance in TOLERANCE.items():
        for size in (3, 4, 6, 50):
            host = random_cells(16 * 10**6 // size**2, size, dtype)
            rivals = [Peer("Numba", partial(peers.numba_weights, *host), 0.9)]
            if size == 4:
                rivals.append(Peer("NumPy", partial(peers.numpy_weights, *host), 4))
            ours = partial(pcs.weights, pcs.Cells(*host))
            yield from compare("W", f"J = {size}, {dtype.__name__}", ours, rivals, close(tolerance))


def regression() -> Iterator[Row]:
    for dtype, tolerance in TOLERANCE.items():
        for size in (6, 20, 50):
            host = random_cells(10**5, size, dtype)
            target = np.vander(np.linspace(-1, 1, size), 3).astype(dtype)
            rivals = [Peer("NumPy", partial(peers.numpy_regression, *host, target), 1.5)]
            ours = partial(estimates, pcs.Cells(*host), target=jnp.asarray(target))
            yield from compare("R", f"J = {size}, {dtype.__name__}", ours, rivals, close(tolerance))


def _compiled(y: np.ndarray, group: np.ndarray, size: int) -> Any:
    return partial(jax.jit(partial(from_rows, cells=size)), jnp.asarray(y), jnp.asarray(group))


def panels() -> Iterator[Row]:
    for dtype, tolerance in TOLERANCE.items():
        for size, shared in ((3, False), (4, False), (6, False), (40, True), (50, True)):
            y, group = random_panels(size, dtype, shared)
            loop = partial(peers.numba_panels, y, np.atleast_2d(group), size)
            rivals = [Peer("Numba", loop, 1.2 if shared else 2)]
            if size == 4:
                keys = {
                    "panel": np.arange(len(y), dtype=np.int32).repeat(400),
                    "group": group.ravel(),
                }
                frame = pl.DataFrame({"y": y.ravel(), **keys})
                rivals += [
                    Peer("NumPy", partial(peers.numpy_panels, y, group, size), 4),
                    Peer("Polars", partial(peers.polars_panels, frame, list(keys), size), 6),
                ]
            case = f"one design for all, J = {size}" if shared else f"J = {size}"
            ours = _compiled(y, group, size)
            yield from compare("P", f"{case}, {dtype.__name__}", ours, rivals, close(tolerance), 5)


def long_table() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    for dtype, tolerance in TOLERANCE.items():
        y = generator.standard_normal(2 * 10**7, dtype)
        for size in (6, 50, 1000):
            group = generator.integers(size, size=len(y), dtype=np.int32)
            loop = partial(peers.numba_table, y, group, size, numba.get_num_threads())
            rivals = [Peer("Numba", loop, 1.3)]
            if size == 1000:
                query = partial(
                    peers.polars_panels, pl.DataFrame({"y": y, "g": group}), ["g"], size
                )
                rivals.append(Peer("Polars", lambda query=query: query()[0], 3))
            ours = _compiled(y, group, size)
            yield from compare("L", f"J = {size}, {dtype.__name__}", ours, rivals, close(tolerance))


def gradients() -> Iterator[Row]:
    def ours(*data: jax.Array) -> jax.Array:
        return estimates(pcs.Cells(*data))

    for dtype, tolerance in TOLERANCE.items():
        for size in (3, 4, 6, 50):
            host = random_cells(2**23 // size, size, dtype)
            rivals = [Peer("jax.grad", gradient(peers.numpy_shrink, (0, 1), *host), 2)]
            case = f"through PCS, J = {size}, {dtype.__name__}"
            yield from compare(
                "G", case, gradient(ours, (0, 1), *host), rivals, close(tolerance), 3
            )
        for size in (3, 4, 6):
            rows = random_panels(size, dtype)
            rivals = [
                Peer("jax.grad", gradient(partial(peers.jax_panels, cells=size), (0,), *rows), 2)
            ]
            own = gradient(partial(from_rows, cells=size), (0,), *rows)
            case = f"through panels' rows, J = {size}, {dtype.__name__}"
            yield from compare("G", case, own, rivals, close(tolerance), 3)


def growth() -> Iterator[Row]:
    for case, shapes in (
        ("ten times the batch", [(4 * 10**6, 4), (4 * 10**7, 4)]),
        ("ten times J, to 10⁶", [(1, 10**5), (1, 10**6)]),
    ):
        small, large = (
            partial(estimates, pcs.Cells(*random_cells(*s, np.float32))) for s in shapes
        )
        tenth = Peer("a tenth of it", small, 1 / 12 if "batch" in case else None, checked=False)
        yield from compare("growth", case, large, [tenth], close(0))
