"""Lazy tables give what eager ones do."""

import importlib.util
import itertools
from decimal import Decimal

import duckdb
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from test_labels import MEANS, SAME, TICKS, WORDS, raw_fit, rows_of

import pcs_jax as pcs
from pcs_jax._tables.labels import engines as engine_tools

SPARK = pytest.param("spark", marks=pytest.mark.slow)
LAZY = ["lazy polars", "duckdb", SPARK]
OFFSET = 10**9


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    if importlib.util.find_spec("pyspark") is None:
        pytest.skip("needs pyspark and Java")
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("spark")),
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def make(request):
    """Turns a Polars frame into a table of the engine."""
    if request.param == "spark":
        session = request.getfixturevalue("spark")
        return lambda frame: session.createDataFrame(frame.to_arrow())
    if request.param == "duckdb":
        connection = duckdb.connect(config={"autoinstall_known_extensions": False})
        return lambda frame: connection.from_arrow(frame.to_arrow())
    kinds = {"pandas": pl.DataFrame.to_pandas, "arrow": pa.table, "lazy polars": pl.DataFrame.lazy}
    return kinds.get(request.param, lambda frame: frame)


def engines(*names):
    return pytest.mark.parametrize("make", names, indirect=True)


def as_pandas(table):
    table = nw.from_native(table)
    return (table.collect() if isinstance(table, nw.LazyFrame) else table).to_pandas()


def awkward_rows():
    """Nulls and NaN in every column, weights of zero, a cell of one row and one of equal rows."""
    rng = np.random.default_rng(0)
    cell = np.append(rng.integers(6, size=300), [6, 7, 7, 7])
    y = np.append(rng.normal(cell[:300], 1 + cell[:300] % 2), [3, 0.1, 0.1, 0.1])
    trials = rng.integers(0, 30, 304) + (cell > 5)
    frame = pl.DataFrame(
        {
            "panel": np.append(rng.integers(2, size=300), [1] * 4) / 2,
            "g.name": [f"g{5 * k}" for k in cell],
            "y": OFFSET + y,
            "apart": y + OFFSET * (cell % 2),
            "w": np.append(rng.integers(4, size=300), [1, 1, 2, 3]) * 0.7,
            "store": rng.integers(40, size=304),
            "x": cell**2 / 10,
            "side": np.where(cell < 3, "left", "right"),
            "trials": trials,
            "events": rng.binomial(trials, 0.1 + cell / 20),
        }
    )
    for name in ["panel", "g.name", "y", "apart", "w", "store", "trials", "events"]:
        frame = frame.with_columns(
            frame[name].clone().scatter(np.sort(rng.integers(300, size=5)), None)
        )
        if frame[name].dtype.is_float():
            gaps = np.sort(rng.integers(300, size=5))
            frame = frame.with_columns(frame[name].clone().scatter(gaps, np.nan))
    return frame


ROWS = awkward_rows()
OPTIONS = {
    "plain": {"y": "y"},
    "cells far apart": {"y": "apart"},
    "weights and target": {"y": "y", "weights": "w", "target": ["x", "side"]},
    "cluster": {"y": "y", "cluster": "store", "method": "ols"},
    "weights and cluster": {"y": "y", "weights": "w", "cluster": "store", "method": "ols"},
    "counts": {"y": "events", "method": "ols"},
    "trials": {"y": "events", "trials": "trials", "method": "ols"},
    "exposure": {"y": "events", "exposure": "trials", "weights": "w", "method": "ols"},
}


def literal_cells(y, weights=None, trials=None, exposure=None, cluster=None, **_):
    size = trials or exposure
    used = [name for name in ("panel", "g.name", y, weights, size, cluster) if name]
    rows = ROWS.to_pandas().dropna(subset=used)
    weight = rows[weights] if weights else pd.Series(1, rows.index)
    sums = pd.DataFrame({"top": weight * rows[y], "bottom": weight * (rows[size] if size else 1)})
    sums = sums[sums.bottom > 0].assign(rows=1).groupby([rows.panel, rows["g.name"]]).sum()
    return (sums.top / sums.bottom).to_dict(), len(ROWS) - sums.rows.sum()


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@engines("pandas", "polars", "arrow", *LAZY)
def test_every_engine_gives_the_same_table(make, options):
    expected = pcs.fit(ROWS, groups="g.name", by="panel", **options)
    result = pcs.fit(make(ROWS), groups="g.name", by="panel", **options)
    table, eager = as_pandas(result.tidy()), expected.tidy().to_pandas()
    means, left_out = literal_cells(**options)
    keys = zip(table.panel, table["g.name"], strict=True)
    assert_allclose(table["mean"], [means[key] for key in keys], rtol=1e-14)
    assert result.rows_left_out == left_out and len(table) == len(means)
    # A number near 10⁹ is itself rounded to 10⁻⁷.
    pd.testing.assert_frame_equal(table, eager, check_dtype=False, rtol=0, atol=2e-6)
    assert_allclose(table.se, eager.se, rtol=1e-6 if len(options) > 1 else 1e-11)
    assert result.remarks == expected.remarks


