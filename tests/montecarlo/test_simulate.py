import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax import paper
from pcs_jax._kernels.custom_call import kernels_available
from pcs_jax._montecarlo.running.questions import Answers, Questions
from pcs_jax._montecarlo.running.step import make_step
from pcs_jax._montecarlo.running.tally import Totals, tally
from pcs_jax._montecarlo.simulate import make_study

DESIGN = pcs.Design([0, 0, 0.1, 0.4], [1, 1, 2, 4], 100, probability=[0.4, 0.2, 0.2, 0.2])


@pytest.mark.optimized
@pytest.mark.slow
def test_figure_6_1_matches_the_reference(shared):
    expected = pd.read_csv(shared("reference/figure_6_1.csv"))
    delta = sorted(set(expected.delta))
    study = paper.figure_6_1(delta)
    with jax.enable_x64(False):
        result = pcs.simulate(study.design, study.methods, 10_000)
    for row in expected.itertuples():
        index = (
            int(row.errors != "homoskedastic"),
            "ABC".index(row.design),
            delta.index(row.delta),
        )
        error = np.hypot(row.mc_se, result.relative_risk_se[row.method][index])
        assert (
            abs(result.relative_risk[row.method][index] - row.relative_risk) <= 4 * error + 5e-5
        ), row
    assert not any(dropped.any() for dropped in result.dropped.values())


@pytest.mark.optimized
@pytest.mark.slow
def test_oracle_pcs_is_lowest_in_figure_2_1():
    study = paper.figure_2_1()
    result = pcs.simulate(study.design, study.methods, 5000)
    lowest = result.relative_risk["oracle_pcs"] - 3 * result.relative_risk_se["oracle_pcs"]
    assert all((lowest <= risk).all() for risk in result.relative_risk.values())
    figure = result.plot(study.delta, titles=study.titles)
    assert [axes.get_title() for axes in figure.axes] == study.titles


@pytest.mark.optimized
@pytest.mark.slow
def test_large_samples_reach_the_asymptotic_risk():
    delta, variance, n = np.outer([0, 1, 3], [0, 2, -3, 1]), np.array([1, 1, 1, 10]), 10**6
    result = pcs.simulate(pcs.Design(delta / n**0.5, variance, n), ["pcs"], 400_000)
    gap = result.relative_risk["pcs"] - pcs.asymptotic_risk(delta, 0.25 / variance) / 4
    assert (abs(gap) < 4 * result.relative_risk_se["pcs"]).all()


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds():
    results = [pcs.simulate(DESIGN, ["pcs"], 3000, seed=seed) for seed in range(100)]
    for name in ("relative_risk", "risk", "unweighted_risk", "bias", "variance"):
        values, errors = (
            np.array([getattr(r, key)["pcs"] for r in results]) for key in (name, f"{name}_se")
        )
        assert_allclose(values.std(0, ddof=1), errors.mean(0), rtol=0.25)


@pytest.mark.optimized
@pytest.mark.slow
def test_a_linear_method_has_its_known_bias_and_variance():
    mean, count = np.array([0, 1, 50.0]), np.array([5, 3, 2])
    design = pcs.Design(
        np.float32(mean), 2, 10, probability=count / 10, errors=pcs.StudentT(9), fixed_counts=True
    )
    result = pcs.simulate(design, {"heavy": pcs.Ridge(4.0)}, 200_000)
    omega = np.array(pcs.weights(pcs.Cells(mean, 2, count), pcs.Ridge(4.0)))
    bias, variance = omega @ mean - mean, omega**2 @ (2 / count)
    for name, exact in (
        ("bias", bias),
        ("variance", variance),
        ("risk", (bias**2 + variance) @ count / 2),
    ):
        assert (
            abs(getattr(result, name)["heavy"] - exact) < 4 * getattr(result, f"{name}_se")["heavy"]
        ).all()
    cells = pd.DataFrame(result.tidy(cells=True)).set_index(["method", "cell"])
    assert cells.bias["heavy", 2] == result.bias["heavy"][2]


@pytest.mark.slow
def test_the_chunk_size_changes_nothing():
    design = pcs.Design([[0, 0, 0.3], [0, 1, 2]], 1, 30, errors="lognormal", pooled=[True, False])
    usual, odd = (
        pd.DataFrame(pcs.simulate(design, "pcs", 10_007, chunk_size=size).tidy())
        for size in (None, 37)
    )
    pd.testing.assert_frame_equal(usual, odd, rtol=1e-10)
    assert usual.risk[0] != pcs.simulate(design, "pcs", 10_007, seed=2**32).risk["ols"][0]


