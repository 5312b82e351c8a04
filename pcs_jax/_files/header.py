"""A table's header, and which rows below it are not data. Text and workbooks share these rules."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from pcs_jax._files.labels import TOTAL
from pcs_jax._files.numbers import is_value
from pcs_jax._files.request import Request, folded

_WORD = r"[^\W\d_]{3}"
_NOT_A_NUMBER = r"[^-+0-9.,%$€£ ]"
_TOTAL = re.compile(TOTAL)
_SAMPLED_CELLS = 20_000


def _names_a_total(cell: str) -> bool:
    return not cell[-1:].isdigit() and _TOTAL.search(cell.strip()) is not None


class Header:
    """The names in a header row, and where the wanted columns are. ``unit`` is line or row."""

    def __init__(self, names: Sequence[str], request: Request, unit: str) -> None:
        self.names, self.request, self.unit = names, request, unit
        self.positions = request.positions(names)
        self.width = max(i for i, name in enumerate(names) if name.strip()) + 1
        self.labels = {self.positions[name] for name in request.labels}
        self.seen_data = False
        self._titles = {i: folded(names[i]) for i in self.positions.values()}
        # Data seldom hold the name of a column of numbers, so that is the quickest sign.
        self._telling = self.positions[request.names[-1]]
        self._label = min(self.labels, default=None)
        self._number_starts = {"", *"0123456789-"} - {self._titles[self._telling][:1]}

    def is_data(self, number: int, cells: Mapping[int, Any]) -> bool:
        """Whether the row with these filled cells is data. If not, and not blank, it is noticed."""
        if not cells:
            return False
        if len(cells) == 1 and self.width > 1:
            [(column, cell)] = cells.items()
            words = isinstance(cell, str) and re.search(_WORD, cell)
            if column >= len(self.names) or (words and column not in self.labels):
                self.skip_note(number)
                return False
        if isinstance(cells.get(self._telling), str) and all(
            folded(cells.get(i, "")) == title for i, title in self._titles.items()
        ):
            self.request.notice("Skipped as repeats of the header", self.place(number))
            return False
        if not self.seen_data:
            self.seen_data = True
            if self._holds_units(cells):
                self.request.notice("Skipped as units", self.place(number))
                return False
        first = cells.get(0)
        if 0 not in self.labels and isinstance(first, str) and _names_a_total(first):
            self.notice_total(number)
        return True

    def is_plainly_data(self, row: list[str]) -> bool:
        """A quick test that most rows of text pass, and after which ``is_data`` has no doubt."""
        return (
            len(row) == self.width
            and self.seen_data
            and self._label is not None
            and bool(row[self._label].strip())
            and row[self._telling][:1] in self._number_starts
            and (0 in self.labels or not _names_a_total(row[0]))
        )

    def _holds_units(self, cells: Mapping[int, Any]) -> bool:
        """Whether the row has only such cells as ``kg``, ``(%)`` or ``-`` for its numbers."""
        numbers = [cells.get(self.positions[name], "") for name in self.request.numbers]
        labels = [cells.get(i, "") for i in self.labels]
        if not all(isinstance(cell, str) for cell in (*numbers, *labels)):
            return False
        # With a real label it could be a row of data with a mistake in it.
        unlabelled = all(re.fullmatch(r"[-–—]?|\(.*\)|\[.*\]", x.strip()) for x in labels)
        words = [cell.strip() for cell in numbers if cell.strip()]
        return unlabelled and bool(words) and not any(map(is_value, words))

    def notice_total(self, number: int) -> None:
        """Record that this row's first cell, which is not among its labels, names a total."""
        self.request.notice("Read as data, though it may be a row of totals", self.place(number))

    def all_data(self, columns: dict[str, pl.Series]) -> bool:
        """Whether these columns of text show that ``is_data`` holds for every row."""
        frame = pl.DataFrame({str(self.positions[name]): x for name, x in columns.items()})
        text = {i: pl.col(str(i)).fill_null("") for i in self._titles}
        blank = {i: ~x.str.contains(r"[^\s\x1c-\x1f]") for i, x in text.items()}
        unlabelled = frame.filter(*(blank[i] for i in self.labels), True)
        lone = pl.any_horizontal(x.str.contains(_WORD) for x in text.values())
        if len(unlabelled.filter(pl.all_horizontal(blank.values()) | lone)):
            return False
        telling = frame[str(self._telling)]
        title = self._titles[self._telling]
        if re.search(_NOT_A_NUMBER, title):
            telling = telling.filter(telling.str.contains(_NOT_A_NUMBER))
        return title not in map(folded, telling.drop_nulls().unique())

    def skip_note(self, number: int) -> None:
        """Record that this row, which has a single field, was left out."""
        self.request.notice("Skipped as notes, having one field", self.place(number))

    def place(self, number: int) -> str:
        """The row's place in words."""
        return self.request.place(self.unit, number)

    def other_cells(self, rows: Sequence[Sequence[Any]]) -> list[str]:
        """The text in these rows that is not a wanted label, and so may show the decimal mark."""
        return [
            cell
            for row in rows
            for i, cell in enumerate(row[:_SAMPLED_CELLS])
            if isinstance(cell, str) and cell and i not in self.labels
        ]
