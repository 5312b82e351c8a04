"""Stata, SPSS and SAS files."""

import collections
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from pcs_jax._files.request import Batch, Request

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
# Stata counts these periods from 1960, and shows them as 2024m3.
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
# Formats that pyreadstat would leave as numbers.
_DATE_FORMAT = re.compile(r"%-?t?d|QYR|MOYR|WKYR")
_DATETIME_FORMAT = re.compile(r"%-?tc")


def read_statistical(path: str, kind: str, request: Request) -> Iterator[Batch]:
    """The wanted columns, with labels as their program shows them."""
    import pyreadstat

    def read(**options: Any) -> Any:
        reader = getattr(pyreadstat, _READERS[kind])
        if request.encoding is not None:
            options["encoding"] = request.encoding
        return reader(path, output_format="dict", **options)

    meta = read(metadataonly=True)[1]
    own = {name: meta.column_names[i] for name, i in request.positions(meta.column_names).items()}
    formats = {name: meta.original_variable_types.get(own[name]) or "" for name in own}
    try:
        data, meta = read(
            usecols=list(set(own.values())),
            extra_date_formats=list(filter(_DATE_FORMAT.match, formats.values())),
            extra_datetime_formats=list(filter(_DATETIME_FORMAT.match, formats.values())),
        )
    except OverflowError:
        raise ValueError(
            f"one of the columns {list(own)} has a date that is out of range"
        ) from None

    columns = {}
    for name in own:
        column = pl.Series(name, list(data[own[name]]), strict=False)
        if column.dtype.is_float():
            column = column.fill_nan(None)
        if name not in request.numbers:
            single = meta.readstat_variable_types[own[name]] == "float"
            labels = meta.variable_value_labels.get(own[name])
            column = _as_shown(column, formats[name], single, labels)
        columns[name] = column
    yield Batch(columns, lambda row: request.place("row", row + 1))


def _as_shown(
    column: pl.Series, display: str, single: bool, labels: dict[Any, str] | None
) -> pl.Series:
    if column.dtype.is_float():
        if (column % 1 == 0).all() and (column.abs() < 2**63).all():
            column = column.cast(pl.Int64)
        elif single:
            column = column.cast(pl.Float32).cast(pl.String).cast(pl.Float64)
    if labels and not column.dtype.is_temporal():
        return _with_value_labels(column, labels)
    if column.dtype.is_integer() and (period := re.match(r"%-?t([wmqh])", display)):
        count = _PERIODS_IN_A_YEAR[period[1]]
        column = column.cast(pl.Int64)
        year, within = 1960 + column // count, column % count + 1
        return year.cast(pl.String) + period[1] + within.cast(pl.String)
    return column


def _with_value_labels(column: pl.Series, labels: dict[Any, str]) -> pl.Series:
    """Labels in the order of their codes. Codes with no label, or a shared one, stay apart."""
    codes = column.drop_nulls().unique().sort().to_list()
    plain = {code: str(code).removesuffix(".0") if code != str(code) else code for code in codes}
    texts = {code: labels.get(code, "").strip() or plain[code] for code in codes if plain[code]}
    uses = collections.Counter(texts.values())
    texts = {
        code: text if uses[text] == 1 else f"{text} ({plain[code]})" for code, text in texts.items()
    }
    return column.replace_strict(texts, default=None, return_dtype=pl.Enum(list(texts.values())))
