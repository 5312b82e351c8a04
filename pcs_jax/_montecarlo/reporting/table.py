"""A study as a table by design and method, for a terminal and for a notebook."""

import html
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcs_jax._montecarlo.reporting.grid import label
from pcs_jax._text.display import decimals_for, html_table, number, printable, text_table

_MOST_ROWS = 200
_WIDEST_LINE = 110

Columns = Mapping[str, np.ndarray]


class StudyTable(NamedTuple):
    """Columns of ``tidy``: those that say what a row is, and the measures with their errors."""

    title: str
    keys: Columns
    measures: Mapping[str, tuple[np.ndarray, np.ndarray]]
    remarks: list[str]

    def as_text(self) -> str:
        """One table, or several below each other if the measures do not fit side by side."""
        groups: list[list[str]] = []
        for name in self.measures:
            if groups and self._width([*groups[-1], name]) <= _WIDEST_LINE:
                groups[-1].append(name)
            else:
                groups.append([name])
        tables = [text_table(*self._cells(names)) for names in groups]
        remarks = "\n".join(map(printable, self._all_remarks()))
        return "\n\n".join(filter(None, [self.title, *tables, remarks]))

    def as_html(self) -> str:
        title, *remarks = (
            f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(printable(line))}</p>'
            for line in (self.title, *self._all_remarks())
        )
        return title + html_table(*self._cells(list(self.measures))) + "".join(remarks)

    def _width(self, names: list[str]) -> int:
        return max(map(len, text_table(*self._cells(names)).splitlines()))

    def _cells(self, names: list[str]) -> tuple[list[str], list[tuple[str, ...]], list[bool]]:
        columns = [list(map(label, values[:_MOST_ROWS])) for values in self.keys.values()]
        columns += [_with_errors(*(x[:_MOST_ROWS] for x in self.measures[name])) for name in names]
        numeric = [x.dtype.kind in "fiu" for x in self.keys.values()] + [True] * len(names)
        return [*self.keys, *names], list(zip(*columns, strict=True)), numeric

    def _all_remarks(self) -> list[str]:
        hidden = len(self.keys["method"]) - _MOST_ROWS
        return [f"{hidden:,} more rows are in tidy()."] * (hidden > 0) + self.remarks


def _with_errors(values: np.ndarray, errors: np.ndarray) -> list[str]:
    """Such as ``0.7123 (0.0031)``: two digits of the typical error, and at most five in all."""
    decimals = max(0, min(decimals_for(errors) - 1, decimals_for(values) + 2))
    if not (errors > 0).any():
        decimals = decimals_for(values)
    brackets = [f"({text})" if (text := number(x, decimals)) else "" for x in errors]
    width = max(map(len, brackets))
    return [
        f"{number(value, decimals) or 'none'} {bracket:>{width}}"
        for value, bracket in zip(values, brackets, strict=True)
    ]
