"""Smooth paths along ordered factors, against dense REML."""

import jax
import numpy as np
import pytest
from dense_multilevel import Dense
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax._methods.factors.terms import SHORTEST
from pcs_jax._protocol.problem import pose


def panel(series, periods, rng):
    """Levels and positions: series in three regions, at unequally spaced times, with gaps."""
    unit, period = np.divmod(np.arange(series * periods), periods)
    kept = rng.uniform(size=len(unit)) < 0.5 + unit / series
    time = 1990 + np.cumsum(rng.integers(1, 4, periods))
    return np.stack([unit, period, unit % 3], 1)[kept], {1: time[period][kept] * 1.0}


def draw(dense, parameters, rng, batch):
    size = len(dense.target)
    covariance = dense.signal(np.array(parameters), np.ones(size, bool))
    variance = np.exp(rng.normal(size=(batch, size)) / 2) / 4
    truth = rng.multivariate_normal(np.full(size, 3.0), covariance, batch)
    return truth + np.sqrt(variance) * rng.normal(size=truth.shape), variance


def design(name, rng):
    if name == "two orders":
        a, b, c = np.unravel_index(np.arange(6 * 5 * 4), (6, 5, 4))
        return np.stack([a, b, c], 1), {1: b**1.5, 2: c * 1.0}
    return panel(*{"few series": (4, 12), "many series": (14, 9)}[name], rng)


@pytest.mark.parametrize(
    "name",
    [
        "many series",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("few series", "two orders")),
    ],
)
def test_matches_dense_reml(name, rng):
    levels, ordered = design(name, rng)
    method = pcs.Multilevel(levels, ordered=ordered)
    assert method._layout.is_whole == (name == "few series")
    target = np.column_stack([np.ones(len(levels)), rng.normal(size=len(levels))])
    dense = Dense(levels, target, ordered)
    parameters = [1, 0.1, 0.3, 0.2] + [3] * len(ordered) + [2] + [-1] * len(ordered)
    mean, variance = draw(dense, parameters, rng, 3)
    variance[0, 5:8] = np.inf
    result = pcs.shrink(pcs.Cells(mean, variance, 1), method, target=target)
    assert not result.status.any()
    for i in range(3):
        estimate, found = dense.reml(mean[i], variance[i])
        assert_allclose(result.estimate[i], estimate, atol=1e-5)
        assert_allclose([*result.factor_variances[i], result.tau2[i]], found[:4], atol=1e-4)


@pytest.mark.slow
def test_gradients_match_finite_differences(rng):
    levels, ordered = design("many series", rng)
    method, weight = pcs.Multilevel(levels, ordered=ordered), rng.normal(size=len(levels))
    data = np.vstack(draw(Dense(levels, None, ordered), [1, 0.1, 0.3, 0.2, 3, 2, -1], rng, 1))

    @jax.jit
    @jax.value_and_grad
    def loss(data):
        return pcs.shrink(pcs.Cells(*data, 1), method).estimate @ weight

    for row in np.eye(2):
        direction = 1e-4 * row[:, None] * data[1] * rng.normal(size=len(levels))
        numeric = (loss(data + direction)[0] - loss(data - direction)[0]) / 2
        assert_allclose((loss(data)[1] * direction).sum(), numeric, rtol=1e-4)


@pytest.mark.slow
def test_traced_levels_and_positions_under_vmap_in_float32(rng):
    levels, ordered = design("few series", rng)
    dense = Dense(levels, None, ordered)
    (mean,), (variance,) = draw(dense, [1, 0.1, 0.3, 0.2, 3, 2, -1], rng, 1)

    def shrink(levels, time):
        method = pcs.Multilevel(levels, num_levels=(4, 12, 3), ordered={1: time})
        return pcs.shrink(pcs.Cells(np.float32(mean), np.float32(variance), 1), method)

    times = np.stack([ordered[1], -7 * ordered[1], rng.permutation(ordered[1])])
    result = jax.vmap(shrink)(np.stack([levels] * 3), times)
    assert result.status.tolist() == [0, 0, pcs.Status.INVALID_PARAMETER]
    assert_allclose(result.estimate[:2], [dense.reml(mean, variance)[0]] * 2, atol=2e-3)


@pytest.mark.slow
def test_errors_match_the_dense_formula_with_series_of_very_unequal_lengths(rng):
    unit = np.repeat(np.arange(101), [130] + [3] * 100)
    period = np.concatenate([np.arange(130), np.tile([0, 4, 9], 100)])
    levels, ordered = np.stack([unit, period], 1), {1: period * 1.0}
    method = pcs.Multilevel(levels, ordered=ordered)._with_room(lambda size: size + 1)
    assert len(method._layout.stacks) == 2
    dense, parameters = Dense(levels, None, ordered), np.array([1, 0.1, 0.2, 3, 2, -2])
    (mean,), (variance,) = draw(dense, parameters, rng, 1)

    @jax.jit
    def results(cells):
        model = method.fit(pose(cells, cells.count > 0, None)[0]).model
        model = model.at(parameters - np.eye(6)[5] * SHORTEST)
        return model.estimate(), model.error_variance(), model.log_likelihood()

    value, p, estimate = dense.at(parameters, mean, variance)
    expected = estimate, variance - variance**2 * np.diag(p), -value / 2
    jax.tree.map(assert_allclose, results(pcs.Cells(mean, variance, 1)), expected)


def test_bad_positions_and_long_series_are_refused():
    cell = np.arange(6)
    levels = np.stack([cell // 3, cell % 3], 1)
    for ordered, error, message in [
        (cell % 3, TypeError, "must map a column"),
        ({2: cell}, ValueError, "columns 0 to 1"),
        ({1: cell[:3]}, ValueError, "a position for each of 6 cells"),
        ({1: cell}, ValueError, "the same in all cells that share a level"),
        ({1: np.where(cell % 3, 1, np.nan)}, ValueError, "must be finite"),
    ]:
        with pytest.raises(error, match=message):
            pcs.Multilevel(levels, ordered=ordered)
    long = np.arange(2001)
    pcs.Multilevel(
        np.stack([long[: 4000 // 2].repeat(2), np.tile([0, 1], 2000)], 1),
        ordered={0: long[:2000].repeat(2)},
    )
    with pytest.raises(ValueError, match="2,000 cells in a series"):
        pcs.Multilevel(long[:, None], ordered={0: long})


@pytest.mark.slow
def test_intervals_cover_smooth_rough_and_stepped_paths(rng):
    unit, period = np.divmod(np.arange(40), 20)
    method, shape = pcs.Multilevel(np.stack([unit, period], 1), ordered={1: period}), (100, 2, 1)
    paths = {
        "smooth": np.sin(rng.uniform(0, 6, shape) + np.arange(20) / 4),
        "rough": rng.normal(size=(100, 2, 20)).cumsum(2) / 2,
        "stepped": 2.0 * (np.arange(20) > rng.integers(3, 16, shape)),
    }
    for name, path in paths.items():
        for size in (0.5, 3):
            truth, se = size * path.reshape(100, 40), np.exp(rng.normal(size=(100, 40)) / 4)
            found = pcs.intervals(pcs.Cells.from_estimates(rng.normal(truth, se), se), method)
            assert not found.status.any()
            assert ((found.lower <= truth) & (truth <= found.upper)).mean() >= 0.93, name
            assert (found.upper - found.lower).mean() < 2 * 1.96 * se.mean()
