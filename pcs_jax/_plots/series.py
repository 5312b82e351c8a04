"""A few series over time, in panels side by side."""

from collections.abc import Sequence
from typing import Any

from pcs_jax._plots.canvas import COLOURS, GREY, legend, panels


def plot_series(
    series: dict[str, dict[str, tuple[Any, Any]]], xlabel: str, ylabel: str, breaks: Sequence[float]
) -> Any:
    """A panel for each title, a line for each name's (x, y), and a rule at each break."""
    figure, grid = panels(len(series), (4.8, 3.4), sharey=True)
    for axes, (title, lines) in zip(grid, series.items(), strict=True):
        for colour, (name, (x, y)) in zip(COLOURS, lines.items(), strict=False):
            axes.plot(x, y, "o-", color=colour, markersize=4, label=name)
        for position in breaks:
            axes.axvline(position, color=GREY, linewidth=0.7, linestyle=":")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.set(title=title, xlabel=xlabel)
    grid[0].set_ylabel(ylabel)
    legend(figure, grid[0])
    return figure
