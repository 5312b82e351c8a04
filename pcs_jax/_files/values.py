"""From the text in a file's cells to labels and numbers."""

from collections.abc import Callable, Sequence

import polars as pl

from pcs_jax._files.request import Request

_MISSING = r"(?i)^(|\.[a-z]?|na|n/a|n\.a\.|#n/a|<na>|nan|null|none|\\N)$"
_INFINITE = r"(?i)^[+-]?inf(inity)?$"
_MARK_NAMES = {".": "point", ",": "comma"}


def as_labels(text: pl.Series) -> pl.Series:
    """Labels as typed, less stray spaces. Only an empty one is missing."""
    return text.str.strip_chars().str.normalize("NFC").replace("", None)


def _pattern(decimal: str) -> str:
    point, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}([{other} '’]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    return rf"^[+-]?((\d+|{grouped})({point}\d*)?|{point}\d+)([eE][+-]?\d+)?$"


def _tidy(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars().str.replace_many(["−", "\xa0", "\u202f"], ["-", " ", " "])
    return text.set(text.str.contains(_MISSING).fill_null(False), None)


def _parse(text: pl.Series, decimal: str) -> pl.Series:
    """The numbers under this decimal mark, and null where there is none."""
    valid = text.str.contains(_pattern(decimal)) | text.str.contains(_INFINITE)
    bare = text.str.replace_all(f"[{',' if decimal == '.' else '.'} '’]", "")
    return (
        bare.str.replace(",", ".").cast(pl.Float64, strict=False).set(~valid.fill_null(False), None)
    )


def decimal_mark_in(texts: Sequence[str]) -> str | None:
    """The decimal mark, if some of these cells can be read under one mark only, and all agree."""
    text = _tidy(pl.Series(texts, dtype=pl.String))
    point, comma = (_parse(text, mark).is_not_null() for mark in ".,")
    marks = [mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()]
    return marks[0] if len(marks) == 1 else None


def as_numbers(
    name: str,
    text: pl.Series,
    request: Request,
    where: Callable[[int], str],
    likely_mark: Callable[[], str | None] = lambda: None,
) -> pl.Series:
    """The column as numbers. ``likely_mark`` is asked only if both decimal marks would fit."""
    typed, text = text, _tidy(text)
    readings = {mark: _parse(text, mark) for mark in request.decimal or ".,"}
    unread = {mark: text.is_not_null() & x.is_null() for mark, x in readings.items()}
    fitting = [mark for mark in readings if not unread[mark].any()]
    if not fitting:
        mark = min(unread, key=lambda mark: unread[mark].sum())
        row = unread[mark].arg_true()[0]
        other = decimal_mark_in([typed[row]]) not in (None, mark)
        raise ValueError(
            f"column {name!r} must hold numbers, but {where(row)} has {typed[row]!r}; "
            + (
                f"the decimal mark is a {_MARK_NAMES[mark]}, so correct it or set --decimal"
                if other
                else "correct it, or leave it empty if it is missing"
            )
        )
    if len(fitting) == 2 and (differs := readings["."].ne_missing(readings[","])).any():
        if (likely := likely_mark()) is None:
            row = differs.arg_true()[0]
            raise ValueError(
                f"in column {name!r}, {typed[row]!r} on {where(row)} could be "
                f"{readings['.'][row]:.15g} or {readings[','][row]:.15g}; "
                "use --decimal point for the first or --decimal comma for the second"
            )
        fitting = [likely]
    numbers = readings[fitting[0]]
    if name not in request.infinite_allowed and numbers.is_infinite().any():
        row = numbers.is_infinite().arg_true()[0]
        raise ValueError(f"column {name!r} must be finite, but {where(row)} has {typed[row]!r}")
    return numbers
