"""The cells of .xls, .xlsb and .ods workbooks, which libraries read a whole sheet at a time."""

import contextlib
import datetime
import functools
import io
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.parsers import expat

from pcs_jax._files import limits
from pcs_jax._files.sheets import (
    Cell,
    Merged,
    Row,
    Sheet,
    built_in_format,
    number_format,
    shown_moment,
)

# In .xlsb, the record that gives a sheet's first and last rows and columns.
_EXTENT_RECORD = re.compile(rb"\x94\x01\x10(.{16})", re.DOTALL)


@contextlib.contextmanager
def open_xls(path: str) -> Iterator[dict[str, Sheet]]:
    """The sheets of an Excel 97 workbook by name."""
    import xlrd

    options = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
    try:
        book = xlrd.open_workbook(path, **options)
    except xlrd.XLRDError as error:
        raise xlrd.XLRDError(f"{error}. If it has a password, save it without one") from None
    makers = []
    for style in book.xf_list:
        code = getattr(book.format_map.get(style.format_key), "format_str", None)
        makers.append(number_format(code or built_in_format(style.format_key), book.datemode == 1))

    def convert(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return "TRUE" if cell.value else "FALSE"
        if isinstance(cell.value, str) or (make := makers[cell.xf_index]) is None:
            return cell.value
        return make(cell.value)

    def rows(sheet: Any) -> Iterator[Row]:
        return _sparse(map(convert, row) for row in sheet.get_rows())

    def merged(sheet: Any) -> list[Merged]:
        return [
            Merged(range(top + 1, bottom + 1), range(left, right))
            for top, bottom, left, right in sheet.merged_cells
        ]

    with book:
        yield {
            sheet.name: Sheet(functools.partial(rows, sheet), functools.partial(merged, sheet))
            for sheet in book.sheets()
        }


@contextlib.contextmanager
def open_xlsb(path: str) -> Iterator[dict[str, Sheet]]:
    """The sheets of a binary workbook by name."""
    with zipfile.ZipFile(path) as archive:
        _check_bytes(archive)
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.bin", name):
                with archive.open(name) as sheet:
                    if record := _EXTENT_RECORD.search(sheet.read(4096)):
                        _, bottom, _, right = struct.unpack("<4I", record[1])
                        _check_extent(bottom + 1, right + 1)
    with _open_with_calamine(path, []) as sheets:
        yield sheets


@contextlib.contextmanager
def open_ods(path: str) -> Iterator[dict[str, Sheet]]:
    """The sheets of an OpenDocument spreadsheet by name."""
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        _check_bytes(archive)
        surveys = _survey_ods(content)
    with _open_with_calamine(path, surveys) as sheets:
        yield sheets


class _Survey:
    """What calamine does not tell of an OpenDocument sheet: its merged cells and its errors."""

    def __init__(self) -> None:
        self.merged: list[Merged] = []
        self.errors: dict[tuple[int, int], str] = {}
        self.row = self.column = self.next_row = self.width = 0

    def opened(self, tag: str, given: dict[str, str]) -> None:
        def count(what: str) -> int:
            return int(given.get(f"table:number-{what}", 1))

        if tag == "table:table-row":
            self.row, self.column = self.next_row, 0
            self.next_row += count("rows-repeated")
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            row, column = self.row, self.column
            self.column += count("columns-repeated")
            if "office:value-type" in given:
                self.width = max(self.width, self.column)
                _check_extent(self.next_row, self.width)
            if given.get("calcext:value-type") == "error":
                self.errors[row, column] = "#ERROR"
            rows, columns = count("rows-spanned"), count("columns-spanned")
            if rows * columns > 1:
                block = Merged(range(row + 1, row + 1 + rows), range(column, column + columns))
                self.merged.append(block)


def _survey_ods(content: IO[bytes]) -> list[_Survey]:
    surveys: list[_Survey] = []

    def opened(tag: str, given: dict[str, str]) -> None:
        if tag == "table:table":
            surveys.append(_Survey())
        elif surveys:
            surveys[-1].opened(tag, given)

    parser = expat.ParserCreate()
    parser.StartElementHandler = opened
    parser.ParseFile(content)
    return surveys


@contextlib.contextmanager
def _open_with_calamine(path: str, surveys: list[_Survey]) -> Iterator[dict[str, Sheet]]:
    import python_calamine

    def convert(value: Any) -> Cell:
        if isinstance(value, bool):
            return "TRUE" if value else "FALSE"
        if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            return shown_moment(value)
        return value

    def rows(name: str, survey: _Survey) -> Iterator[Row]:
        grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for (row, column), error in survey.errors.items():
            if row < len(grid) and column < len(grid[row]):
                grid[row][column] = grid[row][column] or error
        return _sparse(map(convert, row) for row in grid)

    # Given a path, calamine would go by its ending.
    with open(path, "rb") as file, python_calamine.CalamineWorkbook.from_filelike(file) as book:
        surveys = surveys or [_Survey() for _ in book.sheet_names]
        yield {
            name: Sheet(functools.partial(rows, name, survey), survey.merged.copy)
            for name, survey in zip(book.sheet_names, surveys, strict=False)
        }


def _sparse(grid: Iterator[Iterator[Cell]]) -> Iterator[Row]:
    for number, row in enumerate(grid, 1):
        cells = {i: x for i, x in enumerate(row) if not isinstance(x, str) or x.strip()}
        if cells:
            yield number, cells


def _check_bytes(archive: zipfile.ZipFile) -> None:
    if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_BYTES:
        raise ValueError(
            f"the workbook holds over the limit of {limits.WORKBOOK_BYTES >> 20:,} MiB; "
            "save the sheet as CSV or .xlsx"
        )


def _check_extent(rows: int, columns: int) -> None:
    if rows * columns > limits.SHEET_CELLS:
        raise ValueError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, over the limit of "
            f"{limits.SHEET_CELLS:,} cells; clear any stray cell, or save it as CSV or .xlsx"
        )
