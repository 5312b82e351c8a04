"""Empirical Bayes with a trend in log size."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs

J = 60


@pytest.mark.slow
def test_the_trend_is_eb_with_log_size_in_the_target(rng):
    count = rng.integers(2, 200, (3, J)).astype(float)
    mean = np.log(count) + rng.normal(size=count.shape)
    variance = np.full_like(count, 9)
    count[0, 0], count[1], variance[1], count[2] = 0, 1, 9 / count[1], 10
    size = count.copy()
    size[0, 0], size[1] = count[0, 1:].min(), 1 / variance[1]
    cells = pcs.Cells(mean, variance, count)
    result = pcs.shrink(cells, "eb_trend")
    expected = pcs.shrink(cells, "eb", target=np.stack([np.ones_like(size), np.log(size)], -1))
    assert_allclose(result.estimate, expected.estimate, atol=1e-8)
    assert_allclose(result.tau2, expected.tau2, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cells", [lambda y, x: pcs.Cells(y, 4.0, x), lambda y, x: pcs.Cells(y, 4 / x, 1)]
)
def test_the_trends_gradient_where_the_smallest_sizes_tie(cells):
    mean, size = np.array([0.0, 3, 1, 5, 2, 7]), np.array([3.0, 3, 8, 12, 20, 30])
    first = jax.jit(lambda x: pcs.shrink(cells(mean, x), "eb_trend").estimate[0])
    differences = [(first(size + step) - first(size - step)) / 2e-4 for step in 1e-4 * np.eye(6)]
    assert_allclose(jax.grad(first)(size), differences, atol=1e-6)


@pytest.mark.slow
def test_the_trend_on_browns_batting_data(shared):
    players = pd.read_csv(shared("data/brown_batting.csv")).query("at_bats_1 > 10")
    at_bats, hits = (players.filter(like=name).to_numpy(float).T for name in ("at_bats", "hits"))
    first, second = np.arcsin(np.sqrt((hits + 0.25) / (at_bats + 0.5)))
    estimate = pcs.shrink(pcs.Cells(first, 0.25 / at_bats[0], 1), "eb_trend").estimate
    scored = at_bats[1] > 10
    errors = [
        ((second - x)[scored] ** 2 - 0.25 / at_bats[1, scored]).sum() for x in (estimate, first)
    ]
    assert errors[0] / errors[1] <= 0.42


@pytest.mark.slow
def test_an_unseen_cell_takes_the_trend_at_the_smallest_size(rng):
    count, x = rng.integers(3, 40, 12), rng.normal(size=12)
    cell = np.repeat(np.arange(12), count)
    y = (np.log(count) + x + rng.normal(size=12))[cell] + rng.normal(size=len(cell))
    rows = pd.DataFrame({"cell": cell, "x": x[cell], "y": y})
    fit = pcs.fit(rows, "y", "cell", method="eb_trend", target="x", variance="pooled")
    table = fit.tidy()
    weight = (table["se"].to_numpy() ** 2 + fit.tau2) ** -0.5
    design = np.column_stack([np.ones(12), x, np.log(count)])
    line = np.linalg.lstsq(weight[:, None] * design, weight * table["mean"].to_numpy())[0]
    found = fit.predict(pd.DataFrame({"cell": [99], "x": [0.5]}))
    assert_allclose(found, line @ [1, 0.5, np.log(count.min())])
