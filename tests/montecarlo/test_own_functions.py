"""Plain functions as methods, statistics, kept estimates and named grids."""

import doctest
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from own_studies import MEAN, SE, STATISTICS, normal_means, soft_threshold
from scipy import integrate, stats

import pcs_jax as pcs
from pcs_jax._montecarlo.running.step import make_step
from pcs_jax._montecarlo.simulate import make_study

GRID = {"noise": ["low", "<b>$high$"], "delta": np.array([0, 0.1 * 3, 0.9])}
SD, ROWS, REPLICATIONS = np.array([[1.0], [2]]), 10, 40_000


def numpy_soft(x, se):
    return np.sign(x) * np.maximum(abs(x) - se, 0)


@pytest.fixture(scope="module")
def result():
    mean = np.outer(GRID["delta"], [0, 1, 0, 0])
    design = pcs.Design(mean, SD[..., None] ** 2, 4 * ROWS, fixed_counts=True)
    statistics = STATISTICS | {"below": lambda r: r.estimate[:2, None] < np.array([-0.2, 0, 0.2])}
    options = {"statistics": statistics, "keep": 5000, "grid": GRID, "level": 0.95}
    return pcs.simulate(design, ["pcs", soft_threshold()], REPLICATIONS, **options)


def test_a_t_tests_size_and_power_match_the_noncentral_t(result):
    law = stats.nct(ROWS - 1, GRID["delta"] * ROWS**0.5 / SD)
    critical = stats.t.ppf(0.975, ROWS - 1)
    power = law.sf(critical) + law.cdf(-critical)
    exact_se = np.sqrt(power * (1 - power) / REPLICATIONS)
    for method in ("ols", "soft"):
        assert (abs(result.statistics["rejects"][method] - power) < 4 * exact_se).all()
        assert_allclose(result.statistics_se["rejects"][method], exact_se, rtol=0.05)


def test_a_statistic_keeps_its_shape(result):
    mean = np.outer(GRID["delta"], [0, 1])[..., None]
    exact = stats.norm.cdf([-0.2, 0, 0.2], mean, SD[..., None, None] / ROWS**0.5)
    assert result.statistics["below"]["ols"].shape == (2, 3, 2, 3)
    assert_allclose(result.statistics["below"]["ols"], exact, atol=4 * 0.5 / REPLICATIONS**0.5)


def test_the_root_mean_squared_error_and_its_standard_error(result):
    # The square of a normal error has a relative standard deviation of √2, and its root half that.
    exact = np.broadcast_to(SD[..., None] / ROWS**0.5, (2, 3, 4))
    se = exact / np.sqrt(2 * REPLICATIONS)
    assert (abs(result.rmse["ols"] - exact) < 4 * se).all()
    assert_allclose(result.rmse_se["ols"], se, rtol=0.05)
    overall = pd.DataFrame(result.tidy()).query("method == 'ols'")
    assert_allclose(overall.rmse, np.sqrt((result.rmse["ols"] ** 2).mean(-1)).ravel())
    assert_allclose(overall.rmse_se, se[..., 0].ravel() / 2, rtol=0.05)


def test_a_plain_functions_risk_matches_quadrature_and_its_kept_draws_are_the_studys():
    design = normal_means()
    found = pcs.simulate(design, soft_threshold(), 100_000, seed=3, keep=5000)

    def risk(mean, se):
        def loss(z):
            return stats.norm.pdf(z) * (numpy_soft(mean + se * z, se) - mean) ** 2 / se**2

        return integrate.quad(loss, -9, 9, points=[-1 - mean / se, 1 - mean / se])[0]

    assert abs(found.risk["soft"] - sum(map(risk, MEAN, SE))) < 4 * found.risk_se["soft"]
    assert found.estimates["soft"].shape == (5000, 5)
    for replication in (0, 4095, 4096, 4999):
        cells, _ = design.draw(jax.random.fold_in(jax.random.key(3), replication))
        assert_allclose(
            found.estimates["soft"][replication], numpy_soft(cells.mean, SE), atol=1e-12
        )