@engines(*LAZY)
@pytest.mark.parametrize(
    "options",
    [
        {"target": ["x", "side"], "by": "panel"},
        pytest.param({"method": "multilevel", "levels": "side"}, marks=pytest.mark.slow),
        {"covariates": "trials", "method": "ols"},
    ],
    ids=["target", "levels", "covariates"],
)
def test_predict_is_a_lazy_join(make, options):
    rows = ROWS.with_columns(pl.col("y") - OFFSET)
    result = pcs.fit(rows if "covariates" in options else make(rows), "y", "g.name", **options)
    new = rows.with_row_index("row").with_columns(
        pl.col("row").cast(pl.Int64),
        pl.col("g.name").replace("g5", "new").replace("g15", "newer"),
        rows["panel"].clone().scatter(0, 7),
        rows["x"].clone().scatter(range(0, 300, 7), np.nan) + 1,
        rows["side"].clone().scatter(range(0, 300, 5), "middle"),
    )
    joined = result.predict(make(new))
    assert type(joined) is type(make(new))
    table = as_pandas(joined).sort_values("row")
    assert list(table) == [*new.columns, "estimate"]
    assert_allclose(table.estimate, result.predict(new), rtol=1e-12)


@pytest.mark.slow
def test_an_unseen_cell_takes_the_effect_of_its_seen_level():
    rows = ROWS.with_columns(pl.col("y") - OFFSET)
    result = pcs.fit(rows, "y", "g.name", method="multilevel", levels="side")
    cells = result.tidy().join(rows.select("g.name", "side").unique(), on="g.name")
    dummies = cells["side"].to_numpy()[:, None] == np.array(["left", "right"])
    between, mean = result.factor_variances["side"][0], cells["mean"].to_numpy()
    own = np.diag(cells["se"].to_numpy() ** 2 + result.tau2[0])
    inverse = np.linalg.inv(own + between * dummies @ dummies.T)
    centre = inverse.sum(0) @ mean / inverse.sum()
    effects = between * dummies.T @ inverse @ (mean - centre)
    assert np.abs(effects).min() > 0.1
    new = pl.DataFrame({"g.name": ["new"] * 4, "side": ["left", "right", "middle", None]})
    assert_allclose(result.predict(new), centre + np.append(effects, [0, 0]), rtol=1e-6)


def test_polars_reads_the_rows_once_and_predict_not_at_all():
    seen = []

    def source(columns, predicate, limit, batch_size):
        seen.append(limit)
        yield ROWS.head(limit or len(ROWS)).select(columns or ROWS.columns)

    table = pl.io.plugins.register_io_source(source, schema=ROWS.schema)
    joined = pcs.fit(table, "y", "g.name", by="panel").predict(table)
    assert seen.count(None) == 1 and len(seen) == 4
    assert joined.collect().drop("estimate").equals(ROWS)


def test_many_groups_are_summed_in_batches(monkeypatch):
    monkeypatch.setattr(engine_tools, "_HOT_GROUPS", 2)
    monkeypatch.setattr(engine_tools, "_BATCH_ROWS", 10)
    monkeypatch.setattr(engine_tools, "_ROWS_PER_GROUP", 1)
    for name in ("plain", "weights and target"):
        lazy, eager = (
            pcs.fit(table, groups="g.name", by="panel", **OPTIONS[name])
            for table in (ROWS.lazy(), ROWS)
        )
        assert_frame_equal(lazy.tidy(), eager.tidy(), rel_tol=0, abs_tol=2e-6)
        assert lazy.remarks == eager.remarks


