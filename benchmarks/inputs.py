"""The inputs that the array workloads share, and our plain calls on them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pcs_jax as pcs

TOLERANCE = {np.float32: 1e-3, np.float64: 1e-9}


def random_cells(problems: int, cells: int, dtype: Any) -> list[np.ndarray]:
    """Like the paper's: about 100 rows to a cell, and means a few standard errors apart."""
    generator, shape = np.random.default_rng(0), (problems, cells)
    columns = generator.normal(0, 0.2, shape), generator.uniform(0.5, 2, shape)
    # Drawing this many binomials would take longer than the benchmark.
    counts = generator.binomial(400, 0.25, 2**16)[generator.integers(2**16, size=shape)]
    return [x.astype(dtype) for x in (*columns, counts)]


def random_panels(cells: int, dtype: Any, shared: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """50,000 panels of 400 rows, or 10,000 of 2,000 that share a design."""
    generator, shape = np.random.default_rng(0), (10_000, 2000) if shared else (50_000, 400)
    group = generator.integers(cells, size=shape[1:] if shared else shape, dtype=np.int32)
    return generator.standard_normal(shape, dtype), group


def estimates(cells: pcs.Cells, method: Any = "pcs", **options: Any) -> jax.Array:
    return pcs.shrink(cells, method, **options).estimate


def from_rows(y: jax.Array, group: jax.Array, cells: int) -> jax.Array:
    return estimates(pcs.summarize(y, group, cells))


def gradient(function: Any, wanted: tuple[int, ...], *arrays: Any) -> Any:
    """A call that gives the gradient of the summed squares of ``function``'s result."""
    loss = jax.grad(lambda *arrays: jnp.square(function(*arrays)).sum(), wanted)
    return partial(jax.jit(loss), *map(jnp.asarray, arrays))
