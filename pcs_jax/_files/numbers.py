"""From the text in a file's cells to numbers, by one set of rules for every format."""

import re
from collections.abc import Sequence

import polars as pl

from pcs_jax._files.request import Batch, Request
from pcs_jax._text.display import quoted

_MISSING = r"(?i)^(|\.[a-z]?|na|n/a|n\.a\.|#n/a|<na>|[+-]?nan|null|none|\\N)$"
_INFINITE = r"(?i)^[+-]?inf(inity)?$"
_MARK_NAMES = {".": "point", ",": "comma"}
# Minus signs, narrow spaces, and the digits and marks of East Asian and Arabic keyboards.
_SPELLINGS = {
    **dict.fromkeys("−–－", "-"),
    **dict.fromkeys("\xa0\u2009\u202f", " "),
    **dict(zip("＋．，％", "+.,%", strict=True)),
    **{chr(zero + digit): str(digit) for zero in (0xFF10, 0x660, 0x6F0) for digit in range(10)},
}
_TRUTHS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero"], "1"),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "falso"], "0"),
}
_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr|zł|Kč)"
_UNIT = rf"^[+-]?({_CURRENCY}) ?[+-]?[\d.,]|[\d.,] ?({_CURRENCY}|%)$"


class NumberColumn:
    """One column, read in batches.

    The last row may be the one that tells the decimal mark, so each batch is read under every
    mark that still fits, and ``decimal_mark`` chooses at the end.
    """

    def __init__(self, name: str, request: Request) -> None:
        self.name, self.request = name, request
        self.marks = list(request.decimal or ".,")
        # The first example of each kind of value, in words.
        self._examples: dict[str, str] = {}
        self._units: dict[str, str] = {}
        self._doubt: tuple[str, Batch] | None = None
        self._some_dotted, self._all_dotted = False, True

    def read(self, batch: Batch) -> dict[str, pl.Series]:
        """The batch's numbers under each decimal mark that fits all rows so far."""
        typed = batch.columns[self.name]
        if typed.dtype.is_numeric() or typed.dtype == pl.Boolean:
            readings = dict.fromkeys(self.marks, typed.cast(pl.Float64))
            bare = typed.is_not_null()
        else:
            readings, bare = self._read_text(as_text(typed), batch)
        if (stored := batch.stored.get(self.name)) is not None:
            readings = {mark: x.fill_null(stored) for mark, x in readings.items()}
            bare = bare | stored.is_not_null()
        numbers = readings[self.marks[0]].fill_nan(None)
        if self.name not in self.request.infinite_allowed and numbers.is_infinite().any():
            example = self._example(batch, numbers.is_infinite())
            raise ValueError(f"column {self.name!r} must be finite, but {example}")
        self._remember("bare", batch, bare & (numbers != 0))
        self._remember("not binary", batch, (numbers != 0) & (numbers != 1))
        self._refuse_mixtures()
        return readings

    def _read_text(self, typed: pl.Series, batch: Batch) -> tuple[dict[str, pl.Series], pl.Series]:
        """The readings, and which rows have no unit."""
        plain = typed.cast(pl.Float64, strict=False)
        others = typed.filter(plain.is_null()).drop_nulls()
        if "." in self.marks and others.str.contains(_MISSING).all():
            bare = plain.is_not_null()
            if self.marks == ["."]:
                return {".": plain}, bare
            if not typed.filter(bare).str.contains(".", literal=True).any():
                self._all_dotted = self._all_dotted and not bare.any()
                return dict.fromkeys(self.marks, plain), bare

        text, bare = self._without_units(self._without_words(_tidy(typed), batch), batch)
        readings = {mark: _parse(text, mark) for mark in self.marks}
        unread = {mark: text.is_not_null() & x.is_null() for mark, x in readings.items()}
        self.marks = [mark for mark in readings if not unread[mark].any()]
        if not self.marks:
            mark = min(unread, key=lambda mark: unread[mark].sum())
            advice = "correct it, or leave it empty if it is missing"
            cell = text.filter(unread[mark])[0]
            if re.fullmatch(r"\([\d., ]+\)", cell):
                advice = "brackets may mean a loss or a standard error, so write it without them"
            elif _decimal_mark_in([cell]) not in (None, mark):
                advice = (
                    f"the decimal mark is a {_MARK_NAMES[mark]}, so correct it or set --decimal"
                )
            example = self._example(batch, unread[mark])
            raise ValueError(f"column {self.name!r} must hold numbers, but {example}; {advice}")
        if len(self.marks) == 2:
            self._weigh_marks(text, readings, batch)
        return {mark: readings[mark] for mark in self.marks}, bare

    def _without_words(self, text: pl.Series, batch: Batch) -> pl.Series:
        digits = text.str.to_lowercase().replace_strict(_TRUTHS, default=None)
        self._remember("word", batch, digits.is_not_null())
        return digits.fill_null(text)

    def _without_units(self, text: pl.Series, batch: Batch) -> tuple[pl.Series, pl.Series]:
        # Brackets alone may hold a standard error, but around money they mean a loss.
        loss = rf"^\(({_CURRENCY} ?[\d., ]+|[\d., ]+{_CURRENCY})\)$|^({_CURRENCY}) ?\(([\d., ]+)\)$"
        signed = text.str.replace(loss, "-${1}${2}${3}")
        if not signed.str.contains(_UNIT).any():
            return text, text.is_not_null()
        units = signed.str.extract(_UNIT, 1).fill_null(signed.str.extract(_UNIT, 2))
        for unit in units.drop_nulls().unique(maintain_order=True)[:2]:
            self._units.setdefault(unit, self._example(batch, units == unit))
        stripped = signed.str.replace(f" ?({_CURRENCY}|%) ?", "")
        return stripped.zip_with(units.is_not_null(), text), units.is_null()

    def _weigh_marks(self, text: pl.Series, readings: dict[str, pl.Series], batch: Batch) -> None:
        dotted = text.str.contains(".", literal=True)
        self._some_dotted = self._some_dotted or dotted.any()
        self._all_dotted = self._all_dotted and (dotted | ~text.str.contains(r"\d")).all()
        differs = readings["."].ne_missing(readings[","])
        if self._doubt is None and differs.any():
            point, comma = (readings[mark].filter(differs)[0] for mark in ".,")
            example = self._example(batch, differs)
            self._doubt = f"{example}, which could be {point:.15g} or {comma:.15g}", batch

    def _example(self, batch: Batch, rows: pl.Series) -> str:
        row = rows.arg_true()[0]
        cell = as_text(batch.columns[self.name][row : row + 1])[0]
        if cell is None:
            cell = f"{batch.stored[self.name][row]:.15g}"
        return f"{batch.where(row)} has {quoted(cell)}"

    def _remember(self, kind: str, batch: Batch, rows: pl.Series) -> None:
        if kind not in self._examples and rows.any():
            self._examples[kind] = self._example(batch, rows)

    def _refuse_mixtures(self) -> None:
        seen, units = self._examples, list(self._units.values())
        if "word" in seen and "not binary" in seen:
            raise ValueError(
                f"column {self.name!r} must hold numbers, but {seen['word']}, and is not all yes "
                f"or no, since {seen['not binary']}; correct it, or leave it empty if it is missing"
            )
        if "%" in self._units and "bare" in seen:
            units.append(seen["bare"])
        if len(units) > 1:
            raise ValueError(
                f"column {self.name!r} mixes units: {units[0]} and {units[1]}; write them alike"
            )

    def decimal_mark(self) -> str:
        """The mark to use, once all rows are read. What was made of words and units is remarked."""
        if "word" in self._examples:
            self.request.remark(f"In {self.name}, true or yes was read as 1, and false or no as 0.")
        for unit in self._units:
            shown = "5%" if unit == "%" else f"{unit}5"
            self.request.remark(f"In {self.name}, the unit {unit} was dropped: {shown} is 5.")
        if len(self.marks) == 1 or self._doubt is None:
            return self.marks[0]
        doubt, batch = self._doubt
        # Thousands would leave the numbers below 1,000 without a point.
        if self._some_dotted and (
            batch.delimiter == "," or (batch.delimiter not in (";", None) and self._all_dotted)
        ):
            return "."
        if mark := _decimal_mark_in(batch.other_cells):
            return mark
        raise ValueError(
            f"in column {self.name!r}, {doubt}; "
            "use --decimal point for the first or --decimal comma for the second"
        )


