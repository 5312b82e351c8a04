"""CSV and its relatives."""

import csv
import functools
import io
import itertools
import operator
from typing import Any

import polars as pl

from pcs_jax._files import decoding
from pcs_jax._files.request import HEADER_SEARCH_ROWS, Request
from pcs_jax._files.values import as_labels, as_numbers, decimal_mark_in

_DELIMITERS = ",;\t|"
_SAMPLE_CHARACTERS = 2**18


def read_delimited(raw: bytes, request: Request) -> pl.DataFrame:
    """The wanted columns of a text table, wherever its header is."""
    text, certain = decoding.decode(raw, request.encoding)
    csv.field_size_limit(2**31 - 1)
    delimiter, sample = _choose_delimiter(text, request)
    top = request.header_row(sample)
    header = sample[top]
    try:
        positions = request.positions(header)
    except ValueError as error:
        if certain or "".join(header).isascii():
            raise
        raise ValueError(f"{error} The file is not UTF-8; {decoding.advice(raw)}.") from None

    reader = _reader(text, delimiter)
    lines, columns = _read_rows(reader, top, header, list(positions.values()), request)
    cells = {
        name: pl.Series(column, dtype=pl.String)
        for name, column in zip(positions, columns, strict=True)
    }
    if not certain:
        used = {label for name in request.labels for label in cells[name].unique()}
        request.remarks += filter(None, [decoding.review_guess(raw, used)])

    def likely_mark(column: pl.Series) -> str | None:
        dotted = column.str.contains(".", literal=True)
        # Thousands would leave the numbers below 1,000 without a point.
        always_dotted = (dotted | ~column.str.contains(r"\d")).all()
        if dotted.any() and (delimiter == "," or (delimiter != ";" and always_dotted)):
            return "."
        labels = {positions[name] for name in request.labels}
        return decimal_mark_in(
            [x for row in sample[top + 1 :] for i, x in enumerate(row) if i not in labels]
        )

    return pl.DataFrame(
        {
            name: as_numbers(
                name,
                column,
                request,
                lambda row: f"line {lines[row]}",
                functools.partial(likely_mark, column),
            )
            if name in request.numbers
            else as_labels(column)
            for name, column in cells.items()
        }
    )


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _choose_delimiter(text: str, request: Request) -> tuple[str, list[list[str]]]:
    """The delimiter under which the header has the wanted columns, and the first rows."""
    samples = {
        delimiter: list(
            itertools.islice(_reader(text[:_SAMPLE_CHARACTERS], delimiter), HEADER_SEARCH_ROWS)
        )
        for delimiter in request.delimiter or _DELIMITERS
    }

    def merit(delimiter: str) -> tuple[int, int]:
        rows = samples[delimiter]
        return max(map(request.count_found, rows), default=0), max(map(len, rows[:20]), default=0)

    delimiter = max(samples, key=merit)
    return delimiter, samples[delimiter]


def _read_rows(
    reader: Any, top: int, header: list[str], positions: list[int], request: Request
) -> tuple[list[int], list[Any]]:
    """The line of each data row, and the wanted columns. A misaligned row is refused."""
    for _ in itertools.islice(reader, top + 1):
        pass
    width = max(i for i, name in enumerate(header) if name.strip()) + 1
    pick = operator.itemgetter(*positions, positions[0])
    lines, rows, skipped = [], [], []
    line = reader.line_num
    for row in reader:
        first, line = line + 1, reader.line_num
        if line > first:
            _refuse_open_quote(row, first, reader.dialect.delimiter, width)
        if len(row) != width or not row[-1] or row[0] == header[0]:
            filled = [i for i, cell in enumerate(row) if cell.strip()]
            if not filled or row == header:
                continue
            if len(row) == 1 < width:
                skipped.append(first)
                continue
            if len(row) < width or filled[-1] >= max(width, len(header)):
                raise ValueError(
                    f"line {first} has {len(row)} fields and the header has {width}; complete the "
                    "row, quote a field that holds the delimiter, or set --delimiter"
                )
        lines.append(first)
        rows.append(pick(row))
    if skipped:
        listed = ", ".join(map(str, skipped[:10])) + ", ..." * (len(skipped) > 10)
        request.remarks.append(f"Skipped as notes, having one field: line {listed}.")
    return lines, [[row[k] for row in rows] for k in range(len(positions))]


def _refuse_open_quote(row: list[str], line: int, delimiter: str, width: int) -> None:
    """A field may span lines, but one that looks like several whole rows is a mistake."""
    for field in row:
        if field.count("\n") > 1 and field.count(delimiter) >= 2 * (width - 1):
            raise ValueError(
                f"line {line} opens a quote that swallows other rows, at {field[:30]!r}; "
                "close or remove it"
            )
