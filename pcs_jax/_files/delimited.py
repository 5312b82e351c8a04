"""CSV and its relatives, a block of lines at a time.

Python's csv module defines how a block is read. Polars reads it instead, many times faster, once
the block is shown to be so regular that the two must agree.
"""

import collections
import contextlib
import csv
import io
import itertools
import operator
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from pcs_jax._files import limits
from pcs_jax._files.decoding import Text
from pcs_jax._files.header import Header
from pcs_jax._files.labels import TOTAL
from pcs_jax._files.request import HEADER_SEARCH_ROWS, Batch, Request
from pcs_jax._files.streams import Stream, unread_format

_DELIMITERS = ",;\t|"
_ROWS_AT_ONCE = 2**17
_OTHER_TEXT = {
    "JSON": rb'\s*(\{\s*"|\[\s*[\[{])',
    "HTML or XML": rb"\s*<(\?xml|!(?i:doctype)|(?i:html|table))",
}
_NUMBER_OR_BLANK = re.compile(r'[\s"]*([-+$€£]*[\d.,]*\d[\d.,eE%+-]*|NA|\.)?[\s"]*')

Columns = dict[str, pl.Series]


def read_delimited(stream: Stream, request: Request) -> Iterator[Batch]:
    """The wanted columns of a text table, wherever its header is."""
    csv.field_size_limit(limits.CHARACTERS)
    text = Text(stream, request)
    blocks = text.blocks()
    start = _first_lines(blocks)
    delimiter, sample, ends = _choose_delimiter(start, request)
    top = request.header_row(sample)
    names, below = sample[top], sample[top + 1 :]
    *above, rest = start.split(b"\n", ends[top])
    if _has_row_names(names, below, above[-1], delimiter):
        names = ["", *names]
        request.remark("The header is one field short, so the first column was taken as row names.")
    try:
        header = Header(names, request, "line")
    except ValueError as error:
        for kind, opening in _OTHER_TEXT.items():
            if re.match(opening, start):
                raise unread_format(request.part or "the file", kind) from None
        if not text.guessed or "".join(names).isascii():
            raise
        raise ValueError(f"{error} The file is not UTF-8; {text.advice()}.") from None

    other_cells = header.other_cells(below)
    # The first row has a rule of its own, and apart from the rest it does not slow them.
    cut = rest.find(b"\n") + 1
    body = _Body(
        itertools.chain(filter(None, [rest[:cut], rest[cut:]]), blocks),
        header,
        delimiter,
        ends[top],
    )
    for lines, columns in body.read():
        if text.guessed:
            for name in request.labels:
                text.review_guess(columns[name].drop_nulls().unique().to_list())
        yield Batch(
            columns,
            lambda row, lines=lines: header.place(lines[row]),  # type: ignore[misc]
            delimiter=delimiter,
            other_cells=other_cells,
        )


def _first_lines(blocks: Iterator[bytes]) -> bytes:
    start = b""
    for block in blocks:
        start += block
        if start.count(b"\n") >= HEADER_SEARCH_ROWS or len(start) > limits.CHARACTERS:
            break
    return start


def _choose_delimiter(start: bytes, request: Request) -> tuple[str, list[list[str]], list[int]]:
    """The delimiter under which a row names the wanted columns; the first rows; where each ends."""

    def trial(delimiter: str) -> tuple[tuple[int, int], str, list[list[str]], list[int]]:
        lines = map(bytes.decode, io.BytesIO(start))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows, ends = [], []
        # A field over the limit is reported when the body is read.
        with contextlib.suppress(csv.Error):
            for row in itertools.islice(reader, HEADER_SEARCH_ROWS):
                rows.append(row)
                ends.append(reader.line_num)
        found = 0
        for row in rows:
            if (found := max(found, request.count_found(row))) == len(request.names):
                break
        return (found, max(map(len, rows[:20]), default=0)), delimiter, rows, ends

    best = max(map(trial, request.delimiter or _DELIMITERS), key=operator.itemgetter(0))
    if request.delimiter is None and best[0] == (0, 1):
        spaced = trial(" ")
        best = spaced if spaced[0][0] == len(request.names) else best
    return best[1:]


