"""Multilevel shares and counts, against dense penalised quasi-likelihood."""

import jax
import numpy as np
import pytest
from dense_multilevel import Dense
from numpy.testing import assert_allclose
from scipy import special

import pcs_jax as pcs

ROW, COLUMN = np.divmod(np.arange(42), 7)
LEVELS = np.stack([ROW, COLUMN], 1)


def linear_predictor(rng, batch):
    effects = [rng.normal(size=(batch, ids.max() + 1))[:, ids] for ids in LEVELS.T]
    return -2.5 + 0.7 * (sum(effects) + 0.5 * rng.normal(size=(batch, 42)))


def test_shares_match_dense_pql_and_stay_in_range(rng):
    trials = rng.integers(20, 200, (6, 42))
    events = rng.binomial(trials, special.expit(linear_predictor(rng, 6)))
    trials[1, :3] = events[1, :3] = 0
    events[2], events[3], events[4, ROW == 0], events[5, 0] = 0, trials[3], 0, 999
    target = np.column_stack([np.ones(42), ROW == 0])
    cells = pcs.Cells.from_counts(events, trials=trials)
    result = pcs.shrink(cells, pcs.BinomialMultilevel(LEVELS), target=target)
    assert result.status.tolist() == [0] * 5 + [pcs.Status.INVALID_COUNT]
    for i in range(2):
        estimate, found = Dense(LEVELS, target).pql(np.asarray(cells.mean[i]), trials[i], True)
        assert_allclose(result.estimate[i], estimate, rtol=1e-5)
        assert_allclose([*result.factor_variances[i], result.tau2[i]], found, atol=1e-5)
    assert ((result.estimate[:5] > 0) & (result.estimate[:5] < 1)).all()
    assert_allclose(result.estimate[2], 0.5 / trials[2].sum())
    assert result.estimate[3].min() > 0.999 and result.estimate[4, :7].max() < 1e-6


@pytest.mark.slow
def test_overdispersed_counts_along_an_order_match_dense_pql(rng):
    rate = np.exp(1 + np.sin(COLUMN / 2 + ROW / 3) + 0.3 * rng.normal(size=42))
    rows = rng.poisson(rate * rng.gamma(2, 1 / 2, (30, 42)))
    dispersion = np.mean(rows.var(0, ddof=1) / rows.mean(0))
    assert dispersion > 2
    cells = pcs.Cells(rows.mean(0), rows.var(0, ddof=1), 30)
    result = pcs.shrink(cells, pcs.PoissonMultilevel(LEVELS, ordered={1: COLUMN}))
    dense = Dense(LEVELS, None, {1: COLUMN})
    assert result.status == 0
    assert_allclose(
        result.estimate, dense.pql(rows.mean(0), np.full(42, 30), False, dispersion)[0], rtol=1e-5
    )


@pytest.mark.slow
def test_gradients_match_finite_differences(rng):
    exposure = rng.uniform(20, 200, 42)
    data = np.stack([rng.poisson(exposure * np.exp(linear_predictor(rng, 1)[0])) + 0.5, exposure])
    weight = rng.normal(size=42)

    @jax.jit
    @jax.value_and_grad
    def loss(data):
        cells = pcs.Cells.from_counts(data[0], exposure=data[1])
        result = pcs.shrink(cells, pcs.PoissonMultilevel(LEVELS))
        return result.estimate @ weight + result.tau2

    direction = 1e-4 * data * rng.normal(size=data.shape)
    numeric = (loss(data + direction)[0] - loss(data - direction)[0]) / 2
    assert_allclose((loss(data)[1] * direction).sum(), numeric, rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_rare_events_in_the_top_tenth_too(rng):
    truth, trials = (
        special.expit(linear_predictor(rng, 200) - 1.5),
        rng.integers(20, 200, (200, 42)),
    )
    cells = pcs.Cells.from_counts(rng.binomial(trials, truth), trials=trials)
    found = pcs.intervals(cells, pcs.BinomialMultilevel(LEVELS))
    assert not found.status.any() and (found.lower > 0).all() and (found.upper < 1).all()
    covered = np.asarray((found.lower <= truth) & (truth <= found.upper))
    top = np.argsort(found.lower * found.upper, 1)[:, -4:]
    assert covered.mean() >= 0.93 and np.take_along_axis(covered, top, 1).mean() >= 0.9
