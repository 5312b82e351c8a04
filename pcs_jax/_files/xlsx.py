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
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser, fromstring

from pcs_jax._files import limits
from pcs_jax._files.sheets import (
    UNCALCULATED,
    Cell,
    Hidden,
    Merged,
    Row,
    Sheet,
    built_in_format,
    number_format,
    shown_moment,
)
from pcs_jax._text.display import quoted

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
                kind, part = links[next(x for key, x in given.items() if key.endswith("}id"))]
                if kind == "worksheet":
                    self.sheets[given["name"]] = Sheet(
                        functools.partial(self._rows, part), functools.partial(self._merged, part)
                    )

    def _pieces(self, part: str) -> Iterator[bytes]:
        if part.lower() not in self.members:
            raise KeyError(f"{part} is missing")
        with self.archive.open(self.members[part.lower()]) as file:
            if b"<!DOCTYPE" in file.peek(512).partition(b"xmlns")[0]:  # type: ignore[attr-defined]
                raise ParseError("it declares a document type, which no workbook does")
            yield from iter(lambda: file.read(_PIECE_BYTES), b"")

    def _children(self, part: str, parent: str | None = None) -> Iterator[Element]:
        """Each finished element within the root, or within its child ``parent``, then forgotten."""
        builder = TreeBuilder()
        # An element opened beforehand lets the tree be seen while it grows.
        document = builder.start("document", {})
        parser, unfinished = XMLParser(target=builder), 0
        holder = None
        for piece in self._pieces(part):
            parser.feed(piece)
            unfinished += len(piece)
            if holder is None and len(document):
                holder = document[0] if parent is None else document[0].find(f"{{*}}{parent}")
            if holder is not None and len(holder) > 1:
                yield from holder[:-1]
                del holder[:-1]
                unfinished = 0
            if holder is not None and parent is not None and document[0][-1] is not holder:
                break
            if unfinished > limits.CHARACTERS:
                raise limits.too_long("a row of the workbook")
        else:
            parser.close()
        if holder is not None:
            yield from holder

    def _check_size(self, part: str, most_bytes: int) -> None:
        member = self.members.get(part.lower())
        if member and self.archive.getinfo(member).file_size > most_bytes:
            raise ValueError(
                f"the workbook's {part} is over the limit of {most_bytes >> 20:,} MiB; save the "
                "sheet as CSV"
            )

    def _elements(self, part: str) -> list[tuple[str, dict[str, str]]]:
        """The name and attributes of every element of a small part, in order."""
        self._check_size(part, limits.WORKBOOK_BYTES // 16)
        root = fromstring(b"".join(self._pieces(part)))
        return [(element.tag.rpartition("}")[2], element.attrib) for element in root.iter()]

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
        if part is None or part.lower() not in self.members:
            return []
        self._check_size(part, limits.WORKBOOK_BYTES)
        return [_text(item) for item in self._children(part) if item.tag.endswith("si")]

    def _rows(self, part: str) -> Iterator[Row]:
        number = 0
        for count, row in enumerate(self._children(part, "sheetData"), 1):
            number = _whole_number(row.get("r")) or number + 1
            space = row.tag.removesuffix("row")
            value, cells, column = space + "v", {}, -1
            for element in row.findall(space + "c"):
                address = element.get("r")
                column = _column(address.rstrip("0123456789")) if address else column + 1
                if text := element.findtext(value):
                    cell = self._cell(element, text)
                elif (inline := element.find(space + "is")) is not None:
                    cell = _text(inline)
                elif element.find(space + "f") is not None and element.get("t") != "str":
                    cell = UNCALCULATED
                else:
                    continue
                if not isinstance(cell, str) or cell.strip():
                    cells[column] = cell
            if (
                max(number, count) > limits.SHEET_ROWS
                or max(cells, default=0) >= limits.SHEET_COLUMNS
            ):
                raise ValueError(
                    f"the sheet is larger than Excel's limit of {limits.SHEET_ROWS:,} rows and "
                    f"{limits.SHEET_COLUMNS:,} columns"
                )
            if cells:
                yield number, Hidden(cells) if row.get("hidden") in ("1", "true") else cells

    def _cell(self, element: Element, text: str) -> Cell:
        kind = element.get("t", "n")
        if kind == "s":
            return self.strings[_whole_number(text)]
        if kind == "b":
            return "FALSE" if text in ("0", "false") else "TRUE"
        try:
            if kind == "n":
                if make := self.formats.get(element.get("s", "0")):
                    return make(float(text))
                # A long identifier has more digits than a float keeps.
                return int(text) if 15 < len(text) < 40 and text.isdigit() else float(text)
            if kind == "d":
                return shown_moment(datetime.datetime.fromisoformat(text.removesuffix("Z")))
        except ValueError:
            pass
        return _unescaped(text)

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


@functools.lru_cache(limits.SHEET_COLUMNS)
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,7}", letters):
        raise ParseError("a cell has no valid address")
    return functools.reduce(lambda n, letter: 26 * n + ord(letter) - 64, letters.upper(), 0) - 1


def _whole_number(text: str | None) -> int:
    if text and not text.strip().isdecimal():
        raise ParseError(f"{quoted(text)} stands where a row's or a text's number should")
    return int(text or 0)


def _text(item: Element) -> str:
    """A text's runs, less any guide to their pronunciation."""
    pieces = (
        element.text or ""
        for run in item
        if not run.tag.endswith("rPh")
        for element in run.iter()
        if element.tag == "t" or element.tag.endswith("}t")
    )
    return _unescaped("".join(pieces))


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text) if "_x" in text else text