@engines(*LAZY)
def test_a_lazy_join_matches_labels_by_the_same_rule(make, request):
    lacking = set()
    if request.node.callspec.params["make"] != "lazy polars":
        # Types that the engine, or narwhals on it, does not have.
        lacking = {"zoned nanoseconds", "time zones"}
    if request.node.callspec.params["make"] == "spark":
        lacking |= {"nanoseconds", "large integers", "date, datetime", "text, categorical"}
        lacking |= {"durations"}
    for name, (fitted, new) in SAME.items():
        if name not in lacking:
            later = make(pl.DataFrame({"g": new, "row": range(4)}))
            table = as_pandas(raw_fit(rows_of(fitted)).predict(later)).sort_values("row")
            assert_allclose(table.estimate, MEANS, err_msg=name)
    for fitted, new in ((WORDS, TICKS), (TICKS, TICKS.cast(pl.Float64))):
        with pytest.raises(TypeError, match="same type"):
            raw_fit(rows_of(fitted)).predict(make(pl.DataFrame({"g": new})))


def test_duckdbs_own_types_and_its_catalogue_is_left_alone():
    connection = duckdb.connect()
    rows = connection.sql(
        "select (['b', 'a'][i % 2 + 1])::enum('b', 'a') as g, md5((i // 4)::text)::uuid as id, "
        "to_days((i % 2 * 40)::int) as wait, (i * i)::decimal(9, 2) as y from range(8) t(i)"
    )
    result = raw_fit(rows, ["g", "id", "wait"])
    assert result.tidy()["g"].to_pylist() == list("bbaa")
    assert sorted(result.predict(rows).df().estimate) == [2, 2, 5, 5, 26, 26, 37, 37]
    assert not connection.sql("show all tables").fetchall()


BAD = [
    ({"y": [1, 2, np.inf, 4]}, {}, "'y' must be finite"),
    ({"w": [1, 1, -1, 1]}, {"weights": "w"}, "zero or more, as weights"),
    ({"w": [1, 1, np.inf, 1]}, {"weights": "w"}, "'w' must be finite"),
    ({"t": [9, 9, -1, 9]}, {"trials": "t"}, "as trials, but is negative where g = 'b'"),
    ({"t": [9, 9, 0, 9]}, {"exposure": "t"}, "whose 't' is 0 where g = 'b'"),
    ({"t": [9, 9, 2, 9]}, {"trials": "t"}, "more than its trials 't' where g = 'b'"),
    ({"t": [9] * 4, "y": [1, 2, -1, 4]}, {"trials": "t"}, "negative where g = 'b'"),
    ({"x": [1, 1, 2, 3]}, {"target": "x"}, "varies where g = 'b'"),
    ({"x": list("uuvw")}, {"target": "x"}, "varies where g = 'b'"),
    ({"x": [1, 1, None, 3]}, {"target": "x"}, "has none in a row where g = 'b'"),
    ({"x": [1, 1, 2, 3]}, {"levels": "x", "method": "multilevel"}, "varies where g = 'b'"),
    ({"x": [1, 1, 2, 2]}, {"levels": "x"}, "pcs cannot use levels"),
    ({"y": [np.nan] * 4}, {}, r"no row can be used: 4 rows left out \(4 with no y\)"),
]


@engines("polars", *LAZY)
def test_bad_values_get_the_same_errors(make):
    rows = {"g": list("aabb"), "y": [1, 2, 3, 4]}
    for columns, options, message in BAD:
        with pytest.raises(ValueError, match=message):
            pcs.fit(make(pl.DataFrame(rows | columns, strict=False)), "y", "g", **options)
    with pytest.raises(ValueError, match="no rows"):
        pcs.fit(make(pl.DataFrame(rows)[:0]), "y", "g")


def test_what_cannot_be_pushed_down_says_to_collect():
    for options in ({"y": "y", "covariates": "x"}, {"y": "side"}):
        with pytest.raises((TypeError, ValueError), match="collect"):
            pcs.fit(ROWS.lazy(), groups="g.name", **options)
    with pytest.raises(ValueError, match="already has a column 'estimate'"):
        raw_fit(rows_of(WORDS)).predict(rows_of(WORDS).lazy().with_columns(estimate=1))


