"""What every method must do. A new file among the methods is tested here without an edit."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import lower_for_cuda, ordinary

import pcs_jax as pcs
from pcs_jax._methods.registry import named_methods

BATCH, J = 6, 5


class Halfway(pcs.Method):
    """A user's own method."""

    share: jax.Array

    def fit(self, problem):
        return pcs.Smoother(lambda mean: mean + self.share * (problem.project(mean) - mean))


LEVELS = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [1, 2]])
# Methods for counts take other data, and are tested in test_rates.py.
METHODS = {name: cls() for name, cls in named_methods().items() if cls.outcome is None} | {
    "multilevel": pcs.Multilevel(LEVELS),
    "fixed": pcs.Fixed(np.full((J, J), 3.0)),
    "own": Halfway(jnp.array(0.5)),
}
# The others take too long to compile.
QUICK = ("ols", "pcs", "james_stein", "grr", "fixed", "own")
pytestmark = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in METHODS],
)


@pytest.fixture
def data(rng):
    return ordinary(rng, BATCH, J)


def for_cells(name, chosen):
    """The method for a selection of the cells."""
    if name == "fixed":
        return pcs.Fixed(METHODS[name].penalty[chosen][:, chosen])
    method = METHODS[name]
    return method.with_levels(LEVELS[chosen]) if method.accepts_levels else method


def run(name, *data):
    return pcs.shrink(pcs.Cells(*data), METHODS[name])


@functools.cache
def pullback(name):
    """The gradient of a weighted sum of the estimates that exist."""

    def loss(data, weights):
        estimate = run(name, *data).estimate
        return (jnp.where(jnp.isnan(estimate), 0, estimate) * weights).sum()

    return jax.jit(jax.grad(loss))


def test_jit_vmap_float32_and_one_trace_per_shape(name, data):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def mapped(cells):
        return jax.vmap(lambda one: pcs.shrink(one, METHODS[name]))(cells)

    for shift in (0, 1):
        result = mapped(pcs.Cells(*(np.float32(x) for x in (data[0] + shift, *data[1:]))))
        expected = run(name, *data)
        chex.assert_shape([result.estimate, result.status], [(BATCH, J), (BATCH,)])
        chex.assert_type([result.estimate, expected.estimate], [jnp.float32, jnp.float64])
        assert not result.status.any()
        assert_allclose(result.estimate - shift, expected.estimate, atol=5e-4)


def test_a_second_call_compiles_nothing(name, data, caplog):
    run(name, *data)
    with jax.log_compiles():
        run(name, data[0] * 2, *data[1:])
    assert "Compiling" not in caplog.text


def test_gradients_match_finite_differences(name, data, rng):
    direction, weights = (
        tuple(x * rng.normal(size=x.shape) for x in data),
        rng.normal(size=(BATCH, J)),
    )
    ahead, behind = (
        run(name, *(x + step * d for x, d in zip(data, direction, strict=True))).estimate
        for step in (1e-5, -1e-5)
    )
    numeric = (ahead - behind) / 2e-5
    forward = jax.jit(lambda *pair: jax.jvp(lambda *x: run(name, *x).estimate, *pair)[1])
    assert_allclose(forward(data, direction), numeric, atol=2e-6)
    reverse = sum(
        (g * d).sum(1) for g, d in zip(pullback(name)(data, weights), direction, strict=True)
    )
    assert_allclose(reverse, (numeric * weights).sum(1), atol=5e-6)


@pytest.mark.parametrize("scale", [1e-9, -3.0, 1e9])
def test_equivariance(name, data, rng, scale):
    order = rng.permutation(J)
    mean, variance, count = (x[:, order] for x in data)
    cells = pcs.Cells(scale * (mean + 100), scale**2 * variance, count)
    moved = pcs.shrink(cells, for_cells(name, order))
    assert not moved.status.any()
    assert_allclose(moved.estimate / scale - 100, run(name, *data).estimate[:, order], atol=1e-8)