def _has_row_names(names: list[str], rows: list[list[str]], line: bytes, delimiter: str) -> bool:
    """Whether each row begins with a name that the header has no field for, as R writes them."""
    rows = [row for row in rows if len(row) > 1]
    if any(len(row) != len(names) + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    firsts = {row[0] for row in rows}
    numbered, in_quotes = all(map(str.isdigit, firsts)), line.startswith(b'"')
    # Between commas, an unquoted decimal comma also makes one field too many.
    like_r = (numbered and in_quotes) if delimiter == "," else (numbered or in_quotes)
    return like_r and len(firsts) == len(rows)


def _without_empty_lines(block: bytes, first: int) -> tuple[bytes, np.ndarray, int]:
    """The other lines, their numbers, and the number of lines in all."""
    codes = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    empty = np.diff(ends, prepend=-1) == 1
    filled = np.delete(codes, ends[empty]).tobytes() if empty.any() else block
    return filled, first + np.flatnonzero(~empty), len(ends)


class _Body:
    """The lines below the header. A row of the wrong length is refused."""

    def __init__(self, blocks: Iterator[bytes], header: Header, delimiter: str, line: int) -> None:
        self.blocks, self.header, self.delimiter = blocks, header, delimiter
        self.line = line  # the last one read

    def read(self) -> Iterator[tuple[list[int] | np.ndarray, Columns]]:
        """The line on which each data row starts, and the wanted columns, in batches."""
        for block in self.blocks:
            filled, lines, count = _without_empty_lines(block, self.line + 1)
            if filled:
                columns = self._read_regular(filled, lines) if self.header.seen_data else None
                if columns is None:
                    yield from self._read_any(block)
                    continue
                yield lines, columns
            self.line += count

    def _read_regular(self, block: bytes, lines: np.ndarray) -> Columns | None:
        """The columns, if every line is one row of data of the same length, quoted by the rules."""
        if self.delimiter not in _DELIMITERS or block.startswith(b"\xef\xbb\xbf"):
            return None
        delimiter = self.delimiter.encode()
        outline = block.translate(None, bytes(set(range(256)) - set(delimiter + b'"\n')))
        if b'"' in outline:
            field = f'(?:"(?:[^"\n]|"")*"|[^"\n{self.delimiter}]*)'
            rules = rf"\A(?:{field}[\n{self.delimiter}])*\z"
            if not pl.Series([block.decode()]).str.contains(rules).item():
                return None
            outline = b"".join(outline.replace(b'""', b"").split(b'"')[::2])
        width = outline.index(b"\n") + 1
        if outline != outline[:width] * len(lines):
            return None
        if not max(self.header.width, 2) <= width <= len(self.header.names):
            return None
        wanted = sorted({0, *self.header.positions.values()})
        # The line put first keeps Polars from taking the block's first bytes for a signature.
        frame = pl.read_csv(
            delimiter.join(b"%d" % i for i in range(width)) + b"\n" + block,
            columns=wanted,
            separator=self.delimiter,
            infer_schema=False,
        )
        columns = {name: frame[str(i)] for name, i in self.header.positions.items()}
        if not self.header.all_data(columns):
            return None
        if 0 not in self.header.labels:
            for row in frame["0"].str.strip_chars().str.contains(TOTAL).arg_true():
                self.header.notice_total(lines[row])
        return columns

    def _read_any(self, block: bytes) -> Iterator[tuple[list[int], Columns]]:
        """The rows of this block, and of the next ones if a quoted field runs on into them."""
        waiting = collections.deque(block.decode().split("\n")[:-1])
        taken: list[str] = []

        def feed() -> Iterator[str]:
            while True:
                if not waiting:
                    waiting.extend(next(self.blocks, b"").decode().split("\n")[:-1])
                if not waiting:
                    raise self._open_quote("is never closed")
                taken.append(waiting.popleft() + "\n")
                yield taken[-1]

        reader = csv.reader(feed(), delimiter=self.delimiter, skipinitialspace=True)
        lines, rows = [], []
        pick = operator.itemgetter(*self.header.positions.values(), 0)
        while waiting:
            if not waiting[0] and len(waiting) > 1:
                waiting.popleft()
                self.line += 1
                continue
            taken.clear()
            try:
                row = next(reader)
            except csv.Error:
                raise limits.too_long(f"the field that opens on line {self.line + 1}") from None
            if len(taken) > 1:
                self._review_quote(taken)
            if self.header.is_plainly_data(row) or self._is_data(row):
                lines.append(self.line + 1)
                rows.append(pick(row))
            self.line += len(taken)
            if rows and (len(rows) == _ROWS_AT_ONCE or not waiting):
                pairs = zip(self.header.positions, zip(*rows, strict=True), strict=False)
                yield lines, {name: pl.Series(column, dtype=pl.String) for name, column in pairs}
                lines, rows = [], []

    def _is_data(self, row: list[str]) -> bool:
        header, line = self.header, self.line + 1
        filled = {i: cell for i, cell in enumerate(row) if cell and not cell.isspace()}
        if not header.is_data(line, filled):
            return False
        if len(row) == 1 < header.width:
            header.skip_note(line)
            return False
        if len(row) < header.width or max(filled) >= len(header.names):
            raise ValueError(
                f"line {line} has {len(row)} fields and the header has {header.width}; complete "
                "the row, quote a field that holds the delimiter, or set --delimiter"
            )
        return True

    def _review_quote(self, lines: list[str]) -> None:
        """A field may span lines, but a stray quote or a ditto mark would swallow rows that way."""
        header = self.header
        if sum(map(self._looks_like_a_row, lines)) < 2:
            return
        try:
            next(csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            raise self._open_quote("swallows other rows") from None
        header.request.notice(
            "A quote joins lines that look like rows, so check that it is not stray",
            header.request.place(f"lines {self.line + 1} to", self.line + len(lines)),
        )

    def _looks_like_a_row(self, line: str) -> bool:
        header = self.header
        row = re.sub(r'"[^"]*"', "0", line).split(self.delimiter)
        return header.width <= len(row) <= len(header.names) and all(
            _NUMBER_OR_BLANK.fullmatch(row[header.positions[name]][:50])
            for name in header.request.numbers
        )

    def _open_quote(self, fault: str) -> ValueError:
        return ValueError(f"line {self.line + 1} opens a quote that {fault}; close or remove it")
