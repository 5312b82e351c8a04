"""Tables with ordered and combined factors, one row to a cell, and the effects of a fit."""

import datetime
import pickle
import sys

import duckdb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dense_multilevel import Dense
from numpy.testing import assert_allclose
from scipy import special

import pcs_jax as pcs
from pcs_jax.__main__ import main
from pcs_jax._tables.labels.frames import as_table
from pcs_jax._tables.options import Columns

GROUPS = ["shop", "week"]
OPTIONS = {"method": "multilevel", "ordered": "week", "variance": "pooled"}


@pytest.fixture(scope="module")
def grid():
    """Every shop and week. No shop has week 6, and shop 0 lacks week 3."""
    shop, week = np.divmod(np.arange(48), 12)
    seen = (week != 6) & ((shop != 0) | (week != 3))
    truth = shop + 2 * np.sin(week / 2) + np.cos(week / 2 + 2 * shop)
    return pl.DataFrame({"shop": shop, "week": week, "truth": truth, "seen": seen})


@pytest.fixture(scope="module")
def rows(grid):
    rows = pl.concat([grid.filter("seen")] * 4)
    return rows.with_columns(y=rows["truth"] + np.random.default_rng(0).normal(size=len(rows)))


@pytest.fixture(scope="module")
def fitted(rows):
    return pcs.fit(rows, "y", GROUPS, **OPTIONS)


def dense_fit(grid, fitted):
    table = grid.join(fitted.tidy(), GROUPS, "left", maintain_order="left")
    mean, variance = table["mean"].to_numpy(), (table["se"] ** 2).fill_null(np.inf).to_numpy()
    dense = Dense(grid[GROUPS].to_numpy(), None, {1: grid["week"].to_numpy()})
    return dense, mean, variance, *dense.reml(mean, variance)


def test_estimates_and_filled_gaps_are_those_of_dense_reml(grid, fitted):
    expected = dense_fit(grid, fitted)[3]
    assert_allclose(fitted.predict(grid), expected, atol=1e-5)
    assert_allclose(fitted.predict(grid.lazy()).collect()["estimate"], expected, atol=1e-5)
    joined = fitted.predict(duckdb.from_arrow(grid.to_arrow())).order("shop, week")
    assert_allclose(joined.pl()["estimate"], expected, atol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(grid), expected, atol=1e-5)
    assert "(1 | cell) + path(week) + path(week | shop)." in str(fitted)


def test_dates_categories_and_lazy_tables_give_the_same_fit(rows, fitted):
    names = list("lkjihgfedcba")
    plain, first = rows.to_pandas(), datetime.date(2024, 1, 1)
    text = plain.assign(week=np.take(names, plain["week"]))
    declared = text.assign(week=pd.Categorical(text["week"], names, ordered=True))
    listed = pl.from_pandas(text).cast({"week": pl.Enum(names)})
    for table in (
        rows.lazy(),
        rows.with_columns(week=pl.lit(first) + pl.duration(weeks="week")),
        plain.assign(week=pd.period_range("2024-01", periods=12, freq="M")[plain["week"]]),
        declared,
        pa.Table.from_pandas(declared),
        listed.lazy(),
    ):
        found = pcs.fit(table, "y", GROUPS, **OPTIONS).tidy()["estimate"]
        assert_allclose(found, fitted.tidy()["estimate"], atol=1e-7)
    for table in (text, text.astype({"week": "category"})):
        with pytest.raises(TypeError, match=r"no order.*ordered=True"):
            pcs.fit(table, "y", GROUPS, **OPTIONS)
    with pytest.raises(ValueError, match=r"cannot use ordered.*use multilevel"):
        pcs.fit(rows, "y", GROUPS, ordered="week")
    with pytest.raises(ValueError, match="ordered column 'week' must have one value in each cell"):
        pcs.fit(rows, "y", "shop", **OPTIONS)


