"""The cells of .xls and .xlsb workbooks, which libraries read a whole sheet at a time."""

import contextlib
import datetime
import functools
import io
import re
import struct
import zipfile
from collections.abc import Container, Iterator
from typing import Any

from pcs_jax._files import limits
from pcs_jax._files.sheets import (
    Cell,
    Hidden,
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
        hidden = {row + 1 for row, layout in sheet.rowinfo_map.items() if layout.hidden}
        return _sparse((map(convert, row) for row in sheet.get_rows()), hidden)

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
    """The worksheets of a binary workbook by name."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with zipfile.ZipFile(path) as archive:
        limits.check_workbook(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            if re.fullmatch(r"xl.worksheets.[^/]*\.bin", member.filename, re.IGNORECASE):
                with archive.open(member) as sheet:
                    if record := _EXTENT_RECORD.search(sheet.read(4096)):
                        _, bottom, _, right = struct.unpack("<4I", record[1])
                        _check_extent(bottom + 1, right + 1, member.file_size)

    def convert(value: Any) -> Cell:
        if isinstance(value, bool):
            return "TRUE" if value else "FALSE"
        if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            return shown_moment(value)
        return value

    def rows(name: str) -> Iterator[Row]:
        grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return _sparse(map(convert, row) for row in grid)

    # Given a path, calamine would go by its ending.
    with open(path, "rb") as file, CalamineWorkbook.from_filelike(file) as book:
        yield {
            sheet.name: Sheet(functools.partial(rows, sheet.name), list)
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        }


def _sparse(grid: Iterator[Iterator[Cell]], hidden: Container[int] = ()) -> Iterator[Row]:
    for number, row in enumerate(grid, 1):
        cells = {i: x for i, x in enumerate(row) if not isinstance(x, str) or x.strip()}
        if cells:
            yield number, Hidden(cells) if number in hidden else cells


def _check_extent(rows: int, columns: int, stored_bytes: int) -> None:
    """Calamine lays the whole extent out, so a small file must not span a large one."""
    most = min(limits.SHEET_CELLS, limits.EMPTY_CELLS + stored_bytes)
    if rows * columns > most:
        raise ValueError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, over the limit of "
            f"{most:,} cells for its size; clear any stray cell, or save it as CSV or .xlsx"
        )
