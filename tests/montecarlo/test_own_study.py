"""Studies of the user's own: Design.from_function, targets, contrasts and coverage."""

import contextlib
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from own_studies import CONTRAST, MEAN, SE, normal_means
from scipy import stats

import pcs_jax as pcs
from pcs_jax.__main__ import main
from pcs_jax._montecarlo.running import schedule
from pcs_jax._montecarlo.running.step import make_step
from pcs_jax._montecarlo.simulate import make_study

ASKED = {"contrast": CONTRAST, "level": 0.9}


def within_error(result, measure, method, exact):
    found, error = getattr(result, measure)[method], getattr(result, f"{measure}_se")[method]
    assert (abs(found - exact) < 4 * error).all(), (measure, found, exact, error)


def by_hand(draw, method, replications, seed=0, target=None, level=None):
    """The errors and intervals, one call of each public function on the documented keys."""

    def one(replication):
        cells, truth = draw(jax.random.fold_in(jax.random.key(seed), replication))
        error = pcs.shrink(cells, method, target=target).estimate - truth.mean
        if level is None:
            return error, truth
        bounds = pcs.intervals(cells, method, target=target, level=level)
        return error, truth, bounds.lower - truth.mean, bounds.upper - truth.mean

    return jax.tree.map(np.array, jax.jit(jax.vmap(one))(jnp.arange(replications)))


@pytest.fixture(scope="module")
def known():
    return pcs.simulate(normal_means(), ["pcs"], 100_000, **ASKED)


def test_normal_means_match_the_theory(known):
    within_error(known, "risk", "pcs", pcs.asymptotic_risk(MEAN, 1 / SE**2))
    within_error(known, "risk", "ols", len(MEAN))
    within_error(known, "contrast_risk", "ols", CONTRAST**2 @ SE**2)
    within_error(known, "coverage", "pcs", 0.9)
    assert_allclose(known.interval_length["pcs"], 2 * stats.norm.ppf(0.95) * SE, rtol=1e-6)
    # The squared error of a normal contrast is a multiple of χ² with one degree of freedom.
    exact_se = CONTRAST**2 @ SE**2 * np.sqrt(2 / 100_000)
    assert_allclose(known.contrast_risk_se["ols"], exact_se, rtol=0.03)
    assert_allclose(known.coverage_se["ols"], np.sqrt(0.09 / 100_000), rtol=0.03)


def test_tidy_the_plot_and_the_summary_have_the_new_measures(known):
    overall = pd.DataFrame(known.tidy()).set_index("method")
    assert overall.contrast_risk["pcs"] == known.contrast_risk["pcs"]
    assert_allclose(overall.coverage["pcs"], known.coverage["pcs"].mean())
    assert_allclose(overall.coverage_se["pcs"], np.sqrt(0.09 / 5 / 100_000), rtol=0.03)
    cells = pd.DataFrame(known.tidy(cells=True)).set_index(["method", "cell"])
    assert cells.interval_length["pcs", 3] == known.interval_length["pcs"][3]
    assert "90% intervals" in repr(known) and "contrast" in repr(known)

    labels = [axes.get_ylabel() for axes in known.plot().axes]
    assert len(labels) == 4 and labels[2] == "average coverage"
    (axes,) = known.plot(measure="coverage").axes
    assert_allclose([line.get_ydata()[0] for line in axes.lines], [0.9, *overall.coverage])
    with pytest.raises(ValueError, match="Did you mean 'coverage'"):
        known.plot(measure="cover")


def test_a_changed_parameter_is_used_without_compiling_again(known, caplog):
    mean = MEAN.copy()
    design = normal_means(mean)
    first = pcs.simulate(design, ["pcs"], 20_000, **ASKED)
    mean[:] = 0
    with jax.log_compiles():
        second = pcs.simulate(design, ["pcs"], 20_000, **ASKED)
    assert "_step" not in caplog.text
    within_error(first, "risk", "pcs", pcs.asymptotic_risk(MEAN, 1 / SE**2))
    within_error(second, "risk", "pcs", pcs.asymptotic_risk(mean, 1 / SE**2))


def drawn_means(key):
    """A grid of two spreads of means that are drawn anew, with cells that may be empty."""
    means, noise, sizes = jax.random.split(key, 3)
    mean = np.array([[0.3], [1.5]]) * jax.random.normal(means, (1, 6))
    count = jax.random.randint(sizes, (1, 6), 0, 12)
    se = jax.lax.rsqrt(jnp.maximum(count, 1).astype(mean.dtype))
    return pcs.Cells(mean + se * jax.random.normal(noise, (1, 6)), 1, count), pcs.Cells(mean, 1, 5)


