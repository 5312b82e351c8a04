"""Cross-validation, against fitting and predicting each fold by hand."""

import narwhals as nw
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcs_jax as pcs
from pcs_jax._tables.labels.layout import Segments
from pcs_jax._tables.read import folds
from pcs_jax._tables.read.statistics import cell_statistics


def schools(rng, cells=30, rows=360, spread=0.3):
    school = rng.integers(cells, size=rows)
    y = rng.normal(0, spread, cells)[school] + rng.normal(size=rows)
    return pd.DataFrame(
        {"y": y, "school": school, "district": school % 5, "day": rng.integers(5, size=rows)}
    )


def by_hand(data, unit, weights=None, **options):
    """The weighted squared error in each unit, when it alone is left out."""
    losses = []
    for _, test in data.groupby(unit):
        fitted = pcs.fit(data.drop(test.index), "y", "school", weights=weights, **options)
        weight = test[weights] / data[weights].sum() if weights else 1 / len(data)
        losses.append((weight * (test.y - fitted.predict(test)) ** 2).sum())
    return np.array(losses)


def in_every_fold(rng):
    """Every school has rows on all five days, so that each fold's fit has one shape."""
    data = schools(rng)
    return pd.concat(
        [data, data.assign(school=np.arange(360) % 30, day=np.arange(360) // 72)], ignore_index=True
    ).assign(district=lambda rows: rows.school % 5)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("james_stein", {"weights": "w"}),
        pytest.param("eb", {"weights": "w"}, marks=pytest.mark.slow),
        pytest.param("multilevel", {"levels": "district"}, marks=pytest.mark.slow),
        pytest.param("eb_trend", {"target": "district"}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_leaving_one_cluster_out_matches_fit_and_predict(rng, method, options):
    data = in_every_fold(rng)
    # One school is seen on one day only, so that its fold must predict an unseen cell.
    data = data[(data.school > 0) | (data.day == 2)].assign(
        w=lambda rows: rng.lognormal(size=len(rows))
    )
    if method == "james_stein":
        # It needs more clusters than cells.
        data = data[data.school.between(1, 3)]
    result = pcs.compare(data, "y", "school", methods=method, cluster="day", **options)
    ours = by_hand(data, "day", method=method, cluster="day", **options)
    raw = by_hand(data, "day", method="ols", weights=options.get("weights"))
    ratio = ours.sum() / raw.sum()
    se = np.std(ours - ratio * raw, ddof=1) / np.sqrt(5) / raw.mean()
    table = result.tidy().set_index("method")
    assert_allclose(table.loc[method], [ours.sum(), ratio, se], rtol=1e-6)
    assert_allclose(table.loc["ols"], [raw.sum(), 1, 0])
    assert "whole clusters of day" in result.remarks[0]


def test_as_many_folds_as_rows_leave_one_out(rng):
    data = pd.DataFrame({"y": rng.normal(size=12), "school": np.arange(12) % 3})
    others = data.groupby("school").y.transform(lambda y: (y.sum() - y) / 3)
    result = pcs.compare(data, "y", "school", methods="ols", folds=12)
    assert_allclose(result["error"], ((data.y - others) ** 2).mean())


def test_rows_are_dealt_evenly_whatever_their_order():
    dealt = folds._deal(np.arange(10**5), 5, [48271, 12345, 678])
    assert (np.bincount(dealt) == 20_000).all()
    for period in (2, 5, 10, 1000):
        table = pd.crosstab(np.arange(10**5) % period, dealt).to_numpy()
        expected = 10**5 / period / 5
        assert np.abs(table - expected).max() < 5 * np.sqrt(expected)


def test_a_real_gain_is_found_and_a_tie_is_called_noise(rng):
    options = {"methods": {"eb": "eb", "again": pcs.EmpiricalBayes()}}
    result = pcs.compare(schools(rng, rows=150, spread=0), "y", "school", **options)
    assert list(result["method"]) == ["eb", "again", "ols"] and result.best == "eb"
    assert "within noise: again." in str(result) and "<table" in result._repr_html_()
    labels = result.plot().axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["eb", "again", "ols"]
    apart = pcs.compare(schools(rng, spread=30), "y", "school", **options)
    assert "All the differences are within noise" in str(apart)


@pytest.mark.parametrize("size", ["trials", "exposure"])
def test_events_are_dealt_without_loss(rng, size):
    trials = np.append(rng.integers(1, 50, 2000), [5e9, 5e9])
    events = np.append(rng.binomial(trials[:-2].astype(int), 0.3), [7, 5e9 - 7])
    whole = cell_statistics(events, Segments(np.arange(2002), 2002), size=trials)
    blocks = folds.event_blocks(whole, size == "trials", 5, rng)
    assert_allclose(np.bincount(blocks.cell, blocks.sums.size), trials)
    assert_allclose(np.bincount(blocks.cell, blocks.sums.size * blocks.sums.mean), events)
    if size == "trials":
        # Each part is again binomial, and so independent of the others.
        small = blocks.cell < 2000
        chance = (blocks.sums.size * (blocks.sums.mean - 0.3) ** 2)[small].mean()
        assert_allclose(chance, 0.3 * 0.7, rtol=0.05)


@pytest.mark.slow
def test_every_method_that_applies_is_compared(rng):
    trials = rng.integers(5, 40, 30)
    counts = pd.DataFrame({"shop": range(30), "n": trials, "y": rng.binomial(trials, 0.2)})
    result = pcs.compare(counts, "y", "shop", trials="n")
    assert {"ols", "pcs", "eb", "eb_trend", "beta_binomial"} <= set(result["method"])
    assert not {"gamma_poisson", "multilevel", "mallows"} & set(result["method"])
    assert result["relative_error"][0] < 0.95 and "Left out" not in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"folds": 6, "cluster": "day"}, "'day' has 5"),
        ({"folds": 400}, "need as many rows"),
        ({"methods": ["eb", "eb"]}, "the same name"),
        ({"methods": []}, "at least one"),
        ({"methods": "ebb"}, "Did you mean 'eb'"),
        ({"methods": "ridge", "target": "district"}, "cannot use a target"),
        ({"methods": "eb", "levels": "district"}, "levels"),
    ],
)
def test_bad_options_name_their_cause(rng, options, message):
    with pytest.raises(ValueError, match=message):
        pcs.compare(schools(rng), "y", "school", **options)