@pytest.mark.slow
@engines("pandas", *LAZY)
@pytest.mark.parametrize("options", [{}, {"cluster": "store", "weights": "w"}], ids=["rows", "all"])
def test_compare_is_the_same_in_every_engine(make, options, request):
    if request.node.callspec.params["make"] == "spark":
        # Spark numbers rows within partitions.
        make = lambda frame, plain=make: plain(frame).coalesce(1)  # noqa: E731
    ours, expected = (
        pcs.compare(table, "y", "g.name", methods="ols", **options) for table in (make(ROWS), ROWS)
    )
    assert_allclose(ours["error"], expected["error"], rtol=1e-6)


B = pl.DataFrame({"g": list("aaAAbbcc"), "y": [1.0, 2, 11, 12, 5, 6, 8, 9], "w": 1.0})
B_MEANS = [1.5, 1.5, 11.5, 11.5, 5.5, 5.5, 8.5, 8.5]


def predictions(rows, groups="g", y="y", **options):
    """Each row's raw cell mean, in the order of y. The weights bring a join into the fit too."""
    result = pcs.fit(rows, y, groups, method="ols", **options)
    assert nw.from_native(result.tidy()).columns[0] == groups and groups in str(result)
    found = nw.from_native(result.predict(rows), allow_series=True)
    found = found.collect()["estimate"] if isinstance(found, nw.LazyFrame) else found
    return sorted(found.to_list())


def select(table, *expressions):
    if isinstance(table, duckdb.DuckDBPyRelation):
        return table.project(", ".join(expressions))
    return table.selectExpr(*expressions)


@engines("duckdb", SPARK)
def test_a_collation_merges_no_labels(make):
    rows = make(B)
    blind = "nocase" if isinstance(rows, duckdb.DuckDBPyRelation) else "UTF8_LCASE"
    rows = select(rows, f"g collate {blind} as g", "y", "w")
    assert predictions(rows) == predictions(rows, weights="w") == sorted(B_MEANS)


@pytest.mark.parametrize(
    "settings",
    [
        {"default_collation": "nocase"},
        {"enable_external_access": False},
        {"python_enable_replacements": False},
        {"produce_arrow_string_view": True, "arrow_output_version": "1.4"},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_duckdbs_settings_change_nothing(settings):
    connection = duckdb.connect(config=settings)
    values = ", ".join(f"('{g}''', {y}::double, {w})" for g, y, w in B.rows())
    rows = connection.sql(f"select *, date '2024-03-01' as day from (values {values}) t(g, y, w)")
    assert predictions(rows, weights="w") == sorted(B_MEANS)
    assert predictions(rows, "day") == [B["y"].mean()] * 8
    assert not connection.sql("show all tables").fetchall()


@engines("duckdb", SPARK)
def test_unused_names_may_repeat_or_differ_only_in_case(make):
    rows = make(B)
    rows = rows if isinstance(rows, duckdb.DuckDBPyRelation) else rows.coalesce(1)
    unused = ["Fold", "Row_Number", "Row", "Estimate", "twice", "twice"]
    rows = select(rows, *(f"0 as {name}" for name in unused), "g", "y", "w", "-y as Y")
    assert predictions(rows, weights="w") == sorted(B_MEANS)
    assert as_pandas(select(raw_fit(rows).predict(rows), "estimate as found")).found.sum() == 54
    ours, expected = (pcs.compare(x, "y", "g", methods="ols", folds=8) for x in (rows, B))
    assert_allclose(ours["error"], expected["error"])
    with pytest.raises(ValueError, match="several columns named 'twice'"):
        pcs.fit(rows, "y", "twice")


@pytest.mark.parametrize("name", ["*", "^a$"])
@engines("pandas", "polars", "arrow", *LAZY)
def test_a_name_is_never_a_pattern(make, name):
    assert predictions(make(B.rename({"g": name})[:, ::-1]), name, weights="w") == sorted(B_MEANS)
    assert predictions(make(B.rename({"y": name})), y=name) == sorted(B_MEANS)
    assert predictions(make(B.rename({"w": name}))) == sorted(B_MEANS)
    rows = make(pl.concat([B] * 3).rename({"g": name}))
    assert pcs.compare(rows, "y", name, methods="ols", folds=2).best == "ols"


@engines(*LAZY)
def test_compare_does_not_depend_on_an_order_that_is_not_promised(make, rng):
    cell = np.arange(3000) % 30
    rows = pl.DataFrame(
        {"id": range(3000), "g": cell, "y": 1.0 * (rng.random(3000) < 0.5), "w": 1.0}
    )

    def error(seed):
        table = nw.from_native(make(rows.sample(fraction=1, shuffle=True, seed=seed)))
        table = table.group_by("id").agg(nw.col("g", "y", "w").max()).to_native()
        return np.asarray(pcs.compare(table, "y", "g", weights="w", methods="ols")["error"])[0]

    assert error(0) == pytest.approx(error(1), rel=1e-12)
    # Held-out rows are independent of the others: the error is σ²(1 + 1/n), with n = 80.
    within = rows.select(pl.col("y").var().over("g").mean()).item()
    assert error(0) / within - 1 == pytest.approx(1 / 80, abs=0.006)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "store"}])
