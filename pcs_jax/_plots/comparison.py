"""Methods in order of their cross-validated error."""

from typing import Any

import numpy as np

from pcs_jax._plots.canvas import COLOURS, GREY, legend, literal, panels
from pcs_jax._text.display import printable


def plot_comparison(
    names: list[str], relative: np.ndarray, margin: np.ndarray, tied: np.ndarray, outcome: str
) -> Any:
    """A row for each method. Those ``tied`` with the best stand out."""
    figure, (axes,) = panels(1, (6.4, 1.2 + 0.28 * len(names)))
    row = np.arange(len(names))
    axes.axvline(1, color=COLOURS[1], linewidth=1, zorder=0, label="raw means")
    for shown, colour, label in (
        (tied, COLOURS[0], "best, or within noise of it"),
        (~tied, GREY, "worse"),
    ):
        if shown.any():
            style = {"fmt": "o", "color": colour, "markersize": 4.5, "label": label}
            axes.errorbar(relative[shown], row[shown], xerr=margin[shown], **style)
    axes.set_yticks(row, [literal(printable(name)) for name in names])
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set(
        ylim=(len(names) - 0.5, -0.5),
        xlabel="held-out error relative to the raw means, with 95% intervals",
        title=literal(printable(outcome)),
    )
    legend(figure, axes)
    return figure