@pytest.mark.slow
def test_every_measure_equals_a_study_written_by_hand():
    method = "eb"
    target, contrast = np.c_[np.ones(6), np.arange(6)], np.array([1, 0, 0, -2, 0, 1])
    design = pcs.Design.from_function(drawn_means)
    result = pcs.simulate(
        design, method, 501, seed=5, chunk_size=37, target=target, contrast=contrast, level=0.95
    )
    error, _, lower, upper = by_hand(drawn_means, method, 501, 5, target, 0.95)
    empty = np.isnan(lower)
    error = np.where(empty, np.nan, error)
    covered = np.where(empty, np.nan, (lower <= 0) & (upper >= 0))
    values = {
        "risk": 5 * np.nansum(error**2, -1),
        "bias": error,
        "contrast_risk": (error[..., contrast != 0] @ contrast[contrast != 0]) ** 2,
        "coverage": covered,
        "interval_length": upper - lower,
    }
    for name, value in values.items():
        assert_allclose(getattr(result, name)[method], np.nanmean(value, 0), rtol=1e-6)
        se = stats.sem(value, nan_policy="omit")
        assert_allclose(getattr(result, f"{name}_se")[method], se, rtol=1e-6)
    assert_allclose(result.tidy()["coverage_se"][2:], stats.sem(np.nanmean(covered, -1)), rtol=1e-6)
    assert result.with_empty_cells == empty[:, 0].any(-1).sum() > 0
    assert len(result.plot([0.3, 1.5]).axes) == 4


@pytest.mark.slow
def test_a_true_covariance_weights_the_loss_and_bad_true_values_are_counted():
    covariance = 0.6 ** abs(np.subtract.outer(range(4), range(4))) * np.outer(SE[:4], SE[:4])
    factor = np.linalg.cholesky(covariance)

    def draw(key):
        noise = jax.random.normal(key, (4,))
        mean = jnp.where(noise[0] > 2, jnp.nan, MEAN[:4])
        sample = pcs.Cells.from_covariance(MEAN[:4] + factor @ noise, covariance)
        return sample, pcs.Cells.from_covariance(mean, covariance)

    result = pcs.simulate(pcs.Design.from_function(draw), ["pcs"], 400)
    error = by_hand(draw, "pcs", 400)[0]
    loss = np.einsum("ri,ij,rj->r", error, np.linalg.inv(covariance), error)
    assert_allclose(result.risk["pcs"], np.nanmean(loss))
    assert result.failed["pcs"] == result.dropped["pcs"] == np.isnan(loss).sum() > 0
    assert result.coverage is None and "coverage" not in result.tidy()


@pytest.mark.slow
def test_methods_for_counts_sizes_and_levels():
    trials = np.array([10, 20, 40, 15, 30, 25.0])

    def draw(key):
        rates, events = jax.random.split(key)
        rate = jax.random.uniform(rates, (6,), minval=0.1, maxval=0.5)
        hits = jax.random.uniform(events, (40, 6)) < rate
        events = (hits & (np.arange(40)[:, None] < trials)).sum(0)
        truth = pcs.Cells(rate, rate * (1 - rate), trials)
        return pcs.Cells.from_counts(events, trials=trials), truth

    halves = pcs.Multilevel(np.repeat([[0], [1]], 3, 0))
    methods = ["oracle_pcs", "beta_binomial", "gamma_poisson", "eb_trend", halves]
    result = pcs.simulate(pcs.Design.from_function(draw), methods, 512, chunk_size=64, level=0.95)
    for name in ("oracle_pcs", "beta_binomial", "gamma_poisson", "eb_trend", "multilevel"):
        assert result.dropped[name] == 0 and 0.3 < result.relative_risk[name] < 1.2, name
        assert result.coverage[name].mean() > 0.9, name
    assert (result.interval_length["beta_binomial"] < result.interval_length["ols"]).any()
    assert_allclose(result.coverage["oracle_pcs"], result.coverage["ols"])


@pytest.mark.slow
def test_the_papers_design_takes_the_same_options():
    count, contrast = np.array([4, 6, 10]), np.array([1, -2, 1])
    design = pcs.Design(
        [[0, 1, 2], [0, 3, 0]],
        2,
        20,
        probability=count / 20,
        pooled=[True, False],
        fixed_counts=True,
    )
    line = np.c_[np.ones(3), np.arange(3)]
    target = np.stack([line, np.c_[np.ones(3), [0, 1, 0]]])
    result = pcs.simulate(
        design, {"fit": pcs.PCS(1e12)}, 40_000, target=target, contrast=contrast, level=0.9
    )
    within_error(result, "contrast_risk", "ols", contrast**2 @ (2 / count))
    within_error(result, "coverage", "ols", 0.9)
    within_error(result, "bias", "fit", 0)
    # The fit of a line has no curvature, and under a pooled variance it has two exact parameters.
    assert result.contrast_risk["fit"][0] < 1e-12
    assert abs(result.risk["fit"][0] - 2) < 4 * result.risk_se["fit"][0]


