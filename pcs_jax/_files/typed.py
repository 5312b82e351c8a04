"""Files whose columns have types: Parquet, Excel, Stata and SPSS."""

import collections
import io
from typing import Any

import polars as pl

from pcs_jax._files.request import HEADER_SEARCH_ROWS, Request
from pcs_jax._files.values import as_labels, as_numbers
from pcs_jax._text.choices import one_of


def _convert(name: str, column: pl.Series, request: Request, first_row: int = 1) -> pl.Series:
    if column.dtype.is_nested() or column.dtype == pl.Binary:
        raise ValueError(
            f"column {name!r} holds {column.dtype}, which is neither a label nor a number"
        )
    if name not in request.numbers:
        return as_labels(column) if column.dtype == pl.String else column
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        return column.cast(pl.Float64)
    return as_numbers(name, column.cast(pl.String), request, lambda row: f"row {row + first_row}")


def read_parquet(raw: bytes, request: Request) -> pl.DataFrame:
    """The wanted columns of a Parquet file."""
    names = list(pl.read_parquet_schema(raw))
    wanted = {name: names[i] for name, i in request.positions(names).items()}
    frame = pl.read_parquet(raw, columns=list(dict.fromkeys(wanted.values())))
    return pl.DataFrame({name: _convert(name, frame[own], request) for name, own in wanted.items()})


def read_excel(raw: bytes, request: Request) -> pl.DataFrame:
    """The wanted columns of the one sheet that has them, wherever its header is."""
    import fastexcel

    book = fastexcel.read_excel(raw)

    def load(sheet: str, kind: Any, rows: int | None = None) -> pl.DataFrame:
        return book.load_sheet(
            sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=kind
        ).to_polars()

    sheets = (
        book.sheet_names
        if request.sheet is None
        else [one_of("sheet", request.sheet, book.sheet_names)]
    )
    samples = {sheet: load(sheet, "string", HEADER_SEARCH_ROWS).rows() for sheet in sheets}
    found = {
        sheet: max(map(request.count_found, rows), default=-1) for sheet, rows in samples.items()
    }
    if len(complete := [sheet for sheet in sheets if found[sheet] == len(request.names)]) > 1:
        raise ValueError(f"the sheets {complete} all have these columns; choose one with --sheet")
    sheet = max(sheets, key=found.__getitem__)
    top = request.header_row(samples[sheet])
    positions = request.positions(samples[sheet][top])

    text, numbers = (load(sheet, kind)[top + 1 :] for kind in ("string", "float"))
    columns = {}
    for name, position in positions.items():
        column = text.to_series(position)
        if name in request.numbers:
            # As text a stored number is rounded, so text serves only where it was typed.
            stored = numbers.to_series(position)
            column = stored.fill_null(
                _convert(name, column.set(stored.is_not_null(), None), request, top + 2)
            )
        columns[name] = _convert(name, column, request)
    blank = text.select(pl.all_horizontal(pl.all().is_null())).to_series()
    return pl.DataFrame(columns).filter(~blank)


def read_statistical(raw: bytes, request: Request, kind: str) -> pl.DataFrame:
    """The wanted columns of a Stata (``"dta"``) or SPSS (``"sav"``) file, with value labels."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    data, meta = read(io.BytesIO(raw), output_format="dict", encoding=request.encoding)
    names, columns = list(data), {}
    for name, position in request.positions(names).items():
        column = pl.Series(list(data[names[position]]), strict=False)
        column = column.fill_nan(None) if column.dtype.is_float() else column
        labels = meta.variable_value_labels.get(names[position])
        if name not in request.numbers and labels:
            column = _with_value_labels(column, labels)
        elif column.dtype.is_float() and (column % 1 == 0).all() and (column.abs() < 2**53).all():
            column = column.cast(pl.Int64)
        columns[name] = _convert(name, column, request)
    return pl.DataFrame(columns)


def _with_value_labels(column: pl.Series, labels: dict[Any, str]) -> pl.Series:
    """Labels in the order of their codes. Codes with no label, or a shared one, stay apart."""
    codes = column.drop_nulls().unique().sort().to_list()
    plain = {code: code if isinstance(code, str) else f"{code:.15g}" for code in codes}
    texts = {code: labels.get(code, "").strip() or plain[code] for code in codes if plain[code]}
    uses = collections.Counter(texts.values())
    texts = {
        code: text if uses[text] == 1 else f"{text} ({plain[code]})" for code, text in texts.items()
    }
    return column.replace_strict(texts, default=None, return_dtype=pl.Enum(list(texts.values())))