def test_a_query_that_samples_afresh_is_refused(options):
    rows = duckdb.sql(
        "select i % 400 as g, sin(i) as y, 1 as w, i % 7 as store from range(4000) t(i) "
        "where random() < 0.5"
    )
    with pytest.raises(ValueError, match="gave different rows"):
        pcs.compare(rows, "y", "g", methods="ols", **options)


def test_a_source_that_can_be_read_once_is_refused():
    frames = iter([B] * 500)

    def source(columns, predicate, limit, batch_size):
        for frame in itertools.islice(frames, None if limit is None else 1):
            yield frame.select(columns or B.columns)

    stream = pa.RecordBatchReader.from_batches(B.to_arrow().schema, B.to_arrow().to_batches() * 500)
    for rows in (
        pl.io.plugins.register_io_source(source, schema=B.schema),
        duckdb.from_arrow(stream),
    ):
        with pytest.raises((ValueError, duckdb.Error), match="can be read only once"):
            pcs.fit(rows, "y", "g")


@engines(*LAZY)
def test_long_decimal_ids_and_intervals_are_labels(make):
    place = np.repeat(np.arange(4), 2)
    ids = pl.Series([Decimal(int(k and 2**53 + k - 1)) for k in place], dtype=pl.Decimal(38, 9))
    assert predictions(make(B.with_columns(g=ids)), weights="w") == sorted(B_MEANS)
    days = B.with_columns(g=pl.Series(place, dtype=pl.Int32).cast(pl.Date))
    if isinstance(rows := make(days), pl.LazyFrame):
        rows = rows.with_columns(pl.col("g") - pl.date(1970, 1, 1))
    else:
        rows = select(rows, "g - date '1970-01-01' as g", "y", "w")
    assert predictions(rows, weights="w") == sorted(B_MEANS)


def test_rare_labels_work_or_are_refused_clearly():
    place = np.repeat(np.arange(4), 2)
    uuids = pa.table({"g": pa.array([bytes([k]) * 16 for k in place], pa.uuid()), "y": B["y"]})
    for rows in (uuids, uuids.to_pandas(types_mapper=pd.ArrowDtype)):
        assert predictions(rows) == sorted(B_MEANS)
    times = B.with_columns(g=pl.Series(place).cast(pl.Time))
    for rows in (
        times,
        times.lazy(),
        times.to_arrow(),
        times.to_pandas(use_pyarrow_extension_array=True),
    ):
        with pytest.raises(ValueError, match="'g' has a time of day finer than a microsecond"):
            raw_fit(rows)
    for kind in ("date", "timestamp"):
        for end in ("infinity", "-infinity"):
            with pytest.raises(ValueError, match="'g' has a date outside the years 1 to 9999"):
                raw_fit(duckdb.sql(f"select {kind} '{end}' as g, 1.0 as y"))


def test_a_pandas_column_of_decimals_is_a_numeric_target():
    rows = B.with_columns(x=pl.Series(np.repeat([1, 4, 2, 2.5], 2))).to_pandas()
    tables = rows, rows.assign(x=rows.x.map(Decimal))
    pd.testing.assert_frame_equal(*(pcs.fit(x, "y", "g", target="x").tidy() for x in tables))


def test_an_unknown_table_is_named_with_its_library():
    with pytest.raises(TypeError, match="got DataFrame of dask"):
        raw_fit(type("DataFrame", (), {"__module__": "dask.dataframe"})())
