"""Fixed penalties, ridge, generalised ridge, the kernel and Mallows' C_p."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from reference import best_kernel, best_ridge, equation_2_3, ordinary, unbalanced, weighted_mse
from scipy import optimize

import pcs_jax as pcs
from pcs_jax import paper

PADDED = (1000, 8)


def padded_objective(name, problems, dtype=float):
    """The A.5 objective that the method reaches on each problem, all solved in one shape."""
    data = np.zeros((3, *PADDED))
    for b, problem in enumerate(problems):
        data[:, b, : len(problem[0])] = problem
    penalties = np.asarray(pcs.penalties(pcs.Cells(*data.astype(dtype)), name))
    return np.array(
        [
            weighted_mse(penalty[: len(problem[0]), : len(problem[0])], *np.array(problem, float))
            for penalty, problem in zip(penalties, problems, strict=False)
        ]
    )


@pytest.mark.parametrize("name", ["pcs", "ridge", "grr", "kernel"])
def test_implied_penalties_give_the_estimates_and_minimise_equation_2_2(rng, name):
    group = np.arange(60) % 7 % 4
    y = rng.normal(size=60) + 0.4 * group
    cells = pcs.summarize(y, group, 4)
    penalty, estimate = pcs.penalties(cells, name), pcs.shrink(cells, name).estimate
    assert_allclose(pcs.shrink(cells, pcs.Fixed(penalty)).estimate, estimate, atol=1e-10)

    def residuals(mu):
        return ((y - mu[group]) ** 2).sum() + (
            np.array(penalty) * (mu[:, None] - np.array(cells.mean)) ** 2
        ).sum()

    assert_allclose(optimize.minimize(residuals, np.zeros(4), tol=1e-12).x, estimate, atol=1e-6)


def test_given_penalties(rng):
    mean, _, count = data = ordinary(rng, 4)
    each, matrix, stage = rng.uniform(-1, 9, 4), rng.uniform(-2, 9, (4, 4)), rng.normal(size=4)
    for method, penalty in (
        (pcs.Ridge(2.5), 2.5),
        (pcs.GeneralizedRidge(each), each[:, None]),
        (pcs.Kernel(each), each),
        (pcs.Fixed(matrix), matrix),
    ):
        expected = equation_2_3(penalty, mean, count) @ mean
        assert_allclose(pcs.shrink(pcs.Cells(*data), method).estimate, expected)
    np.fill_diagonal(matrix, 0)
    staged = pcs.shrink(pcs.Cells(*data), pcs.Fixed(matrix, first_stage=stage))
    assert_allclose(staged.estimate, (count * mean + matrix @ stage) / (count + matrix.sum(1)))


def test_a_breach_of_the_existence_condition_gives_a_status():
    cells, penalty = pcs.Cells([0.0, 1, 2], 1, 10), np.array([-4.9, -5, np.nan])
    for method in (pcs.Ridge(penalty), pcs.Fixed(penalty[:, None, None] * np.ones((3, 3)))):
        result = pcs.shrink(cells, method)
        assert result.status.tolist() == [
            0,
            pcs.Status.PENALTY_TOO_NEGATIVE,
            pcs.Status.INVALID_PARAMETER,
        ]
        assert np.isnan(result.estimate[1:]).all()


def test_generalised_ridge_and_its_oracle_minimise_each_cells_error(rng):
    truth, sample = ordinary(rng, 5), ordinary(rng, 5)
    best = optimize.minimize(
        lambda u: weighted_mse(np.exp(u)[:, None], *truth), np.zeros(5), tol=1e-12
    )
    omega = equation_2_3(np.exp(best.x)[:, None], truth[0], truth[2])
    result = pcs.shrink(pcs.Cells(*sample), "grr", oracle=pcs.Cells(*truth))
    assert_allclose(result.estimate, omega @ sample[0], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "problem", "best"),
    [
        ("ridge", ([0, 0, 0, 0], [1000, 10, 10, 1000], [5000, 2, 5, 5000]), 1.950790),
        ("ridge", ([0, 0, 0, 0.5], [1000, 1000, 1, 1], [1000, 1000, 5, 2]), 2.868587),
        ("kernel", ([0, 0, 2, 0, 0.5], [1, 0.1, 100, 10, 1], [3, 10, 10, 1000, 2]), 1.928954),
        ("kernel", ([-2, 2, 0, 0, 0], [10, 100, 10, 1, 10], [3, 3, 1000, 100, 3]), 2.316590),
    ],
)
@pytest.mark.optimized
@pytest.mark.slow
def test_cases_with_several_minima(name, problem, best):
    assert_allclose(padded_objective(name, [problem]), best, rtol=1e-5)


@pytest.fixture(scope="module")
def hard_problems():
    rng = np.random.default_rng(2018)
    return [unbalanced(rng, size) for size in rng.integers(2, 9, PADDED[0])]


@pytest.mark.optimized
@pytest.mark.slow
def test_minima_are_as_low_as_scipys(hard_problems, rng):
    ridge, kernel = (padded_objective(name, hard_problems) for name in ("ridge", "kernel"))
    assert (ridge <= np.array([best_ridge(*p) for p in hard_problems]) * (1 + 1e-6)).all()
    assert (kernel <= ridge * (1 + 1e-12)).all()
    assert (ridge <= [len(p[0]) for p in hard_problems]).all()
    best = np.array([best_kernel(rng, 8, *p) for p in hard_problems])
    assert (kernel <= best * (1 + 1e-6)).mean() >= 0.995


@pytest.mark.parametrize("name", ["ridge", "kernel"])
@pytest.mark.optimized
@pytest.mark.slow
def test_float32_converges(hard_problems, name):
    data = np.stack([np.pad(p, [(0, 0), (0, 8 - len(p[0]))]) for p in hard_problems], 1)
    assert (pcs.shrink(pcs.Cells(*data.astype(np.float32)), name).status == 0).mean() >= 0.999


@pytest.mark.parametrize("cls", [pcs.Ridge, pcs.Kernel])
@pytest.mark.optimized
@pytest.mark.slow
def test_optimizers_agree_on_the_papers_designs(rng, cls):
    design = paper.figure_6_1([0, 2, 4, 8, 16]).design
    count = rng.multinomial(400, [0.25] * 4, design.mean.shape[:-1])
    cells = pcs.Cells(
        rng.normal(design.mean, (design.variance / count) ** 0.5), design.variance, count
    )
    expected = pcs.shrink(cells, cls()).estimate
    for optimizer in (optax.lbfgs(), optax.adam(0.05)):
        result = pcs.shrink(cells, cls(optimizer=optimizer))
        assert_allclose(result.estimate, expected, atol=1e-6)
        assert not result.status.any()


def test_too_few_steps_are_reported_with_the_best_so_far(rng):
    result = pcs.shrink(
        pcs.Cells(*ordinary(rng, 4)), pcs.Ridge(optimizer=optax.sgd(1e-6), max_steps=2)
    )
    assert result.status == pcs.Status.NOT_CONVERGED
    assert np.isfinite(result.estimate).all()


@pytest.mark.parametrize("size", [5, 24])
@pytest.mark.slow
def test_gradients_at_a_bound(rng, size):
    """The larger size solves its linear systems iteratively."""
    mean, variance, count = ordinary(rng, size)
    mean[0] = 4.0
    mean[1:3] = 2.0, -1.0
    assert (pcs.penalties(pcs.Cells(mean, variance, count), "kernel").max(0) == 0).any()
    weights, step = rng.normal(size=size), 1e-5 * rng.normal(size=size)
    both = jax.jit(
        jax.value_and_grad(
            lambda m: pcs.shrink(pcs.Cells(m, variance, count), "kernel").estimate @ weights
        )
    )
    assert_allclose(
        both(mean)[1] @ step, (both(mean + step)[0] - both(mean - step)[0]) / 2, rtol=1e-5
    )


@pytest.mark.slow
def test_the_kernel_at_a_thousand_cells(rng):
    data = ordinary(rng, 1000)
    compiled = jax.jit(lambda cells: pcs.shrink(cells, "kernel")).lower(pcs.Cells(*data)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * 1000 * 8 / 4
    assert compiled(pcs.Cells(*data)).status == 0


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for i, block in enumerate(rest):
            yield [*rest[:i], [items[0], *block], *rest[i + 1 :]]


@pytest.mark.parametrize("size", [2, 4, 8])
def test_mallows_is_the_best_of_all_partitions(rng, size):
    group = np.arange(9 * size) % (size + 3) % size
    y = rng.normal(size=len(group)) + 0.5 * rng.normal(size=size)[group]

    def fitted(partition):
        means = np.empty(size)
        for block in partition:
            means[block] = y[np.isin(group, block)].mean()
        return means

    pooled = ((y - fitted([[j] for j in range(size)])[group]) ** 2).sum() / (len(y) - size)
    best = min(
        partitions(list(range(size))),
        key=lambda p: ((y - fitted(p)[group]) ** 2).sum() / pooled + 2 * len(p),
    )
    assert_allclose(pcs.shrink(pcs.summarize(y, group, size), "mallows").estimate, fitted(best))


CELLS = pcs.Cells(np.arange(10.0), 1, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcs.shrink(CELLS, "mallows"), "limited to 9 cells"),
        (lambda: pcs.shrink(CELLS, pcs.Fixed(np.ones((3, 3)))), "penalty must have shape"),
        (lambda: pcs.weights(CELLS, pcs.Fixed(np.ones((10, 10)), np.ones(10))), "first_stage"),
        (lambda: pcs.Kernel(np.ones(3), optimizer=optax.lbfgs()), "nothing to solve"),
        (lambda: pcs.Ridge(optimizer="lbfgs"), "GradientTransformation"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
