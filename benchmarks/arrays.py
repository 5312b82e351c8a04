"""Workloads on arrays: S, W, P, L, K, E and growth."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import optax
import polars as pl

import pcs_jax as pcs
from benchmarks import peers
from benchmarks.timing import Peer, Row, close, compare, timed

TOLERANCE = {np.float32: 1e-3, np.float64: 1e-9}
partial = functools.partial


def random_cells(problems: int, cells: int, dtype: Any) -> list[np.ndarray]:
    """Like the paper's: about 100 rows to a cell, and means a few standard errors apart."""
    generator, shape = np.random.default_rng(0), (problems, cells)
    columns = generator.normal(0, 0.2, shape), generator.uniform(0.5, 2, shape)
    return [x.astype(dtype) for x in (*columns, generator.binomial(400, 0.25, shape))]


def estimates(cells: pcs.Cells, method: Any = "pcs") -> jax.Array:
    return pcs.shrink(cells, method).estimate


def shrink() -> Iterator[Row]:
    one_pass = jax.jit(lambda cells: cells.mean + cells.variance * cells.count)
    for dtype in TOLERANCE:
        for size in (4, 16, 256):
            host = random_cells(2**24 // size, size, dtype)
            cells = pcs.Cells(*host)
            rivals = [
                Peer("NumPy", partial(peers.numpy_shrink, *host), 5),
                Peer("Numba", partial(peers.numba_shrink, *host), 1 / 1.3),
                Peer("one pass", partial(one_pass, cells), 1 / 1.5, checked=False),
            ]
            case = f"J = {size}, {dtype.__name__}"
            yield from compare(
                "S", case, partial(estimates, cells), rivals, close(TOLERANCE[dtype])
            )
    host = random_cells(2**20, 16, np.float32)
    host[2][::2, -1] = 0
    rivals = [Peer("NumPy", partial(peers.numpy_shrink, *host))]
    ours = partial(estimates, pcs.Cells(*host))
    yield from compare(
        "S", "J = 16, float32, padded", ours, rivals, lambda a, b: close(1e-3)(a[:, :-1], b[:, :-1])
    )


def weights() -> Iterator[Row]:
    for dtype, tolerance in TOLERANCE.items():
        host = random_cells(10**6, 4, dtype)
        rivals = [Peer("NumPy", partial(peers.numpy_weights, *host), 4)]
        ours = partial(pcs.weights, pcs.Cells(*host))
        yield from compare("W", dtype.__name__, ours, rivals, close(tolerance))


def _from_rows(y: np.ndarray, group: np.ndarray, size: int) -> Any:
    run = jax.jit(lambda y, group: estimates(pcs.summarize(y, group, size)))
    return partial(run, jnp.asarray(y), jnp.asarray(group))


def panels() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    for dtype, tolerance in TOLERANCE.items():
        for count, rows, size, shared in ((50_000, 400, 4, False), (10_000, 2000, 40, True)):
            y = generator.standard_normal((count, rows), dtype)
            group = generator.integers(size, size=rows if shared else y.shape, dtype=np.int32)
            keys = {
                "panel": np.repeat(np.arange(count, dtype=np.int32), rows),
                "group": np.broadcast_to(group, y.shape).ravel(),
            }
            frame = pl.DataFrame({"y": y.ravel(), **keys})
            rivals = [
                Peer("NumPy", partial(peers.numpy_panels, y, group, size), 4),
                Peer("Polars", partial(peers.polars_panels, frame, list(keys), size), 6),
                Peer("Numba", partial(peers.numba_panels, y, np.atleast_2d(group), size), 1 / 2),
            ]
            case = f"J = {size}{', shared' * shared}, {dtype.__name__}"
            yield from compare("P", case, _from_rows(y, group, size), rivals, close(tolerance), 5)


def long_table() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    y = generator.standard_normal(2 * 10**7)
    group = generator.integers(1000, size=len(y), dtype=np.int32)
    frame = pl.DataFrame({"y": y, "group": group})
    rivals = [
        Peer("Polars", lambda: peers.polars_panels(frame, ["group"], 1000)[0], 3),
        Peer("Numba", partial(peers.numba_table, y, group, 1000, numba.get_num_threads())),
    ]
    yield from compare("L", "float64", _from_rows(y, group, 1000), rivals, close(1e-9))


@jax.jit
@jax.vmap
def _lbfgs_kernel(*problem: jax.Array) -> jax.Array:
    """optax's documented loop, on the square roots of the penalties."""

    def objective(root: jax.Array) -> jax.Array:
        return peers.kernel_objective(root**2, *problem)

    optimizer, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(objective)

    def step(carry: Any) -> Any:
        root, state = carry
        value, grad = evaluate(root, state=state)
        update, state = optimizer.update(
            grad, state, root, value=value, grad=grad, value_fn=objective
        )
        return root + update, state

    def unfinished(carry: Any) -> jax.Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (jnp.abs(grad).max() > 1e-6))

    start = jnp.full_like(problem[0], 0.7)
    return objective(jax.lax.while_loop(unfinished, step, (start, optimizer.init(start)))[0])


def kernel() -> Iterator[Row]:
    host = random_cells(4096, 4, np.float64)
    cells = pcs.Cells(*host)

    def as_low(penalties: Any, theirs: Any) -> None:
        lent = np.asarray(penalties).max(1) / host[2].mean(1, keepdims=True)
        ours = [peers.kernel_objective(*one) for one in zip(lent, *host, strict=True)]
        gaps = np.array(ours[: len(theirs)]) / np.asarray(theirs) - 1
        assert gaps.max() < 1e-8 and np.median(gaps) > -1e-6, gaps

    rivals = [
        Peer("SciPy loop", partial(peers.scipy_kernel, *(x[:256] for x in host)), 200, scale=16),
        Peer("optax.lbfgs", partial(_lbfgs_kernel, cells.mean, cells.variance, cells.count), 10),
    ]
    yield from compare("K", "float64", partial(pcs.penalties, cells, "kernel"), rivals, as_low, 5)


def empirical_bayes() -> Iterator[Row]:
    mean, variance, count = host = random_cells(10**5, 20, np.float64)
    cells = pcs.Cells(*host)
    loop = partial(peers.scipy_reml, mean[:1000], (variance / count)[:1000])
    yield from compare(
        "E",
        "10⁵ problems, J = 20",
        lambda: pcs.shrink(cells, "eb").tau2,
        [Peer("SciPy loop", loop, 100, scale=100)],
        lambda ours, theirs: close(2e-5)(ours[:1000], theirs),
        5,
    )
    run = partial(estimates, pcs.Cells(*random_cells(1, 10**6, np.float64)), "eb")
    first, *warm = (timed(run)[0] for _ in range(4))
    yield Row("E", "one problem, J = 10⁶", float(np.median(warm)), first, target=1)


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
