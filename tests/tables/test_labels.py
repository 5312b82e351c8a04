"""One rule for when two labels are the same, in every library and in the encoder."""

import datetime as dt
import subprocess
import sys
from decimal import Decimal

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pcs_jax as pcs
from pcs_jax._tables.labels.codes import label_values

Y = [1.0, 2, 4, 7, 3, 9, 5, 5.5]
MEANS = [1.5, 5.5, 6, 5.25]
TWICE = np.repeat(np.arange(4), 2)
LIBRARIES = {
    "polars": lambda frame: frame,
    "arrow": pa.table,
    "pandas": lambda frame: frame.to_pandas(),
    "pandas on arrow": lambda frame: frame.to_pandas(use_pyarrow_extension_array=True),
}

DAYS = pl.Series([dt.date(2024, 3, day) for day in (1, 2, 3, 4)])
HOURS = pl.Series([dt.datetime(2024, 10, 27, hour, tzinfo=dt.UTC) for hour in range(4)])
BERLIN = HOURS.dt.convert_time_zone("Europe/Berlin")
TICKS = pl.Series(1_700_000_000 * 10**9 + np.arange(4))
TENTHS = pl.Series([0.1, 0.2, 0.3, 0.4])
DECIMALS = pl.Series([Decimal(f"0.{k}0") for k in range(1, 5)])
WORDS = pl.Series(list("abcd"))
SAME = {
    "date, datetime": (DAYS, DAYS.cast(pl.Datetime("ns"))),
    "datetime, date": (DAYS.cast(pl.Datetime("ms")), DAYS),
    "clock change": (BERLIN, BERLIN),
    "time zones": (BERLIN, HOURS.dt.cast_time_unit("ns")),
    "nanoseconds": (TICKS.cast(pl.Datetime("ns")),) * 2,
    "zoned nanoseconds": (TICKS.cast(pl.Datetime("ns", "UTC")),) * 2,
    "durations": (DAYS - DAYS[0], (DAYS - DAYS[0]).dt.cast_time_unit("ns")),
    "float64, float32": (TENTHS / 3, (TENTHS / 3).cast(pl.Float32)),
    "float32, float64": (TENTHS.cast(pl.Float32), TENTHS),
    "widened float32": (TENTHS.cast(pl.Float32), TENTHS.cast(pl.Float32).cast(pl.Float64)),
    "decimal, float": (DECIMALS, TENTHS),
    "float, decimal": (TENTHS, DECIMALS),
    "integer, float": (pl.Series([0, 1, 2, 3]), pl.Series([-0.0, 1, 2, 3])),
    "large integers": (TICKS, TICKS.cast(pl.UInt64)),
    "integer, decimal": (TICKS, TICKS.cast(pl.Decimal(38, 0))),
    "text, categorical": (WORDS, WORDS.cast(pl.Categorical)),
    "enum, text": (WORDS.cast(pl.Enum(list("abcd"))), WORDS),
    "bytes": (WORDS.cast(pl.Binary),) * 2,
}


def rows_of(labels):
    return pl.DataFrame({"g": labels.gather(TWICE), "y": Y})


def raw_fit(data, groups="g"):
    return pcs.fit(data, "y", groups, method="ols")


@pytest.mark.parametrize(("fitted", "new"), SAME.values(), ids=SAME)
def test_the_same_label_matches_across_types_and_libraries(fitted, new):
    later = pl.DataFrame({"g": new.clone().extend_constant(None, 1)})
    for make in LIBRARIES.values():
        result = raw_fit(make(rows_of(fitted)))
        encoder = pcs.ShrinkageEncoder("ols").fit(make(rows_of(fitted).select("g")), Y)
        labels = nw.from_native(pl.DataFrame({"g": new})).get_column("g")
        first, second = label_values(labels[:2])
        if new is BERLIN:
            # A dict cannot hold both of the repeated hours, which Python takes for equal.
            first = first.astimezone(dt.UTC)
        assert result.contrast({second: 1, first: -1})["raw"].to_numpy()[0] == 4
        for remake in LIBRARIES.values():
            assert_allclose(np.array(result.predict(remake(later[:4]))), MEANS)
            assert_allclose(encoder.transform(remake(later[:4]))[:, 0], MEANS)
        assert_allclose(encoder.transform(later)[4], encoder.defaults_)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (BERLIN, HOURS.dt.replace_time_zone(None)),
        (DAYS, DAYS.cast(pl.Int32)),
        (DAYS, DAYS.cast(pl.String)),
        (WORDS, WORDS.cast(pl.Binary)),
        (TICKS, TICKS.cast(pl.Float64)),
        (1 + TENTHS * 1e-9, pl.Series([1.0], dtype=pl.Float32)),
    ],
)
def test_labels_that_cannot_be_told_or_matched_are_refused(fitted, new):
    encoder = pcs.ShrinkageEncoder("ols").fit(rows_of(fitted).select("g"), Y)
    for use in (raw_fit(rows_of(fitted)).predict, encoder.transform):
        with pytest.raises(TypeError, match=r"'g' was fitted .* same type"):
            use(pl.DataFrame({"g": new}))