def test_the_plot_draws_each_path_against_the_ordered_column(fitted):
    (axes,) = fitted.plot().axes
    paths = [line for line in axes.lines if line.get_label().startswith("shop")]
    assert axes.get_xlabel() == "week" and len(paths) == len(axes.collections) == 4
    drawn = np.vstack([line.get_xydata() for line in paths])
    assert_allclose(drawn, fitted.tidy()["week", "estimate"])
    plt.close("all")


@pytest.mark.slow
def test_effects_and_their_errors_are_those_of_the_dense_formula(grid, fitted):
    dense, mean, variance, _, found = dense_fit(grid, fitted)
    seen, effects = np.isfinite(variance), fitted.effects()
    p, terms = dense.at(found, mean, variance)[1], dense.terms(found, seen)
    for name, cells, covariance in (
        ("shop", np.arange(0, 48, 12), found[0] * terms[0]),
        ("week", np.delete(np.arange(12), 6), found[1] * terms[1] + found[3] * terms[3]),
    ):
        own, across = effects.filter(factor=name), covariance[cells][:, seen]
        assert own["level"].to_list() == list(map(str, grid[name][cells]))
        assert_allclose(own["estimate"], across @ p @ mean[seen], atol=1e-4)
        assert_allclose(
            own["se"] ** 2, covariance[0, 0] - np.diag(across @ p @ across.T), atol=1e-4
        )
        assert (own["upper"] - own["lower"] >= 2 * 1.96 * own["se"]).all()


@pytest.mark.slow
def test_by_groups_are_fitted_apart_and_can_be_plotted_apart(rows, fitted, grid):
    other = rows.filter(pl.col("week") > 2).with_columns(
        y=-3 * pl.col("y"), week=2 * pl.col("week")
    )
    both = pl.concat([other.with_columns(town=pl.lit("a")), rows.with_columns(town=pl.lit("b"))])
    result = pcs.fit(both, "y", GROUPS, by="town", **OPTIONS)
    new = grid.with_columns(town=pl.lit("b"))
    assert_allclose(result.predict(new), fitted.predict(grid), atol=1e-7)
    assert [axes.get_title() for axes in result.plot(by=["b"]).axes] == ["town = b"]
    with pytest.raises(ValueError, match="no by group 'c'"):
        result.plot(by="c")
    plt.close("all")


def test_one_row_to_a_cell_is_lme4s_model_even_with_a_row_repeated(rng):
    rater, item = np.divmod(np.arange(120), 10)
    truth = rng.normal(size=12)[rater] + rng.normal(size=10)[item]
    rows = pl.DataFrame({"rater": rater, "item": item, "y": truth + rng.normal(size=120)})
    result = pcs.fit(rows, "y", ["rater", "item"], method="multilevel")
    # In a balanced design, REML is the analysis of variance.
    y = rows["y"].to_numpy().reshape(12, 10)
    a, b = y.mean(1, keepdims=True) - y.mean(), y.mean(0, keepdims=True) - y.mean()
    noise = ((y - y.mean() - a - b) ** 2).sum() / 99
    kept = [1 - noise / (size * x.var(ddof=1)) for size, x in ((10, a), (12, b))]
    table = result.tidy()
    assert_allclose(table["estimate"], (y.mean() + kept[0] * a + kept[1] * b).ravel(), atol=1e-6)
    assert_allclose(table["se"] ** 2, noise, rtol=1e-6)
    assert "nest them with the levels rater and rater:item" in str(result)

    repeated = pl.concat([rows, rows[:1].with_columns(y=pl.col("y") + 0.1)])
    again = pcs.fit(repeated, "y", ["rater", "item"], method="multilevel").tidy()
    assert_allclose(again["estimate"], table["estimate"], atol=0.3)
    assert pl.Series(truth).is_between(again["lower"], again["upper"]).mean() > 0.9
    with pytest.raises(ValueError, match="every cell has one row"):
        pcs.fit(rows.with_row_index(), "y", "index", method="multilevel")