def test_tidy_has_the_grid_and_the_statistics(result):
    table = pd.DataFrame(result.tidy())
    assert list(table.columns[:4]) == ["method", "design", "noise", "delta"]
    row = table.set_index(["method", "noise", "delta"]).loc["pcs", "low", 0.9]
    assert row["rejects"] == result.statistics["rejects"]["pcs"][0, 2]
    assert row["below[1, 2]_se"] == result.statistics_se["below"]["pcs"][0, 2, 1, 2]
    assert row["absolute[1]_not_finite"] == 0
    cells = pd.DataFrame(result.tidy(cells=True)).set_index(["method", "noise", "delta", "cell"])
    assert cells.absolute["soft", "low", 0.9, 1] == result.statistics["absolute"]["soft"][0, 2, 1]
    assert "rejects" not in cells


def test_a_study_prints_as_a_table_by_design_and_method(result):
    lines = [line.split() for line in repr(result).splitlines()]
    assert lines[2][:5] == ["noise", "delta", "method", "relative_risk", "rmse"]
    row = next(line for line in lines if line[:3] == ["low", "0.3", "pcs"])
    assert float(row[3]) == pytest.approx(result.relative_risk["pcs"][0, 1], abs=1e-4)
    assert float(row[4][1:-1]) == pytest.approx(result.relative_risk_se["pcs"][0, 1], abs=1e-4)
    assert "The 6 entries of below are in tidy()" in repr(result)
    page = result._repr_html_()
    assert page.count("<tr>") == 1 + 2 * 3 * 3 and row[3] in page and "<b>" not in page
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_plots_show_any_measure_on_the_named_grid(result):
    def curve(axes, name):
        return next(line for line in axes.lines if line.get_label() == name).get_xydata().T

    low, high = result.plot(measure="rejects").axes
    assert (low.get_title(), low.get_xlabel()) == ("noise = low", "delta")
    assert_array_equal(curve(high, "pcs"), [GRID["delta"], result.statistics["rejects"]["pcs"][1]])
    (axes,) = result.plot(measure="bias", cell=1, at={"noise": "low"}).axes
    assert_array_equal(curve(axes, "soft")[1], result.bias["soft"][0, :, 1])
    (axes,) = result.plot(measure="absolute", at={"noise": "low", "delta": 0.3}).axes
    assert_array_equal(curve(axes, "pcs")[1], result.statistics["absolute"]["pcs"][0, 1])
    (axes,) = result.plot(measure="rmse", cell=0, at={"delta": 0.9}).axes
    assert axes.get_xlabel() == "noise" and axes.get_title() == "delta = 0.9"
    for options, message in [
        ({"at": {"delta": 0.5}}, "unknown delta '0.5'"),
        ({"at": {"delt": 0}}, "Did you mean 'delta'"),
        ({"measure": "bias", "cell": 4}, "below 4"),
        ({"cell": 0}, "cell needs a measure"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.plot(**options)


def test_histograms_show_the_kept_sampling_distributions(result):
    figure = result.plot(measure="estimates", cell=1, at={"delta": [0, 0.9]})
    assert figure.axes[3].get_title().endswith("delta = 0.9, cell 1") and len(figure.axes) == 4
    density, edges, _ = figure.axes[3].patches[0].get_data()
    exact = stats.norm.cdf(edges[1:], 0.9, 2 / ROWS**0.5)
    assert_allclose(np.cumsum(density * np.diff(edges)), exact, atol=0.03)


def test_values_that_are_not_finite_are_counted_and_reported():
    def fragile(cells):
        return jnp.where(cells.mean[0] > 1, jnp.inf, cells.mean)

    logs = {"log": lambda r: jnp.log(r.estimate[:2]), "one": lambda r: 1}
    with pytest.warns(RuntimeWarning, match="was not finite in up to") as caught:
        found = pcs.simulate(normal_means(), fragile, 3000, statistics=logs, keep=10**6)
    assert [str(x.message).split()[1] for x in caught] == ["'fragile'", "'log'"]
    raw = found.estimates["ols"][:, :2]
    assert found.dropped["fragile"] == found.failed["fragile"] == (raw[:, 0] > 1).sum() > 0
    for name, used in (("ols", raw), ("fragile", raw[raw[:, 0] <= 1])):
        values = np.log(np.where(used > 0, used, np.nan))
        assert_allclose(found.statistics["log"][name], np.nanmean(values, 0))
        assert_allclose(found.statistics_se["log"][name], stats.sem(values, nan_policy="omit"))
        assert_array_equal(found.not_finite["log"][name], (used <= 0).sum(0))
    assert "Statistic 'log' was not finite" in repr(found) and "fragile: " in repr(found)
    assert [axes.get_ylabel() for axes in found.plot().axes] == ["risk relative to OLS", "one"]


@pytest.mark.slow
def test_a_function_may_call_the_library_on_a_grid_with_empty_cells():
    def draw(key):
        rows, groups = jax.random.split(key)
        mean = np.float32([[[0, 0, 0]], [[0, 1, 2]]]) * np.float32([[1], [2]])
        group = jax.random.randint(groups, (8,), 0, 3)
        y = jnp.asarray(mean)[..., group] + jax.random.normal(rows, (8,), np.float32)
        return pcs.summarize(y, group, 3), pcs.Cells(mean, 1, 8 / 3)

    def wrapped(strength, cells):
        return pcs.shrink(cells, pcs.PCS(strength)).estimate

    methods = [pcs.PCS(2.0), functools.partial(wrapped, 2.0)]
    found = pcs.simulate(pcs.Design.from_function(draw), methods, 999, keep=30, chunk_size=100)
    assert found.with_empty_cells and found.estimates["wrapped"].shape == (30, 2, 2, 3)
    for name in ("risk", "bias", "dropped", "estimates"):
        assert_allclose(*(getattr(found, name)[x] for x in ("wrapped", "pcs")), atol=1e-5)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_replications():
    def result_bytes(replications):
        study = make_study(normal_means(), soft_threshold(), keep=100)
        step = make_step(study, jax.devices(), replications)
        return [x.nbytes for x in jax.tree.leaves(step.launch(0, 1))]

    assert result_bytes(10**4) == result_bytes(10**9)
    assert result_bytes(10**9)[-1] == 100 * 2 * 5 * 8


@pytest.mark.slow
def test_the_docstrings_example():
    (example,) = doctest.DocTestFinder().find(pcs.simulate, globs={})
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": {"f": lambda c: c.mean[:2]}}, r"'f' must return.*shape \(5,\); got \(2,\)"),
        ({"methods": {"f": lambda c: c.mean.sum()}}, r"got \(\)"),
        ({"methods": {"f": pcs.shrink}}, "got Shrinkage; return its .estimate"),
        ({"methods": {"f": lambda c: None}}, "must return one array, got NoneType"),
        ({"methods": {"f": lambda c: 1j * c.mean}}, "real numbers"),
        ({"methods": {"f": lambda c: np.sort(c.mean)}}, "in method 'f', which JAX must"),
        ({"methods": [lambda c: c.mean, lambda c: -c.mean]}, "share a name"),
        ({"methods": [pcs.PCS]}, "Method instance"),
        ({"statistics": [abs]}, "statistics must be a dict"),
        ({"statistics": {"g": 3}}, "'g' must be a function"),
        ({"statistics": {"g": lambda r: r.lower}}, "need a level"),
        ({"statistics": {"g": lambda r: r.estimate - r.truth}}, r"r\.truth\.mean"),
        ({"statistics": {"g": lambda r: {"a": 1}}}, "one array, got dict"),
        ({"statistics": {"g": lambda r: r.estimate[:0]}}, "empty array"),
        ({"statistics": {"risk": lambda r: 1}}, "already has a column called 'risk'"),
        ({"keep": -1}, "keep must be"),
        ({"grid": {"delta": [0, 1]}}, r"leading axes \(\).*delta of shape \(2,\)"),
        ({"grid": [0, 1]}, "grid must be a dict"),
    ],
)
def test_bad_functions_and_options_raise_before_the_study_starts(options, message, tmp_path):
    options = {"methods": "pcs", "replications": 9, "checkpoint": tmp_path / "c", **options}
    with pytest.raises((TypeError, ValueError), match=message):
        pcs.simulate(normal_means(), **options)
    assert not list(tmp_path.iterdir())