def test_too_few_rows_for_a_fold_to_be_spared():
    data = pd.DataFrame({"y": [1.0, 2, 4, 7], "g": list("aabb")})
    with pytest.raises(ValueError, match="with a fold held out: every cell has one row"):
        pcs.compare(data, "y", "g", folds=2)


@pytest.mark.parametrize("change", [{"y": [0.5, *range(5)]}, {"w": 1}])
def test_folds_that_share_no_cell_test_nothing(change):
    data = pd.DataFrame({"g": range(6), "y": range(6), "t": 5} | change)
    weights = {"weights": "w"} if "w" in change else {}
    with pytest.raises(ValueError, match="nothing was tested"):
        pcs.compare(data, "y", "g", exposure="t", methods="ols", **weights)


@pytest.mark.filterwarnings("error")
def test_clusters_that_are_the_cells_give_the_error_alone(rng):
    with pytest.raises(ValueError, match="lies within one cluster"):
        pcs.compare(schools(rng), "y", "school", cluster="school", methods="pcs")


def test_ties_are_by_the_paired_t_test(rng):
    best = rng.uniform(0.1, 1, 12) ** 4
    for gap in np.linspace(0, 1, 20):
        losses = {"best": best, "ols": best + gap + rng.normal(0, 0.5, 12) ** 2 - 0.2}
        result = pcs.Comparison(losses, [], "y", nw.Implementation.POLARS)
        assert ("within noise" in str(result)) == (stats.ttest_rel(*losses.values()).pvalue > 0.05)


@pytest.mark.slow
def test_whole_schools_are_predicted_from_their_districts(rng):
    school = np.arange(240) % 12
    data = pd.DataFrame(
        {"school": school, "district": school // 3, "y": rng.normal(school // 3 * 4)}
    )
    options = {"levels": "district", "cluster": "school", "folds": 12}
    result = pcs.compare(data, "y", "school", methods="multilevel", **options)
    assert result.best == "multilevel" and "more than chance would explain" in str(result)


@pytest.mark.parametrize(("mass", "held_out"), [(1e9, "each cell's trials"), (10, "rows")])
def test_overdispersed_events_are_held_out_by_the_row(rng, mass, held_out):
    events = rng.binomial(100, rng.beta(mass, mass, 60))
    data = pd.DataFrame({"g": np.arange(60) % 6, "n": 100, "y": events})
    result = pcs.compare(data, "y", "g", trials="n", methods="ols")
    assert result.remarks[0].endswith(f"folds of {held_out}.")
