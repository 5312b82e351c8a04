"""What is wanted from a file, how its columns are found, and the form in which they come back."""

import dataclasses
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from pcs_jax._text.choices import one_of

# How far down a file the header is looked for.
HEADER_SEARCH_ROWS = 200
_PLACES_LISTED = 10


@dataclasses.dataclass
class Batch:
    """Some rows of the wanted columns, as the file has them."""

    columns: dict[str, pl.Series]
    where: Callable[[int], str]  # a row's place in the file, in words
    # A workbook's column may mix text with stored numbers, which are here and null in ``columns``.
    stored: dict[str, pl.Series] = dataclasses.field(default_factory=dict)
    # What else can tell the decimal mark: the delimiter, and cells that are not labels.
    delimiter: str | None = None
    other_cells: Sequence[str] = ()


@dataclasses.dataclass
class Request:
    """The columns to read, the options that settle an ambiguity, and what the reader noticed."""

    labels: list[str]
    numbers: list[str]
    infinite_allowed: list[str] = dataclasses.field(default_factory=list)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    remarks: list[str] = dataclasses.field(default_factory=list)
    part: str | None = None  # the file being read, if it is one of several
    _whole: "Request | None" = None  # the one that ``without`` made this from
    _noticed: dict[str, tuple[int, list[str]]] = dataclasses.field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.labels + self.numbers))

    def without(self, names: Sequence[str]) -> "Request":
        """A request that needs only the other columns. What it notices is remarked on here."""
        return dataclasses.replace(
            self,
            labels=[name for name in self.labels if name not in names],
            numbers=[name for name in self.numbers if name not in names],
            _whole=self,
        )

    def place(self, unit: str, number: int) -> str:
        """Such as ``line 4``, or ``line 4 of b.csv``."""
        return f"{unit} {number}" if self.part is None else f"{unit} {number} of {self.part}"

    def remark(self, text: str) -> None:
        """Make a remark once, however many parts give cause for it."""
        if text not in self.remarks:
            self.remarks.append(text)

    def notice(self, what: str, place: str) -> None:
        """Add a place to the one remark that lists where ``what`` happened."""
        count, places = self._noticed.get(what, (0, []))
        self._noticed[what] = count + 1, [*places, place][:_PLACES_LISTED]

    def remark_on_noticed(self) -> None:
        """Turn what was noticed into remarks."""
        for what, (count, places) in self._noticed.items():
            more = f" and {count - len(places):,} more" if count > len(places) else ""
            self.remark(f"{what}: {', '.join(places)}{more}.")

    def count_found(self, header: Sequence[str]) -> int:
        """How many of the wanted columns ``header`` has."""
        present = set(map(folded, set(header)))
        return sum(folded(name) in present for name in self.names)

    def positions(self, header: Sequence[str]) -> dict[str, int]:
        """Where each wanted column is. Letter case and stray spaces matter only to break a tie.

        A column that ``without`` left out is wanted again from here on, if the header has it.
        """
        if self._whole is not None:
            known = {*map(folded, {*header, *self.names})}
            self.labels = [name for name in self._whole.labels if folded(name) in known]
            self.numbers = [name for name in self._whole.numbers if folded(name) in known]
        header = [name.strip() for name in header]
        found = {}
        for name in self.names:
            matches = [i for i, given in enumerate(header) if given == name]
            if not matches:
                alike = {given for given in set(header) if folded(given) == folded(name)}
                matches = [i for i, given in enumerate(header) if given in alike]
            if not matches:
                one_of("column", name, filter(None, header))
            if len(matches) > 1:
                where = " and ".join(str(i + 1) for i in matches[:_PLACES_LISTED])
                raise ValueError(f"columns {where} are all named {name!r}; rename all but one")
            found[name] = matches[0]
        return found

    def header_row(self, rows: Sequence[Sequence[str]]) -> int:
        """The first row that names all the wanted columns, or else the nearest to doing so."""
        found = []
        for row in rows:
            found.append(self.count_found(row))
            if found[-1] == len(self.names):
                return len(found) - 1
        width = [sum(bool(cell.strip()) for cell in row) for row in rows]
        if not any(width):
            raise ValueError("the file is empty")
        return max(range(len(rows)), key=lambda i: (found[i], width[i], -i))


def folded(name: Any) -> str:
    """``name`` without what a reader would not notice: case, stray spaces and invisible marks."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(text.replace("\ufeff", "").replace("\u200b", "").split())
