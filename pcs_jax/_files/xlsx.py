"""The cells of an .xlsx workbook, streamed from its XML.

The fast libraries lay a sheet out as a full grid, so one stray cell can ask for 500 GB, and they
give an error such as #DIV/0! as an empty cell.
"""

import contextlib
import datetime
import functools
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any
from xml.parsers import expat

from pcs_jax._files import limits
from pcs_jax._files.sheets import (
    UNCALCULATED,
    Cell,
    Merged,
    Row,
    Sheet,
    built_in_format,
    number_format,
    shown_moment,
)

_PIECE_BYTES = 2**16
_MERGED = re.compile(rb"""mergeCell\s[^<>]*?ref=["']([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)""")
_ESCAPE = re.compile(r"_x([0-9A-Ca-cEeFf][0-9A-Fa-f]{3})_")


@contextlib.contextmanager
def open_xlsx(path: str) -> Iterator[dict[str, Sheet]]:
    """The worksheets by name."""
    with zipfile.ZipFile(path) as archive:
        yield _Book(archive).sheets


class _Book:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.members = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
        main = _of_kind(self._links(""), "officeDocument") or "xl/workbook.xml"
        links, elements = self._links(main), self._elements(main)
        from_1904 = any(given.get("date1904") in ("1", "true") for _, given in elements)
        self.formats = self._formats(_of_kind(links, "styles"), from_1904)
        self.strings = self._strings(_of_kind(links, "sharedStrings"))
        self.sheets = {}
        for tag, given in elements:
            if tag == "sheet":
                kind, part = links[next(x for key, x in given.items() if key.endswith(":id"))]
                if kind == "worksheet":
                    self.sheets[given["name"]] = Sheet(
                        functools.partial(self._rows, part), functools.partial(self._merged, part)
                    )

    def _pieces(self, part: str) -> Iterator[bytes]:
        if part.lower() not in self.members:
            raise KeyError(f"{part} is missing")
        with self.archive.open(self.members[part.lower()]) as file:
            yield from iter(lambda: file.read(_PIECE_BYTES), b"")

    def _parse(self, part: str, handler: "_Handler") -> Iterator[None]:
        """Feed the part to ``handler``, pausing after each piece."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = handler.start, handler.end
        parser.CharacterDataHandler = handler.characters
        parser.StartDoctypeDeclHandler = _refuse_entities
        fed = 0
        for piece in self._pieces(part):
            parser.Parse(piece)
            fed += len(piece)
            # Expat holds an unfinished tag, and the handler an unfinished text.
            if max(fed - parser.CurrentByteIndex, handler.length) > limits.CHARACTERS:
                raise limits.too_long("a cell")
            yield
        parser.Parse(b"", True)
        yield

    def _parse_whole(self, part: str, handler: "_Handler", most_bytes: int) -> None:
        member = self.members.get(part.lower())
        if member and self.archive.getinfo(member).file_size > most_bytes:
            raise ValueError(
                f"the workbook's {part} is over the limit of {most_bytes >> 20:,} MiB; save the "
                "sheet as CSV"
            )
        for _ in self._parse(part, handler):
            pass

    def _elements(self, part: str) -> list[tuple[str, dict[str, str]]]:
        handler = _Elements()
        self._parse_whole(part, handler, limits.WORKBOOK_BYTES // 16)
        return handler.found

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the path of each part that this one refers to."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        if listing.lower() not in self.members:
            return {}
        return {
            given["Id"]: (
                given["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join(folder, given["Target"])).lstrip("/"),
            )
            for tag, given in self._elements(listing)
            if tag == "Relationship"
        }

    def _formats(self, part: str | None, from_1904: bool) -> dict[str, Callable[[float], Cell]]:
        """What makes a cell of a number, for each style that shows it as something else."""
        codes: dict[str, str] = {}
        styles, section = [], ""
        for tag, given in self._elements(part) if part else []:
            if tag in ("numFmts", "cellStyleXfs", "cellXfs", "dxfs"):
                section = tag
            elif (section, tag) == ("numFmts", "numFmt"):
                codes[given["numFmtId"]] = given.get("formatCode", "")[:255]
            elif (section, tag) == ("cellXfs", "xf"):
                styles.append(given.get("numFmtId", "0"))
        makers = {
            style: number_format(codes.get(style) or built_in_format(int(style)), from_1904)
            for style in set(styles)
        }
        return {str(i): make for i, style in enumerate(styles) if (make := makers[style])}

    def _strings(self, part: str | None) -> list[str]:
        handler = _Strings()
        if part and part.lower() in self.members:
            self._parse_whole(part, handler, limits.WORKBOOK_BYTES)
        return handler.found

    def _rows(self, part: str) -> Iterator[Row]:
        handler = _Rows(self.strings, self.formats)
        for _ in self._parse(part, handler):
            yield from handler.found
            handler.found.clear()

    def _merged(self, part: str) -> list[Merged]:
        """They are listed after the rows, and a search finds them far sooner than a parse."""
        found, tail = set(), b""
        for piece in self._pieces(part):
            text = tail + piece
            cut = max(text.rfind(b"<"), len(text) - 200, 0)
            found.update(_MERGED.findall(text, 0, cut))
            tail = text[cut:]
        return [
            Merged(
                range(int(top), int(bottom) + 1),
                range(_column(left.decode()), _column(right.decode()) + 1),
            )
            for left, top, right, bottom in found
        ]


def _of_kind(links: dict[str, tuple[str, str]], wanted: str) -> str | None:
    return next((part for kind, part in links.values() if kind == wanted), None)


def _refuse_entities(*_: Any) -> None:
    raise expat.ExpatError("it declares a document type, which no workbook does")


@functools.lru_cache(limits.SHEET_COLUMNS)
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,7}", letters):
        raise expat.ExpatError("a cell has no valid address")
    return functools.reduce(lambda n, letter: 26 * n + ord(letter) - 64, letters.upper(), 0) - 1


class _Handler:
    """Gathers the text of the ``v`` and ``t`` elements, less pronunciation guides."""

    def __init__(self) -> None:
        self.pieces: list[str] = []
        self.length = 0
        self.listening = self.in_guide = False

    def start(self, tag: str, given: dict[str, str]) -> None:
        if ":" in tag:
            tag = tag.rpartition(":")[2]
        if tag == "v" or tag == "t":
            self.listening = not self.in_guide
        elif tag == "rPh":
            self.in_guide = True
        else:
            self.opened(tag, given)

    def end(self, tag: str) -> None:
        if self.listening:
            self.listening = False
            return
        if ":" in tag:
            tag = tag.rpartition(":")[2]
        if tag == "rPh":
            self.in_guide = False
        else:
            self.closed(tag)

    def characters(self, text: str) -> None:
        if self.listening:
            self.pieces.append(text)
            self.length += len(text)

    def take_text(self) -> str:
        text = "".join(self.pieces)
        self.pieces, self.length = [], 0
        return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text) if "_x" in text else text

    def opened(self, tag: str, given: dict[str, str]) -> None:
        """Called at the start of any other element."""

    def closed(self, tag: str) -> None:
        """Called at its end."""


class _Elements(_Handler):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[tuple[str, dict[str, str]]] = []

    def opened(self, tag: str, given: dict[str, str]) -> None:
        self.found.append((tag, given))


class _Strings(_Handler):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def closed(self, tag: str) -> None:
        if tag == "si":
            self.found.append(self.take_text())


class _Rows(_Handler):
    def __init__(self, strings: list[str], formats: dict[str, Callable[[float], Cell]]) -> None:
        super().__init__()
        self.strings, self.formats = strings, formats
        self.found: list[Row] = []
        self.row, self.column, self.rows_seen = 0, -1, 0
        self.cells: dict[int, Cell] = {}
        self.attributes: dict[str, str] = {}
        self.formula = False

    def opened(self, tag: str, given: dict[str, str]) -> None:
        if tag == "c":
            address = given.get("r")
            self.column = _column(address.rstrip("0123456789")) if address else self.column + 1
            self.attributes, self.formula = given, False
            if self.column >= limits.SHEET_COLUMNS:
                raise _too_large()
        elif tag == "f":
            self.formula = True
        elif tag == "row":
            self.row, self.column, self.cells = int(given.get("r", self.row + 1)), -1, {}
            self.rows_seen += 1
            if max(self.row, self.rows_seen) > limits.SHEET_ROWS:
                raise _too_large()

    def closed(self, tag: str) -> None:
        if tag == "c":
            kind = self.attributes.get("t", "n")
            if text := self.take_text():
                cell = self._cell(kind, text)
                if not isinstance(cell, str) or cell.strip():
                    self.cells[self.column] = cell
            elif self.formula and kind != "str":
                self.cells[self.column] = UNCALCULATED
        elif tag == "row" and self.cells:
            self.found.append((self.row, self.cells))

    def _cell(self, kind: str, text: str) -> Cell:
        try:
            if kind == "n":
                if make := self.formats.get(self.attributes.get("s", "0")):
                    return make(float(text))
                # A long identifier has more digits than a float keeps.
                return int(text) if 15 < len(text) < 40 and text.isdigit() else float(text)
            if kind == "s":
                return self.strings[int(text)]
            if kind == "d":
                return shown_moment(datetime.datetime.fromisoformat(text.removesuffix("Z")))
        except ValueError:
            if kind == "s":
                raise expat.ExpatError(f"row {self.row} refers to no text") from None
        if kind == "b":
            return "FALSE" if text in ("0", "false") else "TRUE"
        return text


def _too_large() -> ValueError:
    return ValueError(
        f"the sheet is larger than Excel's limit of {limits.SHEET_ROWS:,} rows and "
        f"{limits.SHEET_COLUMNS:,} columns"
    )