@contextlib.contextmanager
def in_a_mesh_with_strict_settings():
    with (
        jax.set_mesh(jax.make_mesh((1,), ("x",))),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        yield


def test_a_set_mesh_and_strict_settings_change_nothing(known, tmp_path):
    with in_a_mesh_with_strict_settings():
        design = normal_means(jnp.array(MEAN), jnp.array(SE))
        method = pcs.PCS(jnp.ones(()))
        result = pcs.simulate(design, method, 100_000, checkpoint=tmp_path / "c", **ASKED)
    pd.testing.assert_frame_equal(pd.DataFrame(result.tidy()), pd.DataFrame(known.tidy()))


@pytest.mark.slow
def test_the_papers_design_runs_in_a_mesh_under_strict_settings():
    design = pcs.Design(
        np.float32([[0, 0, 1]] * 2), 1, 300, errors=pcs.StudentT(5), pooled=[True, False]
    )
    with in_a_mesh_with_strict_settings():
        result = pcs.simulate(design, ["oracle_pcs"], 2000, chunk_size=500)
    within_error(result, "risk", "ols", 3.02)


@pytest.mark.slow
def test_a_draw_that_calls_lapack_runs_one_chunk_at_a_time():
    """Two of jaxlib's batched calls at once can hang for ever."""

    def draw(key):
        factor = jnp.linalg.cholesky(jnp.cov(jax.random.normal(key, (3, 20))))
        return pcs.Cells(factor[-1], 1, 1), cells(3)

    step = make_step(make_study(pcs.Design.from_function(draw), []), jax.devices(), 10**6)
    assert schedule._threads(step) == 1 and step.calls_lapack


def cells(*shape):
    return pcs.Cells(np.zeros(shape), 1, 1)


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (3, {}, "draw must be a function"),
        (lambda key: cells(3), {}, r"two Cells.*got \(Cells\)"),
        (lambda key: (cells(3), jnp.zeros(3)), {}, r"got \(Cells, array\)"),
        (lambda key: (cells(3), cells(4)), {}, r"shape \(3,\) and the true values \(4,\)"),
        (lambda key: (cells(3), cells(1)), {}, "one shape"),
        (lambda key: (cells(2, 3), cells(4, 3)), {}, "one shape"),
        (lambda key: (cells(3), cells(2, 3)), {}, "one shape"),
        (lambda key: (cells(3), cells(3)), {"contrast": [1, -1]}, r"contrast must have shape \(3,"),
        (lambda key: (cells(3), cells(3)), {"contrast": [0, 0, 0]}, "zero in every cell"),
        (lambda key: (cells(3), cells(3)), {"contrast": [0, np.nan, 1]}, "contrast must be finite"),
        (lambda key: (cells(3), cells(3)), {"level": 95}, "level must be"),
        (lambda key: (cells(3), cells(3)), {"target": np.ones(3)}, "target must have shape"),
        (lambda key: (cells(3), cells(3)), {"target": np.ones((2, 3, 1))}, "design's grid"),
        (
            lambda key: (cells(3), cells(3)),
            {"target": np.ones((3, 1)), "methods": "ridge"},
            "ridge cannot use a target",
        ),
        (
            lambda key: (pcs.Cells.from_covariance(np.zeros(3), np.eye(3)), cells(3)),
            {"methods": "ridge"},
            "ridge cannot use a covariance",
        ),
    ],
)
def test_bad_input_raises_before_the_study_starts(draw, options, message, tmp_path):
    options = {"methods": "pcs", "replications": 9, "checkpoint": tmp_path / "c", **options}
    with pytest.raises((TypeError, ValueError), match=message):
        pcs.simulate(pcs.Design.from_function(draw), **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_command_takes_the_questions_from_options_or_either_file_version(
    tmp_path, monkeypatch, capfd
):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pcs-jax", "simulate", "--format", "json", *arguments])
        with pytest.raises(SystemExit, match=r"^0$"):
            main()
        return pd.DataFrame(json.loads(capfd.readouterr().out))

    first, second = tmp_path / "1.toml", tmp_path / "2.toml"
    shared = "mean = [0, 1, 2]\nn = 30\nfixed_counts = true\nreplications = 4000\n"
    first.write_text(f"version = 1\n{shared}")
    asked = "contrast = [1, -2, 1]\nlevel = 0.9\ntarget = [[1, 0], [1, 1], [1, 2]]"
    second.write_text(f"version = 2\n{shared}{asked}")
    options = "--contrast 1,-2,1 --level 0.9 --target 1,1,1 --target 0,1,2"
    found = run(str(second))
    pd.testing.assert_frame_equal(found, run(str(first), *options.split()))
    assert abs(found.contrast_risk[0] - 0.6) < 4 * found.contrast_risk_se[0]
    assert abs(found.coverage[0] - 0.9) < 4 * found.coverage_se[0]
    assert found.contrast_risk[1] < 0.6 * found.contrast_risk[0]
