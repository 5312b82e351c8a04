"""Gradients in float32, where one problem's standard errors span the whole documented range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax._arrays.platform import cpu_route

J, PROBLEMS = 6, 600
SMOOTH = {
    "pcs": pcs.PCS(),
    "james_stein": pcs.JamesStein(),
    "eb": pcs.EmpiricalBayes(),
    "given": pcs.EmpiricalBayes(tau2=1.0),
    "sure": pcs.SURE(),
    "eb_trend": pcs.TrendEmpiricalBayes(),
    "grr": pcs.GeneralizedRidge(),
    "ridge": pcs.Ridge(),
    "kernel": pcs.Kernel(),
    "multilevel": pcs.Multilevel(np.arange(J)[:, None] // 2),
}


def differentiate(method):
    """The status, and the gradient of a weighted sum of the estimates in the means and log se."""

    def run(mean, se, weights):
        def loss(mean, se):
            result = pcs.shrink(pcs.Cells.from_estimates(mean, se), method)
            return (jnp.nan_to_num(result.estimate) * weights).sum(), result.status

        (of_mean, of_se), status = jax.grad(loss, (0, 1), has_aux=True)(mean, se)
        return status, of_mean, of_se * se

    return jax.jit(run)


def spread_problems(rng):
    """A third each: any standard errors; one nearly exact cell; one nearly empty cell."""
    se = 10 ** rng.uniform(-8, 8, (PROBLEMS, J))
    for first, odd in ((1, -1), (2, 1)):
        se[first::3] = rng.uniform(0.5, 2, (PROBLEMS // 3, J))
        se[first::3, 0] = 10 ** (odd * rng.uniform(2, 8, PROBLEMS // 3))
    tau = np.median(se, 1, keepdims=True) * rng.choice([0, 1, 3], (PROBLEMS, 1))
    return [
        np.float32(x) for x in (rng.normal(0, np.hypot(se, tau)), se, rng.normal(size=se.shape))
    ]


@pytest.fixture(params=["kernels", pytest.param("jax", marks=pytest.mark.slow)])
def route(request):
    with cpu_route(request.param):
        yield


@pytest.mark.parametrize(
    "name", [x if x == "eb" else pytest.param(x, marks=pytest.mark.slow) for x in SMOOTH]
)
def test_gradients_are_finite_and_agree_with_float64_where_well_conditioned(name, route, rng):
    run, narrow = differentiate(SMOOTH[name]), spread_problems(rng)
    status, *found = jax.device_get(run(*narrow))
    solved = status == 0
    assert solved.mean() > 0.9
    assert np.isfinite(np.array(found)[:, solved]).all()

    mean, se, weights = (np.float64(x) for x in narrow)
    scale = np.abs(mean).max(1, keepdims=True)

    def in_one_row(of_mean, of_se):
        return np.hstack([of_mean, of_se / scale])

    # Well conditioned: moving the inputs by float32's rounding hardly moves float64's gradient.
    expected = in_one_row(*run(mean, se, weights)[1:])
    size = 1 + np.abs(expected).max(1)
    for _ in range(4):
        nudge = 1e-6 * rng.normal(size=(2, *mean.shape))
        moved = in_one_row(*run(mean + scale * nudge[0], se * (1 + nudge[1]), weights)[1:])
        solved &= np.abs(moved - expected).max(1) < 1e-3 * size
    assert solved.mean() > 0.3
    error = np.abs(in_one_row(*found) - expected).max(1) / size
    assert error[solved].max() < 0.02, np.flatnonzero(solved & (error >= 0.02))


@pytest.mark.parametrize("name", ["eb", "sure"])
def test_one_nearly_exact_cell(name):
    def gradient(dtype):
        mean, se = np.array([[0, 4, 2, 8], [1e-7, 1, 1, 1]], dtype)
        return jax.grad(lambda x: pcs.shrink(pcs.Cells.from_estimates(x, se), name).estimate[1])(
            mean
        )

    assert_allclose(gradient(np.float32), gradient(np.float64), atol=1e-5)
    if name == "eb":
        assert_allclose(gradient(np.float32), [0.011, 0.940, 0.016, 0.033], atol=1e-3)


@pytest.mark.parametrize("case", ["tiny weights", "saturated sigmoids"])
def test_a_nearly_exact_cell_from_rows(case, rng):
    x, weights = rng.normal(size=12) + np.arange(12) // 3, np.ones(12)
    if case == "tiny weights":
        weights[:2] = 1e-7
    else:
        x[:3] = -19, -20, -21

    @jax.jit
    @jax.grad
    def gradient(x, weights):
        cells = pcs.summarize(jax.nn.sigmoid(x), np.arange(12) // 3, 4, weights=weights)
        return (pcs.shrink(cells, "eb").estimate ** 2).sum()

    assert_allclose(gradient(np.float32(x), np.float32(weights)), gradient(x, weights), atol=1e-5)
