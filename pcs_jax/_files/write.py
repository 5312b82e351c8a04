"""Results as CSV or JSON."""

import json
import math
from typing import Any

import polars as pl

from pcs_jax._files.numbers import as_text
from pcs_jax._text.display import UNPRINTABLE, printable

# A spreadsheet would run such a label as a formula, unless it is a plain number.
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def as_csv(frame: pl.DataFrame, terminal: bool = False) -> str:
    """Full precision, missing numbers empty, and an apostrophe before a label like ``=1+1``.

    For a terminal, control characters are escaped too.
    """

    def defused(text: pl.Series) -> pl.Series:
        if terminal:
            text = pl.Series([None if x is None else printable(x) for x in text], dtype=pl.String)
        risky = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
        return ("'" + text).zip_with(risky.fill_null(False), text).replace("", None)

    def written(column: pl.Series) -> pl.Series:
        if column.dtype in (pl.String, pl.Enum, pl.Categorical, pl.Duration):
            return defused(as_text(column))
        return column.fill_nan(None) if column.dtype.is_float() else column

    names = defused(pl.Series(frame.columns))
    return pl.DataFrame(dict(zip(names, map(written, frame), strict=True))).write_csv()


def as_json(frame: pl.DataFrame) -> str:
    """A list with an object for each row. A number that is not finite is null."""

    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    def written(row: dict[str, Any]) -> str:
        values = {name: plain(value) for name, value in row.items()}
        text = json.dumps(values, ensure_ascii=False, default=str)
        return UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)

    frame = frame.with_columns(as_text(x) for x in frame if x.dtype == pl.Duration)
    rows = map(written, frame.iter_rows(named=True))
    return "[\n" + ",\n".join(rows) + "\n]\n"
