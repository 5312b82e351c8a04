import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import TABLE_7_1, equation_3_6, gls_residual, ordinary, unbalanced

import pcs_jax as pcs
from pcs_jax import paper


@pytest.mark.parametrize("size", range(2, 13))
def test_weights_are_equation_3_6(rng, size):
    data = unbalanced(rng, 20, size)
    expected = [equation_3_6(*one) for one in zip(*data, strict=True)]
    assert_allclose(pcs.weights(pcs.Cells(*data)), expected, rtol=1e-10, atol=1e-10)


def test_oracle_weights_are_applied_to_the_sample(rng):
    sample, truth = ordinary(rng, 3, 4), ordinary(rng, 4)
    result = pcs.shrink(pcs.Cells(*sample), oracle=pcs.Cells(*truth))
    assert_allclose(result.estimate, sample[0] @ equation_3_6(*truth).T, atol=1e-12)


@given(st.integers(0, 10**6))
def test_eigenvalues_and_the_size_of_a_move(seed):
    mean, variance, count = data = unbalanced(np.random.default_rng(seed), 6)
    _, wald = gls_residual(mean, np.diag(variance / count), np.ones((6, 1)))
    eigenvalues = np.sort(np.linalg.eigvals(pcs.weights(pcs.Cells(*data))).real)
    assert_allclose(eigenvalues, [0, 0, 0, 0, wald / (1 + wald), 1], atol=1e-7)
    move = pcs.shrink(pcs.Cells(*data)).estimate - mean
    assert (move**2 * count / variance).sum() <= 0.25 + 1e-12


def test_card_and_krueger_in_one_padded_batch(shared):
    rows = pd.read_csv(shared("data/card_krueger_long.csv"))
    cell = 2 * (rows.state == "PA").to_numpy() + (rows.period == "after").to_numpy()
    group = [np.where((rows.chain == chain) | (chain == "all"), cell, -1) for chain in TABLE_7_1]
    cells = pcs.summarize(rows.fte.to_numpy(), np.array(group), 4)
    for name in ("mean", "variance", "count"):
        assert_allclose(getattr(cells, name).ravel(), paper.table_a_1()[name], atol=0.00501)
    assert_allclose(pcs.shrink(cells).estimate, list(TABLE_7_1.values()), atol=0.01)


@pytest.mark.parametrize("correlated", [False, True])
def test_target_strength_and_covariance(rng, correlated):
    mean, design = rng.normal(size=9), np.column_stack([np.ones(9), 2000 + np.arange(9)])
    root = rng.normal(size=(9, 20))
    covariance = root @ root.T / 20 * (1 if correlated else np.eye(9))
    cells = pcs.Cells.from_covariance(mean, covariance)
    cells = cells if correlated else pcs.Cells(mean, np.diag(covariance), 1)
    residual, wald = gls_residual(mean, covariance, design - [0, 2000])
    strength = np.array([[0.0], [1.0], [4.5]])
    redundant = np.column_stack([design, design @ [3, -1], np.zeros(9)])
    result = pcs.shrink(cells, pcs.PCS(strength[:, 0]), target=redundant)
    assert_allclose(result.estimate, mean - strength * residual / (strength + wald), atol=1e-9)
    risk = 9 - 4.5 * ((2 * (7 - 2) - 4.5) * wald + 2 * 4.5 * 7) / (4.5 + wald) ** 2
    assert_allclose(pcs.risk_estimate(cells, pcs.PCS(4.5), target=design), risk)


def test_an_empty_cell_takes_the_targets_fit():
    cells = pcs.Cells([1, 3, np.nan, 7], 1, [5, 5, 0, 5])
    assert_allclose(pcs.shrink(cells, target=np.vander(np.arange(4), 2)).estimate, [1, 3, 5, 7])


@pytest.mark.parametrize("target", [None, np.ones((4, 1))])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exact_cell_is_the_limit_of_a_precise_one(target, dtype):
    mean = np.array([1.1, 2, 3, 0.5], dtype)
    exact = pcs.shrink(pcs.Cells.from_estimates(mean, [0, 1, 1, 2]), target=target).estimate
    nearly = pcs.shrink(pcs.Cells.from_estimates(mean.astype(float), [1e-6, 1, 1, 2])).estimate
    assert_allclose(exact, nearly, atol=1e-4 if dtype == np.float32 else 1e-9)


