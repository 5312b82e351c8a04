"""The table in a workbook, read by the rules for a CSV."""

import bisect
import itertools
from collections.abc import Iterator

import polars as pl

from pcs_jax._files.header import Header
from pcs_jax._files.ods import open_ods
from pcs_jax._files.other_workbooks import open_xls, open_xlsb
from pcs_jax._files.request import HEADER_SEARCH_ROWS, Batch, Request
from pcs_jax._files.sheets import UNCALCULATED, Cell, Hidden, Merged, Row, Sheet, shown
from pcs_jax._files.xlsx import open_xlsx
from pcs_jax._text.choices import one_of

OPENERS = {
    "Excel": open_xlsx,
    "Excel 97": open_xls,
    "Excel binary": open_xlsb,
    "OpenDocument": open_ods,
}
_ROWS_AT_ONCE = 2**14


def read_workbook(path: str, kind: str, request: Request) -> Iterator[Batch]:
    """The wanted columns of the one sheet that has them, wherever its header is."""
    if kind == "Excel binary":
        request.remark(
            "In .xlsb, errors such as #DIV/0! and the rest of a merged cell are read as empty, "
            "and hidden rows as data. Save it as .xlsx to have them checked."
        )
    with OPENERS[kind](path) as sheets:
        sheet = _choose_sheet(sheets, request)
        sample = _first_rows(sheet)
        names = [list(map(shown, row)) for row in sample]
        top = request.header_row(names)
        header = Header(names[top], request, "row")
        other_cells = header.other_cells(sample[top + 1 :])
        rows = _data_rows(itertools.islice(sheet.rows(), top + 1, None), header, sheet.merged())
        while some := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            yield _as_batch(some, header, other_cells)


def _first_rows(sheet: Sheet) -> list[list[Cell]]:
    return [
        [cells.get(i, "") for i in range(max(cells) + 1)]
        for _, cells in itertools.islice(sheet.rows(), HEADER_SEARCH_ROWS)
    ]


def _choose_sheet(sheets: dict[str, Sheet], request: Request) -> Sheet:
    if request.sheet is not None:
        return sheets[one_of("sheet", request.sheet, sheets)]
    if not sheets:
        raise ValueError("the workbook has no worksheet")
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    found = {
        name: max(
            (request.count_found(list(map(shown, row))) for row in _first_rows(sheet)), default=-1
        )
        for name, sheet in sheets.items()
    }
    if len(complete := [name for name in sheets if found[name] == len(request.names)]) > 1:
        raise ValueError(f"the sheets {complete} all have these columns; choose one with --sheet")
    return sheets[max(sheets, key=found.__getitem__)]


def _data_rows(rows: Iterator[Row], header: Header, merged: list[Merged]) -> Iterator[Row]:
    """The wanted cells of each row of data. A merged label fills its rows; a number counts once."""
    blocks = {
        column: sorted((b for b in merged if column in b.columns), key=lambda b: b.rows.start)
        for column in header.labels
    }
    starts = {column: [b.rows.start for b in found] for column, found in blocks.items() if found}
    current: dict[int, tuple[range, Cell | None]] = {}
    for number, cells in rows:
        is_data = header.is_data(number, cells)
        wanted = {i: cells[i] for i in header.positions.values() if i in cells}
        for column, tops in starts.items():
            block = blocks[column][bisect.bisect(tops, number) - 1]
            if block.rows.start == number:
                current[column] = block.rows, cells.get(block.columns.start)
            span, label = current.get(column, (range(0), None))
            if number in span and label is not None and (len(cells) > 1 or number > span.start):
                wanted[column] = label
        if UNCALCULATED in wanted.values():
            raise ValueError(
                f"{header.place(number)} has a formula that was never calculated; "
                "open the workbook in a spreadsheet program and save it"
            )
        if is_data:
            if isinstance(cells, Hidden):
                header.request.notice("Read as data, though hidden", header.place(number))
            yield number, wanted


def _as_batch(rows: list[Row], header: Header, other_cells: list[str]) -> Batch:
    columns, stored = {}, {}
    for name, position in header.positions.items():
        cells = [row.get(position) for _, row in rows]
        if name in header.request.numbers:
            numbers = [float(x) if isinstance(x, int | float) else None for x in cells]
            stored[name] = pl.Series(numbers, dtype=pl.Float64)
            texts = [x if isinstance(x, str) else None for x in cells]
        else:
            texts = [None if x is None else shown(x) for x in cells]
        columns[name] = pl.Series(texts, dtype=pl.String)
    return Batch(columns, lambda row: header.place(rows[row][0]), stored, other_cells=other_cells)
