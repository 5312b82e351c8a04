"""The array functions that the GPU commands go through, with inputs of any size."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import pcs_jax as pcs
from pcs_jax import theory


class Case(NamedTuple):
    """A function of cells [problems, J], or if it has ``rows`` of panels [problems, rows]."""

    function: Callable[..., Any]
    problems: int
    cells: int
    rows: int = 0
    shared: bool = False

    def shapes(self, problems: int) -> list[tuple[tuple[int, ...], Any]]:
        if not self.rows:
            return [((problems, self.cells), np.float32)] * 3
        shape = (problems, self.rows)
        return [(shape, np.float32), (shape[1:] if self.shared else shape, np.int32)]

    def inputs(self, problems: int) -> list[np.ndarray]:
        generator, shapes = np.random.default_rng(0), self.shapes(problems)
        shape = shapes[0][0]
        if self.rows:
            drawn = generator.normal(size=shape), generator.integers(self.cells, size=shapes[1][0])
        else:
            spreads = generator.normal(0, 0.3, shape), generator.uniform(0.5, 2, shape)
            drawn = *spreads, generator.integers(80, 120, shape)
        return [x.astype(dtype) for x, (_, dtype) in zip(drawn, shapes, strict=True)]

    def with_gradient(self) -> "Case":
        """The gradient of a loss through it, in y or in the mean and variance."""

        def loss(*arrays: Any) -> Any:
            return jnp.square(jax.tree.leaves(self.function(*arrays))[0]).sum()

        return self._replace(function=jax.grad(loss, (0,) if self.rows else (0, 1)))


def _call(function: Any, method: Any, mean: Any, variance: Any, count: Any, **options: Any) -> Any:
    # Copies, since JAX confuses one NumPy constant that it has seen with and without x64.
    method, options = copy.deepcopy((method, options))
    return function(pcs.Cells(mean, variance, count), method, **options)


def _rates(method: str, mean: Any, variance: Any, count: Any) -> Any:
    return pcs.shrink(pcs.Cells.from_counts(count * jax.nn.sigmoid(mean), trials=count), method)


def _correlated(mean: Any, variance: Any, count: Any) -> Any:
    error = jnp.sqrt(variance / count)
    correlation = 0.7 * jnp.eye(mean.shape[-1], dtype=mean.dtype) + 0.3
    covariance = error[..., None] * correlation * error[..., None, :]
    return pcs.shrink(pcs.Cells.from_covariance(mean, covariance))


def _panels(cells: int, y: Any, group: Any) -> Any:
    return pcs.shrink(pcs.summarize(y, group, cells))


def _merged(*data: Any) -> Any:
    return pcs.merge(pcs.Cells(*data), pcs.Cells(data[0] + 1, *data[1:])).variance


def shrink(method: Any, cells: int, problems: int, width: int = 0) -> Case:
    target = np.polynomial.legendre.legvander(np.linspace(-1, 1, cells), max(width - 1, 0))
    return Case(
        partial(_call, pcs.shrink, method, target=target if width else None), problems, cells
    )


def weights(cells: int) -> Case:
    return Case(partial(_call, pcs.weights, "pcs"), 16 * 10**6 // cells**2, cells)


def panels(cells: int, problems: int, rows: int, shared: bool = False) -> Case:
    return Case(partial(_panels, cells), problems, cells, rows, shared)


_LEVELS = np.column_stack([np.arange(24) % 4, np.arange(24) // 4])
EVERY_FUNCTION = {
    "shrink": shrink("pcs", 4, 2**22),
    "weights": weights(4),
    "penalties": Case(partial(_call, pcs.penalties, "pcs"), 2**20, 4),
    "risk_estimate": Case(partial(_call, pcs.risk_estimate, "pcs"), 2**22, 4),
    "intervals": Case(partial(_call, pcs.intervals, "pcs"), 2**22, 4),
    "intervals, eb": Case(partial(_call, pcs.intervals, "eb"), 2**17, 20),
    "summarize": panels(4, 50_000, 400),
    "summarize, many cells": panels(1000, 1, 2 * 10**7),
    "merge": Case(_merged, 2**22, 4),
    "asymptotic_risk": Case(lambda m, v, n: pcs.asymptotic_risk(m, n / v), 2**18, 4),
    "theory": Case(lambda m, v, n: theory.mse(theory.limit_weights(m, v), m, v), 2**20, 4),
    "target": shrink("pcs", 20, 10**5, width=3),
    "target of 1,000 cells": shrink("pcs", 1000, 10**4, width=3),
    "covariance": Case(_correlated, 2**18, 6),
    "fixed": shrink(pcs.Fixed(np.full((4, 4), 20.0)), 4, 2**20),
    **{name: shrink(name, 6, 2**18) for name in ("grr", "mallows", "ridge", "kernel")},
    **{name: shrink(name, 20, 2**17) for name in ("james_stein", "eb", "sure", "eb_trend")},
    **{x: Case(partial(_rates, x), 2**17, 20) for x in ("beta_binomial", "gamma_poisson")},
    "multilevel": shrink(pcs.Multilevel(_LEVELS), 24, 2**15),
}