def is_value(cell: str) -> bool:
    """Whether the cell could be meant as a number, a yes or no, or a missing value."""
    return cell.lower() in _TRUTHS or any(
        re.search(pattern, cell) for pattern in (r"^[^(\[a-zA-Z]*\d|^#", _MISSING, _INFINITE)
    )


def as_text(column: pl.Series) -> pl.Series:
    """Any flat column as text. Polars does not cast a duration."""
    if column.dtype != pl.Duration:
        return column.cast(pl.String)
    text = pl.Series(column.name, [None if x is None else str(x) for x in column], pl.String)
    # Python's durations stop at microseconds.
    return text if text.n_unique() == column.n_unique() else column.dt.to_string("polars")


def _pattern(decimal: str) -> str:
    point, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}([{other} '’]\d{{3}})+"
    if decimal == ".":
        grouped += r"|[1-9]\d?(,\d\d)+,\d{3}"  # lakhs and crores
    return rf"^[+-]?((\d+|{grouped})({point}\d*)?|{point}\d+)([eE][+-]?\d+)?$"


def _tidy(text: pl.Series) -> pl.Series:
    text = text.str.replace_many(_SPELLINGS).str.strip_chars()
    # Ledgers put the sign last.
    text = text.str.replace(r"^(\d[\d., ]*\d|\d)-$", "-${1}")
    return text.set(text.str.contains(_MISSING).fill_null(False), None)


def _parse(text: pl.Series, decimal: str) -> pl.Series:
    """The numbers under this decimal mark, and null where there is none."""
    valid = text.str.contains(_pattern(decimal)) | text.str.contains(_INFINITE)
    bare = text.str.replace_many(dict.fromkeys(f"{',' if decimal == '.' else '.'} '’", ""))
    numbers = bare.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return numbers.set(~valid.fill_null(False), None)


def _decimal_mark_in(texts: Sequence[str]) -> str | None:
    """The decimal mark, if some of these cells can be read under one mark only, and all agree."""
    text = _tidy(pl.Series(texts, dtype=pl.String))
    point, comma = (_parse(text, mark).is_not_null() for mark in ".,")
    marks = [mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()]
    return marks[0] if len(marks) == 1 else None
