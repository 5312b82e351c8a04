"""CR2 against its matrix formulas, thin cells under clusters, and unbalanced differences."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcs_jax as pcs
from pcs_jax._tables.labels.codes import Codes
from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.sandwich import sandwich
from pcs_jax._tables.read.statistics import cell_statistics

CELLS, DID = ["arm", "t"], ({"arm": 1}, {"t": 1})


def panel(rng, clusters, treated, rows):
    cluster = np.append(
        np.arange(2 * clusters) // 2,
        rng.choice(clusters, rows, p=rng.dirichlet(np.ones(clusters))),
    )
    size = len(cluster)
    t = np.append(np.arange(2 * clusters) % 2, rng.integers(2, size=rows))
    shock = rng.normal(size=clusters)[cluster]
    return pd.DataFrame(
        {
            "c": cluster,
            "arm": 1 * (cluster < treated),
            "t": t,
            "y": rng.normal(shock),
            "w": rng.lognormal(0, 1, size),
            "x": 1e3 * rng.normal(shock),
            "z": rng.normal(size=size) + t,
        }
    )


def textbook_cr2(design, y, weight, cluster):
    """The coefficients, their covariance, and a function from a contrast to its dof."""
    bread = np.linalg.inv(design.T @ np.diag(weight) @ design)
    maker = np.eye(len(y)) - design @ bread @ design.T @ np.diag(weight)
    covariance, maps = 0, []
    for label in np.unique(cluster):
        rows = cluster == label
        values, vectors = np.linalg.eigh(maker[rows] @ maker[rows].T)
        kept = values > 1e-10
        adjust = vectors[:, kept] @ np.diag(values[kept] ** -0.5) @ vectors[:, kept].T
        maps.append(bread @ design[rows].T @ np.diag(weight[rows]) @ adjust @ maker[rows])
        covariance += np.outer(maps[-1] @ y, maps[-1] @ y)

    def dof(contrast):
        vectors = np.array([contrast @ each for each in maps])
        values = np.linalg.eigvalsh(vectors @ vectors.T)
        return values.sum() ** 2 / (values**2).sum()

    return bread @ design.T @ (weight * y), covariance, dof


@pytest.mark.parametrize("covariates", [[], ["x"], ["x", "z"], ["x", "local"]], ids=str)
@pytest.mark.parametrize("weights", [None, "w"])
def test_cr2_matches_the_matrix_formulas(rng, weights, covariates):
    studies = [panel(rng, 9, 3, 70), panel(rng, 90, 30, 200)]
    for rows in studies:
        # One cluster alone determines this slope, so its adjustment is a pseudo-inverse.
        rows["local"] = np.where((rows.c == 4) & (rows.t == 0), 1.0, 0)
    data = pd.concat(studies, keys=[0, 1], names=["study"]).reset_index(level=0)
    result = pcs.fit(
        data, "y", CELLS, by="study", cluster="c", weights=weights, covariates=covariates
    )
    for study, rows in enumerate(studies):
        weight = rows.w.to_numpy() if weights else np.ones(len(rows))
        x = rows[covariates].to_numpy()
        design = np.column_stack([np.eye(4)[2 * rows.arm + rows.t], x - weight @ x / weight.sum()])
        mean, covariance, dof = textbook_cr2(design, rows.y.to_numpy(), weight, rows.c.to_numpy())
        table = result.tidy().query(f"study == {study}")
        se = np.sqrt(np.diag(covariance))[:4]
        critical = stats.t.isf(0.025, [dof(unit) for unit in np.eye(len(mean))[:4]])
        assert_allclose([table["mean"], table.se], [mean[:4], se], rtol=1e-7)
        assert_allclose(table.upper - table["mean"], critical * se, rtol=1e-7)
        contrast = np.array([1, -1, -1, 1] + [0] * len(covariates))
        did = result.did(*DID).iloc[study]
        assert_allclose([did.se**2, did.dof], [contrast @ covariance @ contrast, dof(contrast)])


@pytest.mark.parametrize("adjusted", [False, True])
def test_cr2_forms_no_matrix_of_a_clusters_rows(rng, adjusted):
    size = 120_000
    cells = Segments(rng.integers(4, size=size), 4)
    x = rng.normal(size=(size, 1)) if adjusted else None
    cluster = Codes(rng.integers(6, size=size), 6)
    statistics = cell_statistics(rng.normal(size=size), cells, cluster=cluster, covariates=x)
    problems = Problems(np.array([4]))
    tracemalloc.start()
    found = sandwich(statistics, problems, pooled=False, cluster_type="CR2")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * size
    assert_allclose(found.dof, 5, rtol=1e-2)


def test_a_large_offset_leaves_cr2_as_it_is(rng):
    data = panel(rng, 12, 5, 100)
    near, far = (
        pcs.fit(data.assign(y=data.y + offset), "y", CELLS, cluster="c", weights="w").did(*DID)
        for offset in (0, 1e9)
    )
    assert_allclose(far[["se", "dof"]], near[["se", "dof"]], rtol=1e-5)


@pytest.mark.parametrize("kind", ["CR2", "CR1"])
def test_a_cell_whose_clusters_have_equal_means_is_thin(rng, kind):
    data = panel(rng, 12, 5, 100)
    data = data[(data.arm == 0) | (data.t == 0)]
    balanced = pd.DataFrame({"arm": 1, "t": 1, "c": [0, 0, 1, 1], "y": [0, 1, 1, 0]})
    data = pd.concat([data, balanced])
    row = pcs.fit(data, "y", CELLS, cluster="c", cluster_type=kind).tidy().iloc[3]
    pooled = (data.y - data.groupby(CELLS).y.transform("mean")).pow(2).sum() / (len(data) - 4)
    assert_allclose(row.se**2, pooled / 4)
    assert row.note == "equal cluster means: pooled variance"


@pytest.mark.parametrize("cluster", [None, "c"])
def test_a_covariate_does_not_give_equal_rows_a_variance(rng, cluster):
    data = panel(rng, 12, 5, 100)
    data.loc[(data.arm == 1) & (data.t == 1), "y"] = 0
    plain, adjusted = (
        pcs.fit(data, "y", CELLS, cluster=cluster, covariates=x).tidy().iloc[3] for x in ([], ["z"])
    )
    assert plain.note == adjusted.note == "equal rows: pooled variance"
    assert 0.95 * plain.se < adjusted.se < 1.5 * plain.se


def test_a_covariate_that_varies_only_by_rounding_is_collinear(rng):
    data = panel(rng, 12, 5, 100)
    data["x"] = np.where(data.index % 3, 0.3, 0.1 + 0.2) * (1 + data.arm)
    with pytest.raises(ValueError, match="use it as a target"):
        pcs.fit(data, "y", CELLS, covariates="x")


def test_two_treated_clusters_are_named_as_the_cause(rng):
    cluster, t = np.indices((30, 2, 5))[:2].reshape(2, -1)
    data = pd.DataFrame({"c": cluster, "arm": 1 * (cluster < 2), "t": t, "y": rng.normal(size=300)})
    with pytest.raises(ValueError, match=r"2 cells, one of them with arm = 1.*only 2 clusters"):
        pcs.fit(data, "y", CELLS, cluster="c")
    result = pcs.fit(data, "y", CELLS, cluster="c", method="ols")
    assert "too few clusters" in str(result) and "too few clusters" in result.did(*DID).note[0]
    old = pcs.fit(data, "y", CELLS, cluster="c", method="ols", cluster_type="CR1")
    assert "use cluster_type CR2" in str(old)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cluster": "c", "cluster_type": "CR3"}, "CR2"), ({"cluster_type": "CR1"}, "needs cluster")],
)
def test_cluster_type_is_checked(rng, options, message):
    with pytest.raises(ValueError, match=message):
        pcs.fit(panel(rng, 12, 5, 10), "y", CELLS, **options)


def trend(units):
    """y = 10t + 100·unit, and 1 more for unit 1 from t = 2, with noise that sums to zero."""
    unit, t, row = np.indices((units, 4, 2)).reshape(3, -1)
    y = 10 * t + 100 * unit + (unit == 1) * (t >= 2) + row - 0.5
    return pd.DataFrame({"a": unit, "t": t, "y": y})


@pytest.mark.parametrize(
    ("units", "missing"),
    [(2, "a == 1 and t == 0"), (2, "a == 0 and t == 3"), (3, "a == 2 and t > 1")],
)
def test_missing_cells_leave_no_trend_in_a_difference_in_differences(units, missing):
    data = trend(units)
    gaps = pd.concat([data.assign(b=0), data.query(f"not ({missing})").assign(b=1)])
    did = pcs.fit(gaps, "y", ["a", "t"], by="b").did({"a": 1}, {"t": [2, 3]})
    assert_allclose(did.raw, 1)
    assert did.note[0] == "" and "both arms have" in did.note[1]


def test_a_period_that_one_arm_lacks_is_left_out(rng):
    data = trend(2).query("not (a == 1 and t == 0)")
    data = data.assign(y=rng.normal(data.y))
    with_gap, without = (
        pcs.fit(rows, "y", ["a", "t"])
        .did({"a": 1}, {"t": [2, 3]})
        .drop(columns=["estimate", "note"])
        for rows in (data, data.query("t > 0"))
    )
    assert_allclose(with_gap, without)
    apart = data.query("not (a == 0 and t == 1)")
    with pytest.raises(ValueError, match="both arms need rows"):
        pcs.fit(apart, "y", ["a", "t"]).did({"a": 1}, {"t": [2, 3]})


@pytest.mark.parametrize("make", [np.array, pd.Series, pd.Index, pl.Series, pa.array, set, iter])
def test_labels_may_come_in_any_collection(make):
    result = pcs.fit(trend(2), "y", ["a", "t"])
    assert_allclose(result.did({"a": np.int64(1)}, {"t": make([2, 3])}).raw, 1)


def test_contrasts_match_labels_as_predict_does():
    days = pd.date_range("2024-03-01", periods=4)
    data = trend(2).assign(t=lambda rows: days[rows.t])
    result = pcs.fit(data, "y", ["a", "t"])
    for late in (days[2:].to_numpy(), [datetime.date(2024, 3, 3), datetime.date(2024, 3, 4)]):
        assert_allclose(result.did({"a": 1.0}, {"t": late}).raw, 1)
    with pytest.raises(ValueError, match="no label of 't'"):
        result.did({"a": 1}, {"t": []})
