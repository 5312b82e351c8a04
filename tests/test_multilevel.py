"""The multilevel method against dense REML, and the trend in log size."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize

import pcs_jax as pcs
from pcs_jax._methods.factors.equations import Equations, Model

J = 60
CELL = np.arange(J)
SCATTERED = np.random.default_rng(1).choice(9, J, p=np.arange(1, 10) / 45)
DESIGNS = {
    "nested": np.stack([CELL // 12, CELL // 3], 1),
    "crossed": np.stack([CELL // 6, CELL % 6], 1),
    "unbalanced": np.stack(
        [np.sqrt(4 * CELL).astype(int), SCATTERED, CELL % 4, (CELL >= 16) * 7], 1
    ),
}


def draw(rng, levels, deviations, batch=()):
    """True means, observed means and their variances, for the factors' and cells' deviations."""
    shape = (*batch, len(levels))
    truth = 3 + deviations[-1] * rng.normal(size=shape)
    for ids, deviation in zip(levels.T, deviations, strict=False):
        truth += deviation * rng.normal(size=(*batch, ids.max() + 1))[..., ids]
    variance = np.exp(rng.normal(size=shape)) / 2
    return truth, truth + np.sqrt(variance) * rng.normal(size=shape), variance


def dense_reml(mean, variance, levels, target):
    """The estimates and the variances (each factor's, then the cells'), as textbooks write them."""
    shared = [(ids[:, None] == ids) * 1.0 for ids in levels.T] + [np.eye(len(mean))]

    def parts(variances):
        covariance = np.diag(variance) + sum(t * z for t, z in zip(variances, shared, strict=True))
        inverse = np.linalg.inv(covariance)
        gram = target.T @ inverse @ target
        return (
            covariance,
            gram,
            inverse - inverse @ target @ np.linalg.solve(gram, target.T @ inverse),
        )

    def criterion(variances):
        covariance, gram, p = parts(variances)
        value = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1] + mean @ p @ mean
        return value, np.array([np.trace(p @ z) - mean @ p @ z @ p @ mean for z in shared])

    found = optimize.minimize(
        criterion,
        np.ones(len(shared)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * len(shared),
        options={"ftol": 0, "gtol": 1e-9},
    ).x
    return mean - variance * (parts(found)[2] @ mean), found


def run(mean, variance, method, **options):
    return pcs.shrink(pcs.Cells(mean, variance, 1), method, **options)


@pytest.mark.parametrize(
    "design",
    ["crossed", *(pytest.param(x, marks=pytest.mark.slow) for x in ("nested", "unbalanced"))],
)
def test_matches_dense_reml(design, rng):
    levels = DESIGNS[design]
    deviations = rng.uniform(0, 2, (8, levels.shape[1] + 1)) * (rng.uniform(size=(8, 1)) + 0.1)
    deviations[0], deviations[1, 0], deviations[2, -1] = 0, 0, 0
    _, mean, variance = np.stack([draw(rng, levels, row) for row in deviations], 1)
    target = np.column_stack([np.ones(J), rng.normal(size=J)]) if design == "unbalanced" else None
    result = run(mean, variance, pcs.Multilevel(levels), target=target)
    assert not result.status.any()
    found = np.column_stack([result.factor_variances, result.tau2])
    assert (found == 0).any()
    for i in range(8):
        design_matrix = np.ones((J, 1)) if target is None else target
        estimate, variances = dense_reml(mean[i], variance[i], levels, design_matrix)
        assert_allclose(result.estimate[i], estimate, atol=1e-6)
        assert_allclose(found[i], variances, atol=1e-6, rtol=1e-6)


def test_an_empty_cell_takes_the_effects_of_its_levels(rng):
    levels = DESIGNS["crossed"]
    _, mean, variance = draw(rng, levels, [2, 2, 0.5], (8,))
    variance[:, :7] = np.inf
    result = run(mean, variance, pcs.Multilevel(levels))
    estimate, variances = dense_reml(mean[0, 7:], variance[0, 7:], levels[7:], np.ones((J - 7, 1)))
    assert_allclose(result.estimate[0, 7:], estimate, atol=1e-6)
    shared = sum(t * (ids[:, None] == ids[7:]) for t, ids in zip(variances, levels.T, strict=False))
    inverse = np.linalg.inv(shared[7:] + np.diag(variance[0, 7:] + variances[-1]))
    centre = inverse.sum(0) @ mean[0, 7:] / inverse.sum()
    expected = centre + shared[:7] @ inverse @ (mean[0, 7:] - centre)
    assert_allclose(result.estimate[0, :7], expected, atol=1e-6)


@pytest.mark.slow
def test_problems_with_their_own_levels_and_factors_that_add_nothing(rng):
    district = CELL // 6
    seconds = [CELL % 5, 0 * CELL, 7 * CELL, 100 - district, -1 + 0 * CELL]
    levels = np.stack([np.stack([district, second], 1) for second in seconds])
    _, mean, variance = draw(rng, levels[0], [1.5, 1, 1])
    result = run(mean, variance, pcs.Multilevel(levels))
    assert not result.status.any()
    ones = np.ones((J, 1))
    assert_allclose(result.estimate[0], dense_reml(mean, variance, levels[0], ones)[0], atol=1e-6)
    estimate, variances = dense_reml(mean, variance, district[:, None], ones)
    assert_allclose(result.estimate[1:], [estimate] * 4, atol=1e-6)
    assert_allclose(result.factor_variances[1:], [[variances[0], 0]] * 4, atol=1e-6)
    assert_array_equal(result.factor_variances[1:, 1], 0)


@pytest.mark.slow
def test_without_a_useful_factor_it_is_eb(rng):
    district = CELL // 20
    _, mean, variance = draw(rng, district[:, None], [2, 1])
    for levels, target in ((CELL, None), (district, np.eye(3)[district])):
        result = run(mean, variance, pcs.Multilevel(levels[:, None]), target=target)
        assert result.status == 0 and result.factor_variances == 0
        assert_allclose(result.estimate, run(mean, variance, "eb", target=target).estimate, 1e-7)


@pytest.mark.slow
def test_gradients_match_finite_differences(rng):
    method, weight = pcs.Multilevel(DESIGNS["unbalanced"]), rng.normal(size=J)

    def loss(data):
        result = run(data[0], data[1], method, target=jnp.stack([jnp.ones(J), data[2]], 1))
        return result.estimate @ weight + result.factor_variances.sum() + result.tau2

    data = np.stack([*draw(rng, DESIGNS["unbalanced"], [1, 1, 1, 0, 1])[1:], rng.normal(size=J)])
    evaluate = jax.jit(jax.value_and_grad(loss))
    for row in range(3):
        direction = np.zeros_like(data)
        direction[row] = 1e-4 * data[1] * rng.normal(size=J)
        numeric = (evaluate(data + direction)[0] - evaluate(data - direction)[0]) / 2
        assert_allclose((evaluate(data)[1] * direction).sum(), numeric, rtol=1e-4)


@pytest.mark.slow
def test_traced_levels_need_their_bounds(rng):
    levels = np.stack([DESIGNS["nested"], DESIGNS["nested"] + 1])
    _, mean, variance = draw(rng, levels[0], [1, 1, 1])

    def shrink(levels, num_levels):
        return run(mean, variance, pcs.Multilevel(levels, num_levels=num_levels))

    result = jax.vmap(functools.partial(shrink, num_levels=(5, 20)))(levels)
    assert result.status.tolist() == [0, pcs.Status.LEVEL_OUT_OF_RANGE]
    expected = dense_reml(mean, variance, levels[0], np.ones((J, 1)))[0]
    assert_allclose(result.estimate[0], expected, atol=1e-6)
    with pytest.raises(TypeError, match="num_levels"):
        jax.vmap(functools.partial(shrink, num_levels=None))(levels)


def test_the_error_of_a_prediction_is_that_of_the_dense_formula(rng):
    method = pcs.Multilevel(DESIGNS["unbalanced"])
    assert method._layout.nested == (0, 3) and method._layout.crossed == (1, 2)
    variance, variances = rng.uniform(0.5, 2, J), np.array([1, 2, 0.5, 3, 0.7])
    target = np.column_stack([np.ones(J), rng.normal(size=J)])
    model = Model(variance, np.ones(J), method.levels, target, np.zeros(2))
    found = jax.jit(lambda *x: Equations(method._layout, *x).error_variance())(model, variances)

    dummies = [np.eye(ids.max() + 1)[ids] for ids in method.levels.T]
    columns = np.hstack([target, *dummies])
    priors = [np.eye(z.shape[1]) / t for z, t in zip(dummies, variances, strict=False)]
    matrix = columns.T / (variance + 0.7) @ columns + linalg.block_diag(np.zeros((2, 2)), *priors)
    assert_allclose(found, np.diag(columns @ np.linalg.solve(matrix, columns.T)))


@pytest.mark.slow
@pytest.mark.parametrize("crossed", [False, True])
def test_intervals_cover_on_average_with_ten_levels(crossed, rng):
    cell = np.arange(100)
    levels = np.stack([cell // 10, cell % 10 if crossed else cell // 2], 1)
    for deviations in ([1, 1, 1], [1, 1, 0], [0.3, 0.3, 0.3], [2, 0.2, 0.5], [0.2, 0, 0]):
        truth, mean, variance = draw(rng, levels, deviations, (200,))
        bounds = pcs.intervals(pcs.Cells(mean, variance, 1), pcs.Multilevel(levels))
        assert bounds.coverage == "average" and not bounds.status.any()
        assert ((bounds.lower <= truth) & (truth <= bounds.upper)).mean() >= 0.93
        assert (bounds.upper - bounds.lower).mean() < 2 * 1.96 * np.sqrt(variance).mean()


@pytest.mark.parametrize("spacing", [1, 10**12])
def test_any_ids_are_renumbered_within_each_problem(spacing, rng):
    ids = rng.integers(-3, 15, (4, 20, 2))
    renumbered = pcs.Multilevel(spacing * ids).levels
    for given, found in zip(np.hstack(ids).T, np.hstack(renumbered).T, strict=True):
        assert_array_equal(found[given >= 0], np.unique(given[given >= 0], return_inverse=True)[1])
        assert_array_equal(found[given < 0], -1)


def test_bad_levels_are_refused():
    cells, cell = pcs.Cells(np.zeros(J), 1, 1), np.arange(10_000)
    with pytest.raises(ValueError, match="needs each cell's levels"):
        pcs.shrink(cells, "multilevel")
    with pytest.raises(ValueError, match="levels must have shape"):
        pcs.shrink(cells, pcs.Multilevel(DESIGNS["nested"][1:]))
    with pytest.raises(ValueError, match="levels must have shape"):
        pcs.Multilevel(CELL)
    with pytest.raises(TypeError, match="integer ids"):
        pcs.Multilevel(DESIGNS["nested"] / 2)
    with pytest.raises(ValueError, match="limited to 2,000 levels"):
        pcs.Multilevel(np.stack([cell // 3, cell % 2001], 1))
    pcs.Multilevel(np.stack([cell // 2, cell // 4], 1))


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
    estimate = run(first, 0.25 / at_bats[0], "eb_trend").estimate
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
