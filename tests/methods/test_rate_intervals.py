"""The rate methods' intervals cover: on average, at the top, and for a cell that stands apart."""

import numpy as np
import pytest
from rate_problems import BATCH, SIZE, both, cells_of
from scipy import special, stats

import pcs_jax as pcs
from pcs_jax._arrays.platform import cpu_route


def draw(name, rng, size, truth):
    """The events, the ends of the intervals, and the estimates."""
    events = rng.binomial(size, truth) if name == "beta_binomial" else rng.poisson(size * truth)
    cells = cells_of(name, events, size)
    bounds = pcs.intervals(cells, name)
    assert bounds.coverage == "average"
    found = bounds.lower, bounds.upper, pcs.shrink(cells, name).estimate
    return events, *(np.asarray(x)[:, : truth.shape[1]] for x in found)


@both
@pytest.mark.parametrize(
    ("size", "rate", "spread"),
    [
        (np.linspace(20, 200, 64), 0.02, 0.5),
        (np.linspace(20, 200, 64), 0.05, 1.05),
        (np.linspace(5, 50, 10), 0.2, 0.3),
        (np.linspace(5, 50, 5), 0.3, 1),
        ([10_000, *[100] * 4], 0.05, 0.5),
        ([10_000, *[30] * 9], 0.05, 0.5),
        ([100_000, *[10] * 63], 0.05, 0.5),
        ([10_000, 30], 0.05, 0.7),
    ],
)
def test_intervals_cover_on_average_and_in_the_top_tenth(name, rng, size, rate, spread):
    size = np.tile(np.int64(size), (BATCH, 1))
    truth = special.expit(special.logit(rate) + spread * rng.normal(size=size.shape))
    _, lower, upper, estimate = draw(name, rng, size, truth)
    covered = (lower <= truth) & (truth <= upper)
    assert 0.93 <= covered.mean() <= 0.99
    top = np.argsort(-estimate, 1)[:, : max(size.shape[1] // 10, 1)]
    assert np.take_along_axis(covered, top, 1).mean() >= 0.9


@both
@pytest.mark.parametrize(("usual", "apart"), [(0.2, 0.6), (0.5, 0.05)])
def test_a_cell_that_stands_apart_is_covered_and_the_rest_stay_short(name, rng, usual, apart):
    truth = rng.normal(usual, 0.02, (BATCH, 64))
    truth[:, 0] = apart
    _, lower, upper, _ = draw(name, rng, 100, truth)
    assert ((lower[:, 0] <= apart) & (apart <= upper[:, 0])).mean() >= 0.93
    own_variance = usual * (1 - usual if name == "beta_binomial" else 1) / 100
    assert (upper - lower)[:, 1:].mean() < 0.85 * 2 * 1.96 * own_variance**0.5


def test_a_far_cell_keeps_its_exact_poisson_interval():
    events = np.append(np.resize([20, 30], 40), 400)
    bounds = pcs.intervals(cells_of("gamma_poisson", events, 5), "gamma_poisson")
    assert bounds.upper[0, 40] == pytest.approx(stats.gamma.ppf(0.975, 401) / 5, rel=1e-4)
    assert bounds.lower[0, 40] <= stats.gamma.ppf(0.025, 400) / 5


@both
@pytest.mark.slow
def test_padding_and_float32_change_nothing(name):
    events, size = np.float32([0, 3, 41, 9, 2]), np.float32([12, 80, 400, 60, 150])
    padded = pcs.intervals(cells_of(name, events, size), name)
    alone = pcs.intervals(pcs.Cells.from_counts(events, **{SIZE[name]: size}), name)
    assert alone.lower.dtype == np.float32
    np.testing.assert_allclose(alone.lower, padded.lower[0, :5], rtol=1e-3)
    np.testing.assert_allclose(alone.upper, padded.upper[0, :5], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "problems", "cells"), [("beta_binomial", 37, 5), ("gamma_poisson", 2, 19)]
)
def test_the_kernels_give_the_intervals_of_the_jax_code(name, rng, problems, cells):
    size = np.ceil(np.exp(rng.normal(3, 2, (problems, cells))))
    size *= rng.random(size.shape) > 0.15
    events = rng.binomial(size.astype(int), rng.beta(2, 9, size.shape))
    counts = pcs.Cells.from_counts(1.0 * events, **{SIZE[name]: size})
    with cpu_route("jax"):
        expected = pcs.intervals(counts, name)
    found = pcs.intervals(counts, name)
    np.testing.assert_allclose(found.lower, expected.lower, rtol=1e-7)
    np.testing.assert_allclose(found.upper, expected.upper, rtol=1e-7)


@pytest.mark.slow
def test_rows_of_zero_and_one_get_the_intervals_of_their_counts():
    events, size = [0, 2, 5], [3, 4, 6]
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, size, strict=True)])
    of_rows = pcs.intervals(pcs.summarize(1.0 * y, np.repeat([0, 1, 2], size), 3), "beta_binomial")
    of_counts = pcs.intervals(cells_of("beta_binomial", events, size), "beta_binomial")
    np.testing.assert_allclose(of_rows.lower, of_counts.lower[0, :3], rtol=1e-6)
    np.testing.assert_allclose(of_rows.upper, of_counts.upper[0, :3], rtol=1e-6)
