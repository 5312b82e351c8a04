"""Frequency weights against the expanded rows, precision weights against WLS, and heavy rows."""

import duckdb
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pcs_jax as pcs

NUMBERS = ["count", "mean", "se", "estimate", "lower", "upper"]
ENGINES = {
    "pandas": lambda data: data,
    "lazy": lambda data: pl.from_pandas(data).lazy(),
    "duckdb": duckdb.from_df,
}


@pytest.fixture
def data(rng):
    size = 120
    g, n, w = np.arange(size) % 6, rng.integers(1, 20, size), rng.integers(0, 5, size)
    rows = {"g": g, "n": n, "w": w, "c": rng.integers(12, size=size), "x": rng.normal(size=size)}
    outcomes = {"y": rng.normal(g / 4 + rows["x"]), "events": rng.binomial(n, rng.beta(2, 5, size))}
    return pd.DataFrame(rows | outcomes | {"flag": 1 * (rng.random(size) < 0.3)})


def numbers(result):
    table, contrast = result.tidy(), result.contrast({0: 1, 5: -1})
    columns = [table[x] for x in NUMBERS] + [contrast[x] for x in ("se", "dof", "p_value")]
    return np.concatenate([np.asarray(x, float) for x in columns])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"y": "flag", "method": "eb"},
        {"y": "events", "trials": "n"},
        {"cluster": "c"},
        {"y": "events", "trials": "n", "cluster": "c", "method": "eb"},
        {"covariates": "x"},
        {"covariates": "x", "cluster": "c"},
        {"covariates": "x", "cluster": "c", "cluster_type": "CR1", "method": "eb"},
    ],
    ids=str,
)
def test_frequency_weights_give_the_expanded_rows(data, options):
    options = {"y": "y", "groups": "g"} | options
    expanded = pcs.fit(data.loc[data.index.repeat(data.w)], **options)
    for engine in ["pandas"] if "covariates" in options else ENGINES:
        result = pcs.fit(ENGINES[engine](data), weights="w", weight_type="frequency", **options)
        assert_allclose(numbers(result), numbers(expanded), rtol=1e-7)
        assert result.remarks[0] == expanded.remarks[0]
        assert result.remarks[1].startswith(f"{data.w.sum()} rows used")


@pytest.mark.parametrize("engine", ["pandas", "lazy"])
def test_compare_shares_a_rows_repeats_among_the_folds(engine):
    table = pd.DataFrame({"g": np.arange(12) // 2, "y": np.arange(12) % 2, "w": [700, 300] * 6})
    found = pcs.compare(
        ENGINES[engine](table), "y", "g", methods="ols", weights="w", weight_type="frequency"
    )
    assert_allclose(found["error"], 0.7 * 0.3, rtol=0.01)


def test_precision_weights_with_covariates_are_weighted_least_squares(data):
    data = data[data.w > 0]
    result = pcs.fit(data, "y", "g", covariates="x", weights="w", weight_type="precision")
    centred = data.assign(x=data.x - np.average(data.x, weights=data.w))
    wls = smf.wls("y ~ 0 + C(g) + x", centred, weights=data.w).fit()
    expected = np.column_stack([wls.params, wls.bse, wls.conf_int()])[:6]
    assert_allclose(result.tidy()[["mean", "se", "lower", "upper"]], expected)
    test = wls.t_test([1, 0, 0, 0, 0, -1, 0])
    assert_allclose(result.contrast({0: 1, 5: -1}).p_value, test.pvalue)


@pytest.mark.parametrize("engine", ENGINES)
def test_pooled_precision_weights_are_weighted_least_squares(data, engine):
    options = {"weights": "w", "weight_type": "precision", "variance": "pooled"}
    used = data[data.w > 0]
    wls = smf.wls("y ~ 0 + C(g)", used, weights=used.w).fit()
    assert_allclose(pcs.fit(ENGINES[engine](data), "y", "g", **options).tidy()["se"], wls.bse)


@pytest.mark.parametrize("kind", ["relative", "frequency", "precision"])
def test_arrays_give_the_intervals_of_tables_and_merge(data, kind):
    def summary(rows):
        y, g, w = rows[["y", "g", "w"]].to_numpy().T
        return pcs.summarize(y, g.astype(int), 6, weights=w, weight_type=kind, variance="auto")

    cells = summary(data)
    table = pcs.fit(data, "y", "g", method="james_stein", weights="w", weight_type=kind).tidy()
    found = pcs.intervals(cells, "james_stein")
    assert_allclose(pcs.shrink(cells, "james_stein").estimate, table.estimate)
    assert_allclose([found.lower, found.upper], table[["lower", "upper"]].T)
    merged = pcs.merge(summary(data[:60]), summary(data[60:]))
    assert_allclose(merged.variance / merged.count, cells.variance / cells.count)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relative", "frequency", "precision"])
def test_gradients_pass_through_every_type_of_weight(rng, kind):
    group, point = np.append(np.arange(18) % 4, [4, -1]), rng.uniform(1, 3, (2, 20))
    point[0, 0] = np.nan

    @jax.jit
    def loss(x):
        cells = pcs.summarize(x[0], group, 6, weights=x[1], weight_type=kind, variance="auto")
        return pcs.shrink(cells).estimate[1] + pcs.intervals(cells).upper[0]

    step = 1e-6 * rng.normal(size=point.shape)
    numeric = (loss(point + step) - loss(point - step)) / 2
    assert_allclose((jax.grad(loss)(point) * step).sum(), numeric, rtol=1e-5)


@pytest.mark.parametrize("rule", ["pooled", "moderated", "auto"])
def test_a_cell_with_one_heavy_row_tends_to_that_row_alone(data, rule):
    data = pd.concat(
        [data[data.g > 0].assign(w=1.0), data[data.g == 0][:3].assign(w=[1, 1e-6, 1e-6])]
    )
    heavy, alone = (
        pcs.fit(rows, "y", "g", weights="w", variance=rule, method="eb").tidy()[NUMBERS[1:]]
        for rows in (data, data[:-2])
    )
    assert_allclose(heavy, alone, atol=1e-4)


def test_precision_weights_use_what_is_known_of_each_row(rng):
    group, sd = np.arange(96) % 24, np.where(rng.random((200, 96)) < 0.4, 10, 0.5)
    truth = rng.normal(size=(200, 24))
    y, weights = rng.normal(truth[:, group], sd), sd**-2.0
    cells = pcs.summarize(y, group, 24, weights=weights, weight_type="precision")
    by_hand = pcs.Cells.from_estimates(cells.mean, weights.reshape(200, 4, 24).sum(1) ** -0.5)
    ours, best = (((pcs.shrink(x, "eb").estimate - truth) ** 2).mean() for x in (cells, by_hand))
    assert ours < 1.5 * best


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_type": "frequency"}, "needs weights"),
        ({"weights": "w", "weight_type": "frequncy"}, "Did you mean 'frequency'"),
        ({"weights": "w", "weight_type": "precision", "trials": "n"}, "precision is known"),
    ],
)
def test_a_weight_type_that_cannot_apply_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        pcs.fit(data, "events", "g", **options)
