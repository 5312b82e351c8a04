"""The random numbers are exact, not approximate."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pcs_jax as pcs
from pcs_jax._montecarlo.designs import variates
from pcs_jax._montecarlo.designs.errors import draw_errors, prepare_errors
from pcs_jax._montecarlo.designs.sampler import draw, make_sampler
from pcs_jax._montecarlo.designs.stream import Stream, threefry, unit_circle

DRAWS = 400_000
KEY = (np.uint32(12), np.uint32(34))
both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def stream(dtype):
    return Stream(KEY, jnp.arange(DRAWS, dtype=jnp.uint32), dtype)


def test_the_bits_are_jaxs_own():
    counters = jnp.arange(100, dtype=jnp.uint32)
    expected = jax.extend.random.threefry_2x32(jnp.array(KEY), counters)
    assert_array_equal(np.ravel(threefry(KEY, counters[:50], counters[50:])), expected)


@both_types
@pytest.mark.optimized
def test_the_circle_is_exact_to_rounding(dtype):
    uniform = np.linspace(0, 1, 1001).astype(dtype)
    angle = 2 * np.pi * (uniform.astype(float) - 0.5)
    assert_allclose(
        unit_circle(jnp.array(uniform)),
        [np.cos(angle), np.sin(angle)],
        atol=8 * np.finfo(dtype).eps,
    )


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.optimized
def test_binomial(dtype):
    sample = jax.jit(lambda *law: variates.binomial(stream(dtype), *law))
    for trials, chance in (
        (1, 0.5),
        (19, 0.5),
        (20, 0.5),
        (400, 0.25),
        (10**5, 9e-5),
        (10**4, 1e-3),
        (10**7, 0.3),
    ):
        draws = np.array(sample(jnp.full(DRAWS, trials, dtype), dtype(chance)))
        law = stats.binom(trials, chance)
        edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999]))
        edges = edges[edges < trials]
        observed = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
        expected = DRAWS * np.diff([0, *law.cdf(edges), 1])
        assert stats.chisquare(observed, expected).pvalue > 1e-3, (trials, chance)


@both_types
@pytest.mark.optimized
def test_chi_square(rng, dtype):
    sample = jax.jit(lambda *law: variates.chi_square(stream(dtype), *law))
    spare = rng.normal(size=DRAWS).astype(dtype)
    for dof in (1, 2, 3, 99, 10**7):
        draws = np.array(sample(jnp.full(DRAWS, dof, dtype), spare), float)
        assert stats.kstest(draws, stats.chi2(dof).cdf).pvalue > 1e-3, dof


def laplace(key, shape):
    return jax.random.laplace(key, shape) / 2**0.5


SPREAD = (np.e**2 - np.e) ** 0.5


@both_types
@pytest.mark.parametrize(
    ("errors", "law"),
    [
        ("lognormal", stats.lognorm(1, -(np.e**0.5) / SPREAD, 1 / SPREAD)),
        (pcs.StudentT(5), stats.t(5, scale=0.6**0.5)),
        (laplace, stats.laplace(scale=0.5**0.5)),
    ],
)
@pytest.mark.optimized
@pytest.mark.slow
def test_errors_follow_their_laws(dtype, errors, law):
    errors = prepare_errors(errors, dtype)
    draws = np.array(jax.jit(lambda: draw_errors(errors, stream(dtype), jnp.uint32([3])))(), float)
    assert stats.kstest(draws.ravel(), law.cdf).pvalue > 1e-3
    assert len(draws) == 1 or abs(stats.spearmanr(abs(draws[0]), abs(draws[1])).statistic) < 0.01


@pytest.mark.parametrize("errors", ["normal", "lognormal"])
@pytest.mark.slow
def test_moments_match_those_of_drawn_rows(rng, errors):
    probability = np.array([0.05, 0.7, 0.25])
    sampler = make_sampler(
        pcs.Design(np.zeros(3), 1, 40, probability=probability, errors=errors), 0, np.float64
    )
    found = jax.jit(lambda: draw(sampler, jnp.arange(50_000, dtype=jnp.uint32))[0])()
    assert (found.count.sum(0) == 40).all()
    assert_allclose(
        np.cov(found.count),
        40 * (np.diag(probability) - np.outer(probability, probability)),
        atol=0.2,
    )

    rows, group = rng.normal(size=(50_000, 40)), rng.choice(3, (50_000, 40), p=probability)
    rows = rows if errors == "normal" else (np.exp(rows) - np.e**0.5) / SPREAD
    for j in range(3):
        count = (group == j).sum(1)
        mean = (rows * (group == j)).sum(1) / np.maximum(count, 1)
        spread = ((rows - mean[:, None]) ** 2 * (group == j)).sum(1)
        pairs = (
            (found.count[j], count),
            (found.mean[j], mean),
            (found.spread[j], spread),
            (found.mean[j] * found.spread[j], mean * spread),
        )
        assert min(stats.ks_2samp(np.array(a), b).pvalue for a, b in pairs) > 1e-3
