import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import ordinary
from scipy import stats

import pcs_jax as pcs
from pcs_jax._inference.robust import critical_value, tabulated_critical_value


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_papers_methods_get_the_t_interval(rng, level):
    mean, variance, _ = ordinary(rng, 8)
    count = np.array([2, 3, 4.5, 10, 31, 500, 10**6, 1])
    found = pcs.intervals(pcs.Cells(mean, variance, count), "kernel", level=level)
    expected = stats.t.interval(
        level, np.where(count > 1, count - 1, np.inf), mean, (variance / count) ** 0.5
    )
    assert found.coverage == "each cell"
    assert_allclose([found.lower, found.upper], expected, rtol=1e-7)


def test_thin_cells_use_the_pooled_degrees_of_freedom():
    found = pcs.intervals(pcs.summarize([10.0, 20, 30, 40], [0, 1, 2, 1], 4))
    assert_allclose(
        found.upper, [10, 30, 30, np.nan] + stats.t.isf(0.025, 1) * np.sqrt([200, 100, 200, 1])
    )


@pytest.mark.parametrize(
    ("arguments", "published"),
    [
        ((0, np.inf, 0.05), 1.959964),
        ((4, np.inf, 0.05), 7.216351),
        ((4, 3, 0.05), 4.619513),
        ((25, 3, 0.05), 11.883584),
        ((1, 3, 0.20), 1.849468),
        ((7.84, 8, 0.10), 7.077975),
    ],
)
def test_critical_values_match_ebci(arguments, published):
    assert_allclose(critical_value(*arguments), published, atol=5e-7)


def test_the_table_of_critical_values(rng):
    m2, kappa = 10 ** rng.uniform(-3, 6, 2000), 1 + 10 ** rng.uniform(-3, 4, 2000)
    found = tabulated_critical_value(jnp.array(m2), jnp.array(kappa), 0.95)
    assert_allclose(found, critical_value(m2, kappa, 0.05), rtol=3e-3)


TRUE_MEANS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy-tailed": lambda rng, shape: rng.standard_t(3, shape) / 3**0.5,
    "two-point": lambda rng, shape: rng.choice([-1, 1], shape),
    "two-point, rare": lambda rng, shape: (rng.random(shape) < 0.06) / (0.06 * 0.94) ** 0.5,
}


@pytest.mark.parametrize("law", TRUE_MEANS)
@pytest.mark.parametrize("tau2", [0, 0.1, 1, 4])
@pytest.mark.parametrize("unequal", [False, True])
def test_robust_intervals_cover_on_average(rng, law, tau2, unequal):
    truth = tau2**0.5 * TRUE_MEANS[law](rng, (1000, 200))
    se = rng.uniform(0.5, 1.5, truth.shape) if unequal else np.ones(truth.shape)
    found = pcs.intervals(pcs.Cells.from_estimates(rng.normal(truth, se), se), "eb")
    assert found.coverage == "average"
    assert ((found.lower <= truth) & (truth <= found.upper)).mean() >= 0.94
    assert (found.upper > found.lower).all()
    if (law, tau2, unequal) == ("normal", 1, False):
        assert (found.upper - found.lower).mean() <= 0.8 * 2 * 1.96


@pytest.mark.slow
def test_robust_intervals_with_thin_cells_and_gradients():
    def width(estimate, se):
        found = pcs.intervals(pcs.Cells.from_estimates(estimate, se), "eb")
        return (found.upper - found.lower)[:-1]

    estimate, se = np.array([1.0, 2, 1.5, 1.2, 0]), np.array([0, 1, 1, 1, np.inf])
    assert width(estimate, se)[0] == 0 and (width(estimate, se)[1:] > 0).all()
    gradient = jax.jit(jax.grad(lambda *x: width(*x).sum(), (0, 1)))(estimate, se)
    assert np.isfinite(gradient).all()
    with pytest.raises(ValueError, match="level"):
        pcs.intervals(pcs.Cells(estimate, 1, 5), level=95)


def test_a_cell_that_stands_apart_keeps_its_raw_interval(rng):
    truth = np.append(rng.normal(0, 0.5, 199), 12)
    cells = pcs.Cells.from_estimates(rng.normal(truth), 1)
    found, raw = pcs.intervals(cells, "eb"), pcs.intervals(cells, "ols")
    assert pcs.shrink(cells, "eb").estimate[-1] < 8
    assert found.lower[-1] <= raw.lower[-1] and raw.upper[-1] <= found.upper[-1]
    assert np.median(found.upper - found.lower) < np.median(raw.upper - raw.lower)


def test_a_high_rate_has_its_own_noise():
    cells = pcs.Cells.from_counts([*[20, 30] * 20, 400], exposure=5)
    found = pcs.intervals(cells, "eb")
    assert_allclose((found.upper - found.lower)[-1] / 2, 1.96 * np.sqrt(400) / 5, rtol=0.1)


def test_the_highest_of_skewed_means_are_covered(rng):
    truth = 0.8 * np.exp(rng.normal(size=(100, 200)))
    cells = pcs.Cells.from_estimates(rng.normal(truth), 1)
    found, estimate = pcs.intervals(cells, "eb"), pcs.shrink(cells, "eb").estimate
    top = estimate >= np.quantile(estimate, 0.9, axis=1, keepdims=True)
    assert ((found.lower <= truth) & (truth <= found.upper))[top].mean() > 0.9
