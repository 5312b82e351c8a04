"""The cells of an OpenDocument spreadsheet, with its repeats spelled out only as they are read.

The libraries lay a sheet out as a full grid, so a file of 3 KB can ask for gigabytes.
"""

import contextlib
import datetime
import re
import zipfile
from collections.abc import Iterator
from xml.parsers import expat

from pcs_jax._files import limits
from pcs_jax._files.sheets import Cell, Hidden, Merged, Row, Sheet, shown_moment

_CELLS = ("table:table-cell", "table:covered-table-cell")
_PARAGRAPHS = ("text:p", "text:h")
_BLANKS = {"text:s": " ", "text:tab": "\t", "text:line-break": "\n"}
# Comments, drawings and guides to pronunciation hold text or tables that are not the cell's.
_ASIDES = ("office:annotation", "draw:", "table:shapes", "table:dde-links", "text:ruby-text")
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


@contextlib.contextmanager
def open_ods(path: str) -> Iterator[dict[str, Sheet]]:
    """The sheets by name."""
    book, parser = _Book(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = book.opened, book.closed
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = book.add_text, _refuse_type
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        limits.check_workbook(archive.getinfo("content.xml").file_size)
        parser.ParseFile(content)
    yield {name: Sheet(sheet.rows, sheet.merged.copy) for name, sheet in book.sheets.items()}


def _refuse_type(*_: object) -> None:
    raise expat.ExpatError("it declares a document type, which no workbook does")


class _Sheet:
    def __init__(self) -> None:
        # For each run of equal rows: their numbers, whether they are hidden, and their equal cells.
        self.runs: list[tuple[range, bool, list[tuple[range, Cell]]]] = []
        self.merged: list[Merged] = []
        self.filled = 0

    def rows(self) -> Iterator[Row]:
        for numbers, hidden, runs in self.runs:
            cells = {column: cell for columns, cell in runs for column in columns}
            yield from ((number, Hidden(cells) if hidden else cells) for number in numbers)


class _Book:
    """Gathers the sheets from the XML parser's events."""

    def __init__(self) -> None:
        self.sheets: dict[str, _Sheet] = {}
        self.sheet = _Sheet()
        self.numbers = self.columns = range(0)
        self.hidden = False
        self.cells: list[tuple[range, Cell]] = []
        self.attributes: dict[str, str] = {}
        self.text: list[str] = []
        self.depth_aside = self.depth_in_paragraph = 0

    def opened(self, tag: str, given: dict[str, str]) -> None:
        if self.depth_aside or tag.startswith(_ASIDES):
            self.depth_aside += 1
        elif tag in _CELLS:
            self.columns = _following(self.columns, _count(given, "table:number-columns-repeated"))
            self.attributes, self.text = given, []
        elif tag in _PARAGRAPHS:
            self.text.append("\n")
            self.depth_in_paragraph += 1
        elif tag in _BLANKS:
            self.add_text(_BLANKS[tag] * min(_count(given, "text:c"), 255))
        elif tag == "table:table-row":
            self.numbers = _following(self.numbers, _count(given, "table:number-rows-repeated"))
            self.hidden = given.get("table:visibility", "visible") != "visible"
            self.columns, self.cells = range(0), []
        elif tag == "table:table":
            self.sheet = self.sheets[given.get("table:name", str(len(self.sheets)))] = _Sheet()
            self.numbers = range(1)

    def add_text(self, text: str) -> None:
        if self.depth_in_paragraph and not self.depth_aside:
            self.text.append(text)

    def closed(self, tag: str) -> None:
        if self.depth_aside:
            self.depth_aside -= 1
        elif tag in _PARAGRAPHS:
            self.depth_in_paragraph -= 1
        elif tag in _CELLS:
            self._add_cell()
        elif tag == "table:table-row" and self.cells:
            self.sheet.runs.append((self.numbers, self.hidden, self.cells))

    def _add_cell(self) -> None:
        height, width = (
            _count(self.attributes, f"table:number-{x}-spanned") for x in ("rows", "columns")
        )
        if height * width > 1:
            top, left = self.numbers.start, self.columns.start
            self.sheet.merged.append(Merged(range(top, top + height), range(left, left + width)))
        cell = _value(self.attributes, "".join(self.text)[1:])
        if isinstance(cell, str) and not cell.strip():
            return
        self.cells.append((self.columns, cell))
        self.sheet.filled += len(self.numbers) * len(self.columns)
        if self.sheet.filled > limits.SHEET_CELLS or self.columns.stop > limits.SHEET_COLUMNS:
            raise ValueError(
                f"a sheet is over the limit of {limits.SHEET_CELLS:,} cells or "
                f"{limits.SHEET_COLUMNS:,} columns; save it as CSV"
            )


def _count(given: dict[str, str], name: str) -> int:
    if not (text := given.get(name, "1").strip()).isdecimal() or not int(text):
        raise expat.ExpatError(f"{name} is not a count")
    return int(text)


def _following(last: range, length: int) -> range:
    return range(last.stop, last.stop + length)


def _value(given: dict[str, str], text: str) -> Cell:
    """What the cell stores, or else the text that it shows."""
    if given.get("calcext:value-type") == "error":
        return text or "#ERROR"
    with contextlib.suppress(KeyError, ValueError, OverflowError):
        match given.get("office:value-type"):
            case "float" | "percentage" | "currency":
                return float(given["office:value"])
            case "boolean":
                return "TRUE" if given["office:boolean-value"].lower() in ("true", "1") else "FALSE"
            case "date":
                return shown_moment(datetime.datetime.fromisoformat(given["office:date-value"]))
            case "time" if parts := _DURATION.fullmatch(given["office:time-value"]):
                days, hours, minutes, seconds = (float(x or 0) for x in parts.groups()[1:])
                length = datetime.timedelta(days, seconds + 60 * minutes + 3600 * hours)
                return shown_moment(-length if parts[1] else length)
    return given.get("office:string-value") or text