def test_covariances_that_cannot_be_used_get_a_status():
    reference_period = np.array([[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    lopsided = np.eye(3) + np.eye(3, k=1) / 2
    covariance = np.stack([reference_period, np.ones((3, 3)), lopsided, 1.5 * np.eye(3) - 1])
    result = pcs.shrink(pcs.Cells.from_covariance([0.0, 1, 2], covariance))
    assert result.status.tolist() == [0] + [pcs.Status.SINGULAR_COVARIANCE] * 3
    assert_allclose(result.estimate[0], [0, 0.8, 1.6], atol=1e-9)


@pytest.mark.slow
def test_shared_parameters_learn_beside_a_bad_problem(rng):
    mean, variance, count = ordinary(rng, 3, 6)
    variance[0, 0] = np.nan

    @eqx.filter_grad
    def gradient(learned, first):
        cells = pcs.Cells(mean[first:], variance[first:], count[first:])
        estimate = pcs.shrink(cells, learned[0], target=learned[1]).estimate
        return jnp.square(estimate[-2:]).sum()

    learned = (pcs.PCS(2.0), jnp.asarray(rng.normal(size=(6, 2))))
    assert gradient(learned, 0)[0].strength != 0
    chex.assert_trees_all_close(gradient(learned, 0), gradient(learned, 1))


@pytest.mark.parametrize("size", [4, 40])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.optimized
def test_large_batches_agree_with_small_ones(rng, size, dtype):
    """Large batches are cut into tasks for the kernels, and into blocks for the JAX code."""
    tolerance = 300 * np.finfo(dtype).eps
    for spoil in (None, "zeros", "empty", "all empty", "exact", "negative", "infinite", "distant"):
        mean, variance, count = data = [x.astype(dtype) for x in ordinary(rng, 50, size)]
        match spoil:
            case "zeros":
                mean[3, :2] = variance[3, :2] = count[3, :2] = 0
            case "empty":
                mean[3, 1], count[3, 1] = np.nan, 0
            case "all empty":
                count[3] = 0
            case "exact":
                variance[3, 1] = 0
            case "negative":
                variance[3, 1], count[3, 1] = -1, -5
            case "infinite":
                variance[3, 1] = np.inf
            case "distant":
                mean[3, 0], variance[3, 0] = 1e4, 1e10
        copies = 12_001 // size
        small, large = pcs.Cells(*data), pcs.Cells(*(np.tile(x, (copies, 1, 1)) for x in data))
        expected, result = pcs.shrink(small), pcs.shrink(large)
        assert (result.status == expected.status).all()
        assert_allclose(result.estimate[-1], expected.estimate, tolerance, tolerance)
        if size == 4:
            assert_allclose(pcs.weights(large)[-1], pcs.weights(small), tolerance, tolerance)


def test_gradients_of_a_large_batch(rng):
    mean, variance, count = ordinary(rng, 140_000, 4)
    count[0, 0] = 0
    gradient = jax.grad(
        lambda m, n: jnp.square(pcs.shrink(pcs.Cells(m, variance[:n], count[:n])).estimate).sum()
    )
    assert_allclose(gradient(mean, None)[:9], gradient(mean[:9], 9), atol=1e-12)


def test_memory_is_linear_in_the_cells(rng):
    def memory(size):
        cells = pcs.Cells(*ordinary(rng, size))
        return jax.jit(pcs.shrink).lower(cells).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**6) <= min(11 * memory(10**5), 10 * 8 * 10**6)
    mean, variance, count = ordinary(rng, 10**6)
    deviation = mean - np.average(mean, weights=count / variance)
    expected = deviation / (1 + (count / variance * deviation**2).sum())
    assert_allclose(
        mean - pcs.shrink(pcs.Cells(mean, variance, count)).estimate, expected, atol=1e-14
    )


def test_leading_axes_broadcast(rng):
    mean, variance, count = ordinary(rng, 3, 5)
    target = rng.normal(size=(2, 1, 5, 2))
    result = pcs.shrink(pcs.Cells(mean, variance[0], 10), target=target)
    one = pcs.shrink(pcs.Cells(mean[2], variance[0], 10), target=target[1, 0])
    assert result.status.shape == (2, 3)
    assert_allclose(result.estimate[1, 2], one.estimate)
    assert pcs.shrink(pcs.Cells(mean[:0], 1, count[:0])).estimate.shape == (0, 5)


def test_bad_values_get_a_status_with_a_message():
    assert_array_equal(pcs.shrink(pcs.Cells.from_estimates([1, 2], [-1, 1])).status, 2)
    cells = pcs.Cells([1.0, 2.0], 1, 5)
    statuses = pcs.shrink(cells, pcs.PCS(jnp.array([1, -1, np.nan]))).status
    assert statuses.tolist() == [0] + [pcs.Status.INVALID_PARAMETER] * 2
    assert pcs.shrink(cells, target=[[1], [np.nan]]).status == pcs.Status.INVALID_TARGET
    assert len({status.message for status in pcs.Status}) == len(pcs.Status)


CELLS = pcs.Cells([1.0, 2.0, 3.0], 1, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcs.Cells([1, 2], [1, 2, 3], 1), r"variance \(3,\)"),
        (lambda: pcs.Cells(1.0, 1.0, 1), "mean must have shape"),
        (lambda: pcs.Cells(["a"], 1, 1), "mean must be an array of real"),
        (lambda: pcs.Cells([1j], 1, 1), "mean must be an array of real"),
        (lambda: pcs.Cells.from_covariance([1, 2], np.eye(3)), "covariance must have shape"),
        (lambda: pcs.Cells.from_covariance(np.zeros(2001), None), "limited to 2000"),
        (lambda: pcs.shrink([1, 2]), "cells must be a Cells"),
        (lambda: pcs.shrink(CELLS, "pc"), "Did you mean 'pcs'"),
        (lambda: pcs.shrink(CELLS, pcs.PCS), "Method instance"),
        (lambda: pcs.shrink(CELLS, target=np.ones(3)), "target must have shape"),
        (lambda: pcs.shrink(CELLS, oracle=pcs.Cells([1, 2], 1, 1)), "oracle has 2 cells"),
        (lambda: pcs.PCS(-1), "strength"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
