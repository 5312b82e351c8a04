"""What is wanted from a file, and how its columns are found."""

import dataclasses
import unicodedata
from collections.abc import Sequence
from typing import Any

from pcs_jax._text.choices import one_of

# How far down a file the header is looked for.
HEADER_SEARCH_ROWS = 200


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

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.labels + self.numbers))

    def count_found(self, header: Sequence[Any]) -> int:
        """How many of the wanted columns ``header`` has."""
        present = {_folded(name) for name in header if name is not None}
        return sum(_folded(name) in present for name in self.names)

    def positions(self, header: Sequence[Any]) -> dict[str, int]:
        """Where each wanted column is. Letter case and stray spaces matter only to break a tie."""
        header = ["" if name is None else str(name).strip() for name in header]
        found = {}
        for name in self.names:
            matches = [i for i, given in enumerate(header) if given == name] or [
                i for i, given in enumerate(header) if _folded(given) == _folded(name)
            ]
            if not matches:
                one_of("column", name, filter(None, header))
            if len(matches) > 1:
                where = " and ".join(str(i + 1) for i in matches)
                raise ValueError(f"columns {where} are all named {name!r}; rename all but one")
            found[name] = matches[0]
        return found

    def header_row(self, rows: Sequence[Sequence[Any]]) -> int:
        """The first of the widest rows that name the most of the wanted columns."""
        width = [sum(bool(str(cell or "").strip()) for cell in row) for row in rows]
        found = [self.count_found(row) for row in rows]
        if not any(width):
            raise ValueError("the file is empty")
        if max(found) == len(self.names):
            return found.index(max(found))
        return max(range(len(rows)), key=lambda i: (found[i], width[i], -i))


def _folded(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