@pytest.mark.parametrize("filler", [(np.nan, np.nan, 0), (1e300, -1, 0), (np.nan, np.inf, 3)])
def test_padding_changes_nothing(name, data, filler):
    method = for_cells(name, np.arange(1, J))
    expected = pcs.shrink(pcs.Cells(*(x[:, 1:] for x in data)), method)
    for x, value in zip(data, filler, strict=True):
        x[:, 0] = value
    result = run(name, *data)
    assert not result.status.any()
    assert_allclose(result.estimate[:, 1:], expected.estimate, atol=1e-8)
    if name in ("multilevel", "eb_trend"):
        # An empty cell takes more than a common mean: see test_multilevel.py.
        assert np.isfinite(result.estimate).all()
        return
    tau2 = 0 if result.tau2 is None else result.tau2[:, None]
    weight = 1 / (data[1] / np.maximum(data[2], 1) + tau2)[:, 1:]
    fit = np.average(data[0][:, 1:], 1, weight) * (np.nan if name == "ols" else 1)
    assert_allclose(result.estimate[:, 0], fit, atol=1e-10)


def test_weights_give_the_estimates(name, data):
    data[2][0, 1] = data[1][1, 2] = 0
    omega = pcs.weights(pcs.Cells(*data), METHODS[name])
    assert_allclose((omega @ data[0][..., None])[..., 0], run(name, *data).estimate, atol=1e-8)
    assert_allclose(omega[1:].sum(-1), 1, atol=1e-10)


def test_thin_cells_have_answers_and_finite_gradients(name, data):
    mean, variance, count = data
    mean[0], variance[0], count[0] = [1, 2, 3, 4, 5], [0, 0, 1, 1, 1], 1
    variance[1] = 0
    mean[2] = 7
    mean[3, 1:], count[3, 1:] = np.nan, 0
    variance[4, 0] = 0
    mean[5], variance[5, 1:] = 0.1, 0
    result = run(name, *data)
    assert not result.status.any()
    assert np.isfinite(result.estimate[count > 0]).all()
    assert_array_equal(result.estimate[variance == 0], mean[variance == 0])
    assert_allclose(result.estimate[2], 7)
    assert_allclose(result.estimate[3, 0], mean[3, 0])
    chex.assert_tree_all_finite(pullback(name)(data, np.ones((BATCH, J))))


def test_a_bad_problem_leaves_the_rest_untouched(name, data, rng):
    weights = rng.normal(size=(BATCH, J))
    clean, clean_gradient = run(name, *data), pullback(name)(data, weights)
    mean, variance, count = spoiled = tuple(x.copy() for x in data)
    mean[0, 1], variance[1, 0], count[2, 2], count[3] = np.inf, -1, -2, 0
    result, gradient = run(name, *spoiled), pullback(name)(spoiled, weights)
    assert result.status.tolist() == [pcs.Status.INVALID_CELL] * 3 + [pcs.Status.NO_DATA, 0, 0]
    assert np.isnan(result.estimate[:4]).all()
    assert_allclose(result.estimate[4:], clean.estimate[4:], atol=1e-12)
    chex.assert_tree_all_finite(gradient)
    assert_allclose(np.array(gradient)[:, 4:], np.array(clean_gradient)[:, 4:], atol=1e-10)


def test_lowers_for_cuda_without_callbacks(name):
    shapes = [jax.ShapeDtypeStruct((10**6, J), jnp.float32)] * 3
    assert "return" in lower_for_cuda(lambda *data: run(name, *data).estimate, *shapes)


def test_options_are_honoured_or_refused(name, data, rng):
    method, cells = METHODS[name], pcs.Cells(*data)
    assert isinstance(method, eqx.Module)
    if method.accepts_target:
        ones = pcs.shrink(cells, method, target=np.ones((J, 1)))
        assert_allclose(ones.estimate, run(name, *data).estimate, atol=1e-8)
    else:
        with pytest.raises(ValueError, match="target"):
            pcs.shrink(cells, method, target=np.ones((J, 1)))
    diagonal = pcs.Cells.from_covariance(data[0], (data[1] / data[2])[..., None] * np.eye(J))
    if method.accepts_covariance:
        assert_allclose(
            pcs.shrink(diagonal, method).estimate, run(name, *data).estimate, atol=1e-10
        )
    else:
        with pytest.raises(ValueError, match="covariance"):
            pcs.shrink(diagonal, method)
