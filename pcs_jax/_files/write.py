"""Results as CSV or JSON."""

import json
import math
from typing import Any

import polars as pl

# A spreadsheet would run such a label as a formula, unless it is a plain number.
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def as_csv(frame: pl.DataFrame) -> str:
    """Full precision, missing numbers empty, and an apostrophe before a label like ``=1+1``."""

    def defused(text: pl.Series) -> pl.Series:
        risky = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
        return ("'" + text).zip_with(risky.fill_null(False), text).replace("", None)

    def written(column: pl.Series) -> pl.Series:
        if column.dtype in (pl.String, pl.Enum, pl.Categorical):
            return defused(column.cast(pl.String))
        return column.fill_nan(None) if column.dtype.is_float() else column

    names = defused(pl.Series(frame.columns))
    return pl.DataFrame(dict(zip(names, map(written, frame), strict=True))).write_csv()


def as_json(frame: pl.DataFrame) -> str:
    """A list with an object for each row. A number that is not finite is null."""

    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = (
        json.dumps(
            {name: plain(value) for name, value in row.items()}, ensure_ascii=False, default=str
        )
        for row in frame.iter_rows(named=True)
    )
    return "[\n" + ",\n".join(rows) + "\n]\n"
