"""The multilevel method against dense REML."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_multilevel import Dense
from numpy.testing import assert_allclose, assert_array_equal

import pcs_jax as pcs
from pcs_jax._protocol.problem import pose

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

TWO_MAXIMA = (
    np.transpose([[2, 3, 2, 2, 1, 0, 0, 2, 2, 2, 0, 3], [2, 1, 2, 1, 0, 2, 2, 0, 1, 2, 1, 2]]),
    np.array([-1.73, -0.56, -4.07, -1.18, 0.79, -0.57, 6.64, 0.64, -0.45, -4.35, 4.5, 0.82]),
    np.array([0.43, 0.61, 6.9, 0.18, 7.2, 5.5, 190.0, 0.54, 18.0, 27.0, 15.0, 1.7]),
)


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
    return Dense(levels, target).reml(mean, variance, np.ones(levels.shape[1] + 1))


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
def test_a_second_start_finds_the_higher_of_two_maxima():
    levels, mean, variance = TWO_MAXIMA
    dense = Dense(levels)
    near, far = (dense.reml(mean, variance, start) for start in ([0.1, 0.1, 1], [1, 1, 0]))
    assert dense.at(far[1], mean, variance)[0] < dense.at(near[1], mean, variance)[0] - 0.1
    assert_allclose(run(mean, variance, pcs.Multilevel(levels)).estimate, far[0], atol=1e-6)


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


def test_given_variances_give_the_dense_estimates_errors_and_likelihood(rng):
    levels, variances = DESIGNS["unbalanced"], np.array([1, 2, 0.5, 3, 0.7])
    method = pcs.Multilevel(levels, factor_variances=variances[:-1], tau2=variances[-1])
    assert method._layout.nested == (0, 3) and method._layout.crossed == (1, 2)
    _, mean, variance = draw(rng, levels, np.sqrt(variances))
    target = np.column_stack([np.ones(J), rng.normal(size=J)])

    @jax.jit
    def results(cells):
        smoother = method.fit(pose(cells, cells.count > 0, jnp.asarray(target))[0])
        return *smoother.posterior(), smoother.log_likelihood()

    centre, error, log_likelihood = results(pcs.Cells(mean, variance, 1))
    value, p, estimate = Dense(levels, target).at(variances, mean, variance)
    assert_allclose(centre, estimate)
    assert_allclose(error, variance - variance**2 * np.diag(p))
    assert_allclose(log_likelihood, -value / 2)


@pytest.mark.slow
def test_the_likelihoods_gradient_in_a_given_prior_is_zero_at_the_fit(rng):
    levels = DESIGNS["crossed"]
    _, mean, variance = draw(rng, levels, [2, 2, 1])
    dense, cells = Dense(levels), pcs.Cells(mean, variance, 1)

    @jax.jit
    @jax.grad
    def slope(variances):
        method = pcs.Multilevel(levels, factor_variances=variances[:2], tau2=variances[2])
        return method.fit(pose(cells, cells.count > 0, None)[0]).log_likelihood()

    assert_allclose(slope(dense.reml(mean, variance)[1]), 0, atol=1e-6)
    poor = np.array([0.0, 5, 0.1])
    values = [
        [dense.at(poor + x * step, mean, variance)[0] for x in (-1, 1)] for step in np.eye(3) * 1e-6
    ]
    assert_allclose(slope(poor), np.subtract(*np.transpose(values)) / 4e-6, rtol=1e-5)


@pytest.mark.slow
def test_float32_gradients_hold_beside_nearly_exact_and_very_noisy_cells(rng):
    levels = DESIGNS["crossed"][:18]
    _, mean, variance = draw(rng, levels, [2, 2, 1], (24,))
    se = np.sqrt(variance)
    se[:8, 0], se[4:12, 7] = 1e-7, 1e7
    se[12:] *= 10.0 ** rng.integers(-7, 8, (12, 18))
    mean += (se > 100) * se * rng.normal(size=se.shape)

    @jax.jit
    def gradients(mean, se):
        def loss(*data):
            result = pcs.shrink(pcs.Cells.from_estimates(*data), pcs.Multilevel(levels))
            return result.estimate[:, 1].sum(), result.status

        return jax.grad(loss, (0, 1), has_aux=True)(mean, se)

    single, status = gradients(np.float32(mean), np.float32(se))
    assert np.isfinite(single).all() and not status[:12].any()
    assert_allclose(single[0][:12], gradients(mean, se)[0][0][:12], atol=2e-3)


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