@pytest.mark.slow
def test_thin_replications_are_counted():
    result = pcs.simulate(pcs.Design(np.zeros(4), 1, 4), ["pcs", "oracle_pcs"], 64_000)
    all_single = 24 / 256
    assert abs(result.failed["pcs"] - 64_000 * all_single) < 4 * result.failed_se["pcs"]
    assert result.dropped["pcs"] == result.failed["pcs"] == 64_000 - result.with_empty_cells
    assert np.isfinite(pd.DataFrame(result.tidy()).risk).all()
    assert "dropped" in repr(result) and "empty cell" in repr(result)


@pytest.mark.optimized
def test_totals_stay_accurate_over_a_billion_float32_replications(rng):
    error = np.float32(rng.normal(3, 0.1, (1, 1, 1, 4096)))
    everyone, status = jnp.ones((1, 1, 4096), bool), jnp.zeros((1, 1, 1, 4096), int)
    precision = jnp.ones((1, 1, 1), np.float32)
    answers = Answers(jnp.array(error), status, everyone, precision, None, None, None)
    questions = Questions((pcs.OLS(),), None, None, None)
    block = jax.jit(tally)(answers, everyone[0, 0], questions)
    step = jax.tree.map(lambda x: np.repeat(np.array(x)[None], 64, 0), block)
    totals = Totals.zero(questions, (1,))
    for _ in range(3815):
        totals = totals.add(step)
    assert totals.counts[0].item() == 3815 * 64 * 4096 > 10**9
    moments = [(error.astype(float) ** k).mean() for k in range(5)]
    assert_allclose(totals.error_powers.ravel() / totals.counts[0].item(), moments, rtol=1e-6)


def test_progress_shows_when_asked_for_and_not_in_a_pipe(capsys):
    pcs.simulate(DESIGN, ["pcs"], 3000)
    assert capsys.readouterr().err == ""
    pcs.simulate(DESIGN, ["pcs"], 3000, progress=True)
    assert "3,000 of 3,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcs.Design([0, 1], 1, 10, probability=[0.5, 0.6]), "sum to 1"),
        (lambda: pcs.Design([0, 1], [1, 0], 10), "variance must be positive"),
        (lambda: pcs.Design([0, 1], 1, 0), "n must be at least 1"),
        (lambda: pcs.Design([0, np.nan], 1, 9), "mean must be finite"),
        (lambda: pcs.Design([0, 1], 1, 9, errors="lognorm"), "Did you mean 'lognormal'"),
        (lambda: pcs.StudentT(2), "above 2"),
        (lambda: pcs.simulate(DESIGN, ["pcz"], 9), "Did you mean 'pcs'"),
        (lambda: pcs.simulate(DESIGN, [pcs.PCS(1), pcs.PCS(2)], 9), "share a name"),
        (lambda: pcs.simulate(DESIGN, ["pcs"], 10**10), "limited to"),
        (lambda: pcs.simulate(pcs.Design(np.zeros(12), 1, 99), ["mallows"], 9), "limited to 9"),
        (lambda: pcs.simulate(pcs.Design(np.float32([1e6, 0]), 1, 99), [], 9), "centre the means"),
    ],
)
def test_bad_input_raises_before_anything_compiles(call, message, caplog):
    with jax.log_compiles(), pytest.raises((TypeError, ValueError), match=message):
        call()
    assert "_step" not in caplog.text


def test_errors_that_are_not_standardised_draw_a_warning():
    with pytest.warns(UserWarning, match="mean 0 and variance 1"):
        pcs.Design([0, 1], 1, 9, errors=jax.random.exponential)


@pytest.mark.parametrize("column", [pl.Series, pd.Series, lambda x: pd.Series(x, dtype="Float64")])
def test_a_design_takes_any_kind_of_column(column):
    mean, variance, probability = column([0, 3 * 10**9]), column([1.0, 2.0]), column([0.25, 0.75])
    design = pcs.Design(mean, variance, 9, probability=probability)
    assert_allclose([design.mean, design.variance], [[0, 3e9], [1, 2]])
    assert_allclose(design.probability, [0.25, 0.75])
    with pytest.raises(ValueError, match="mean must be finite"):
        pcs.Design(column([0.0, None]), 1, 9)


@pytest.mark.slow
def test_a_study_reaches_the_methods_kernels():
    if not kernels_available():
        pytest.skip("needs the CPU kernels")
    methods = [*paper.figure_6_1().methods, "oracle_kernel"]
    text = make_step(make_study(DESIGN, methods), jax.devices(), 100).compiled.as_text()
    expected = {f"{name}.estimates" for name in methods[:-1]} | {"kernel.search"}
    assert set(re.findall(r'kernel = "(.*?)"', text)) >= expected