def test_one_column_of_objects_follows_the_rule():
    mixed = [dt.date(2024, 3, 1), dt.datetime(2024, 3, 1), Decimal("0.1"), 0.1]
    labels = pd.Series(mixed + BERLIN.gather([0, 0, 1, 1]).to_list(), dtype=object)
    data = pd.DataFrame({"g": labels, "y": Y})
    assert_allclose(raw_fit(data).predict(data), np.repeat(MEANS, 2))
    X = labels.to_numpy()[:, None]
    assert_allclose(pcs.ShrinkageEncoder("ols").fit(X, Y).transform(X)[:, 0], np.repeat(MEANS, 2))


def test_arrow_dictionaries_and_zeros():
    entries = pa.array(["d", None, "b", "c", "a", "d"])
    labels = pa.DictionaryArray.from_arrays([0, 5, 2, 2, 3, 3, 4, 4, 1, None], entries)
    table = pa.table({"g": labels, "y": [*Y, 99, 99]})
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        result = raw_fit(data)
        assert nw.from_native(result.tidy())["g"].to_list() == list("dbca")
        assert result.rows_left_out == 2
    encoder = pcs.ShrinkageEncoder("ols").fit(table.select(["g"]), table["y"])
    assert_allclose(encoder.encodings_[0], [5.25, 5.5, 6, 1.5])
    zeros = pa.table({"g": [0.0, -0.0, 1, 1, 2, 2, 3, 3], "y": Y})
    assert_allclose(raw_fit(zeros).tidy()["mean"], MEANS)


def test_pandas_tables_as_groupby_leaves_them():
    rows = pd.DataFrame({"g": np.repeat(list("abcd"), 2), "y": Y})
    expected = pcs.fit(rows, "y", "g").tidy()
    flat = rows.groupby("g").y.agg(["mean", "var", "count"])
    summary = pcs.fit_summary(flat, "mean", "g", var="var", count="count")
    pd.testing.assert_frame_equal(summary.tidy(), expected)
    pd.testing.assert_index_equal(summary.predict(flat).index, flat.index)
    nested = rows.groupby("g").agg({"y": ["mean", "var", "count"]})
    for table in (nested, nested.reset_index()):
        result = pcs.fit_summary(table, ("y", "mean"), "g", var=("y", "var"), count=("y", "count"))
        pd.testing.assert_frame_equal(result.tidy(), expected)
    assert list(flat.columns) == ["mean", "var", "count"]


def test_a_repeated_name_matters_only_if_it_is_used():
    names, columns = ["g", "y", "x", "x"], [TWICE, Y, Y, Y]
    for data in (pd.DataFrame(np.transpose(columns), columns=names), pa.table(columns, names)):
        assert_allclose(raw_fit(data).tidy()["mean"], MEANS)
        with pytest.raises(ValueError, match="several columns named 'x'"):
            pcs.fit(data, "x", "g")


def test_lists_are_not_labels():
    for make in (pd.DataFrame, pl.DataFrame, pa.table):
        with pytest.raises(TypeError, match="'g' must hold labels"):
            raw_fit(make({"g": [[k] for k in TWICE.tolist()], "y": Y}))


WITH_POLARS_ALONE = """
import sys

class Absent:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] in ("pandas", "pyarrow"):
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Absent())
import polars as pl
import pcs_jax as pcs

rows = pl.DataFrame({"g": list("aabbccdd"), "y": [1.0, 2, 4, 7, 3, 9, 5, 5.5]})
result = pcs.fit(rows, "y", "g", method="ols")
assert len(result.tidy()) == 4 and result.contrast({"b": 1, "a": -1})["raw"][0] == 4
assert result.predict(rows)[0] == 1.5 and "ols" in str(result)
lazy = pcs.fit(rows.lazy(), "y", "g", method="ols")
assert lazy.predict(rows.lazy()).collect()["estimate"][0] == 1.5
assert pcs.compare(rows.lazy(), "y", "g", methods="ols").tidy()["relative_error"][0] == 1
assert pcs.ShrinkageEncoder("ols").fit(rows.select("g"), rows["y"]).encodings_[0][0] == 1.5
"""


@pytest.mark.slow
def test_polars_needs_neither_pandas_nor_pyarrow():
    subprocess.run([sys.executable, "-c", WITH_POLARS_ALONE], check=True)