@pytest.mark.slow
def test_a_colon_nests_labels_unless_a_column_has_that_name(rng):
    district, school, room, _ = np.unravel_index(np.arange(6 * 5 * 4 * 3), (6, 5, 4, 3))
    own = 5 * district + school
    y = rng.normal(size=6)[district] + rng.normal(size=30)[own] + rng.normal(size=len(own))
    rows = pl.DataFrame({"a": district, "b": school, "c": room, "own": own, "y": y})

    def fit(table, inner):
        return pcs.fit(table, "y", list("abc"), method="multilevel", levels=["a", inner])

    result, expected = fit(rows.lazy(), "a:b"), fit(rows, "own")
    new = rows.with_columns(c=99)
    assert_allclose(result.predict(new), expected.predict(new), atol=1e-9)
    assert list(result.factor_variances) == ["a", "a:b"] and "crossed" not in str(result)
    table = as_table(rows.with_columns(pl.col("b").alias("a:b")))
    named = Columns.named(table, {"y": "y", "groups": "c", "levels": ["a:b", "a:c"]})
    assert named.factors == {"a:b": ["a:b"], "a:c": ["a", "c"]}


@pytest.mark.slow
def test_rare_events_point_to_the_link_which_predicts_on_its_own_scale(rng):
    a, b = np.divmod(np.arange(100), 10)
    share = special.expit(-4 + 1.2 * (rng.normal(size=10)[a] + rng.normal(size=10)[b]))
    rows = pl.DataFrame({"a": a, "b": b, "n": 80, "dead": rng.binomial(80, share)})
    linear = pcs.fit(rows, "dead", ["a", "b"], trials="n", method="multilevel")
    assert "use multilevel_binomial" in str(linear)
    result = pcs.fit(rows[1:], "dead", ["a", "b"], trials="n", method="multilevel_binomial")
    # Cell (0, 0) was not seen. Its logit is that of an unknown cell plus its levels' effects.
    effect = {(name, int(level)): x for name, level, x, *_ in result.effects().rows()}
    new = pl.DataFrame({"a": [0, 99, 0], "b": [0, 99, 99]})
    logit = special.logit(result.predict(new).to_numpy())
    assert_allclose(logit - logit[1], [effect["a", 0] + effect["b", 0], 0, effect["a", 0]])
    assert abs(logit[1] - special.logit(share).mean()) < 0.5
    assert_allclose(result.predict(new.lazy()).collect()["estimate"], special.expit(logit))
    assert (result.tidy()["lower"] > 0).all()
    assert result.plot().axes[0].get_ylabel() == "share: dead per n"
    plt.close("all")


@pytest.mark.slow
def test_compare_and_the_command_line_take_an_order(rows, fitted, tmp_path, monkeypatch):
    single = rows.unique(GROUPS, keep="first", maintain_order=True).with_columns(y="truth")
    table = pcs.compare(single, "y", GROUPS, methods="multilevel", ordered="week").tidy()
    # Only its neighbours in time can predict a cell that is held out whole this well.
    assert table.filter(method="multilevel")["relative_error"].item() < 0.05
    with pytest.raises(ValueError, match="none of these methods can use ordered"):
        pcs.compare(rows, "y", GROUPS, methods="eb", ordered="week")

    monkeypatch.chdir(tmp_path)
    text = rows.with_columns(town=1, week=pl.format("w{}", "week"), number="week")
    text.write_csv("rows.csv")
    order = "<".join(f"w{week}" for week in range(12))
    for column, ordered in (("week", f"week={order}"), ("number", "number")):
        command = f"pcs-jax fit rows.csv --y y --groups shop,{column} --levels town:shop --ordered "
        command += f"{ordered} --method multilevel --variance pooled -o {column}.csv"
        monkeypatch.setattr(sys, "argv", command.split())
        with pytest.raises(SystemExit, match=r"^0$"):
            main()
        assert_allclose(
            pl.read_csv(f"{column}.csv")["estimate"], fitted.tidy()["estimate"], atol=1e-7
        )
