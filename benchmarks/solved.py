"""Workloads of the solved methods: K and E."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pcs_jax as pcs
from benchmarks import peers
from benchmarks.inputs import TOLERANCE, estimates, random_cells
from benchmarks.timing import Peer, Row, compare, timed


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


def _nearly_all_close(ours: Any, theirs: Any) -> None:
    """From its one start, the peer misses a few of the minima."""
    differs = np.abs(np.asarray(ours[: len(theirs)]) - theirs).max(1) > 1e-3
    assert differs.mean() < 0.01, differs.mean()


def empirical_bayes() -> Iterator[Row]:
    for dtype in TOLERANCE:
        for size in (3, 6, 20, 50):
            host = random_cells(10**5, size, dtype)
            rivals = [Peer("Numba", partial(peers.numba_reml, *host), 0.8)]
            if size == 20 and dtype == np.float64:
                loop = partial(peers.scipy_reml, *(x[:1000] for x in host))
                rivals.append(Peer("SciPy loop", loop, 100, scale=100))
            ours = partial(estimates, pcs.Cells(*host), "eb")
            yield from compare(
                "E", f"J = {size}, {dtype.__name__}", ours, rivals, _nearly_all_close
            )
    run = partial(estimates, pcs.Cells(*random_cells(1, 10**6, np.float64)), "eb")
    first, *warm = (timed(run)[0] for _ in range(4))
    yield Row("E", "one problem, J = 10⁶", float(np.median(warm)), first, target=1)
