"""What ``compare`` returns."""

import html
from collections.abc import Callable
from typing import Any

import numpy as np

from pcs_jax._pickles.stored import Stored
from pcs_jax._plots.comparison import plot_comparison
from pcs_jax._tables.labels.frames import build_frame
from pcs_jax._text.display import decimals_for, html_table, number, printable, text_table

RAW = "ols"
# Differences below this share of the error are the solvers' rounding.
_NEGLIGIBLE = 1e-9


class Comparison(Stored):
    """A row for each method, best first. Printing it shows the table and its ``remarks``."""

    def __init__(
        self, losses: dict[str, np.ndarray], remarks: list[str], outcome: str, backend: Any
    ) -> None:
        """``losses`` holds each method's share of its error in each independent unit."""
        from scipy import special

        names = sorted(losses, key=lambda name: losses[name].sum())
        parts = np.array([losses[name] for name in names])
        relative, se = _relative(parts, losses[RAW])
        self._columns: dict[str, Any] = {
            "method": names,
            "error": parts.sum(1),
            "relative_error": relative,
            "relative_error_se": se,
        }
        self._critical = float(special.stdtrit(max(parts.shape[1] - 1, 1), 0.975))
        behind, units = parts - parts[0], parts.shape[1]
        behind_se = behind.std(1) * units / np.sqrt(max(units - 1, 1))
        self._tied = behind.sum(1) <= self._critical * behind_se + _NEGLIGIBLE * parts[0].sum()
        self._remarks, self._outcome, self._backend = remarks, outcome, backend.value

    @property
    def best(self) -> Any:
        """The name of the method with the least error, which ``fit`` takes as its ``method``."""
        return self._columns["method"][0]

    @property
    def columns(self) -> list[str]:
        """The names of the table's columns."""
        return list(self._columns)

    @property
    def remarks(self) -> list[str]:
        """What was compared, and which differences are within noise."""
        names = self._columns["method"]
        gain, se = 1 - self._columns["relative_error"][0], self._columns["relative_error_se"][0]
        tied = [name for name, tie in zip(names[1:], self._tied[1:], strict=True) if tie]
        if self.best == RAW:
            lines = [f"The raw means, {RAW}, have the least error."]
        else:
            lines = [
                f"{self.best} has the least error, {100 * gain:.3g}% below that of the raw means "
                f"(standard error {100 * se:.2g}%)."
            ]
        if tied and len(tied) == len(names) - 1:
            lines.append("All the differences are within noise: these data do not favour a method.")
        elif tied:
            lines.append(f"Its difference from each of these is within noise: {', '.join(tied)}.")
        elif len(names) > 1:
            lines.append("Its lead over every other method is more than chance would explain.")
        lines.append(
            "The error includes the held-out data's own noise, which no method removes, so the "
            "gain in the means themselves is larger."
        )
        return [printable(line) for line in self._remarks + lines]

    def tidy(self) -> Any:
        """The table, in the library of the data: ``method, error, relative_error`` and its se."""
        return build_frame(None, {k: x.copy() for k, x in self._columns.items()}, self._backend)

    def plot(self) -> Any:
        """A Matplotlib figure of each method's relative error, with its 95% interval."""
        columns = self._columns
        margin = self._critical * columns["relative_error_se"]
        return plot_comparison(
            columns["method"], columns["relative_error"], margin, self._tied, self._outcome
        )

    def as_text(self) -> str:
        """The printed table, without the remarks."""
        return self._table(text_table)

    def _table(self, render: Callable[..., str]) -> str:
        decimals = min(decimals_for(self._columns["relative_error_se"]) - 1, 7)
        rows = [
            [name, f"{error:.6g}", number(relative, max(decimals, 3)), number(se, max(decimals, 3))]
            for name, error, relative, se in zip(*self._columns.values(), strict=True)
        ]
        return render(self.columns, rows, [False, True, True, True])

    def __getitem__(self, column: str) -> Any:
        return self.tidy()[column]

    def __len__(self) -> int:
        return len(self._columns["method"])

    def __repr__(self) -> str:
        return "\n".join([self.as_text(), "", *self.remarks])

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, self.remarks))
        return f'{self._table(html_table)}<p class="tex2jax_ignore mathjax_ignore">{lines}</p>'


def _relative(parts: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's sum over that of ``base``, and its paired standard error by the delta method."""
    if not base.any():
        return np.where(parts.any(1), np.inf, 1.0), np.zeros(len(parts))
    ratio, units = parts.sum(1) / base.sum(), len(base)
    residual = (parts - ratio[:, None] * base) / base.sum()
    return ratio, np.sqrt((residual**2).sum(1) * units / max(units - 1, 1))
