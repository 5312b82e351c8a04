"""Raw and shrunk means with their intervals."""

from typing import Any, NamedTuple

import numpy as np

from pcs_jax._plots.canvas import COLOURS, GREY, legend, literal, panels, short

_MOST_LABELS = 45
_LONGEST_LABEL = 32


class Panel(NamedTuple):
    """One problem's cells."""

    title: str
    labels: list[str]
    mean: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fitted: np.ndarray


def plot_means(problems: list[Panel], outcome: str, method: str, level: float) -> Any:
    """A labelled row for each cell or, with too many to label, the cells in order of estimate."""
    most = max(len(problem.labels) for problem in problems)
    labelled = most <= _MOST_LABELS
    size = (4.2, 1.2 + 0.26 * most) if labelled else (8.0 if len(problems) == 1 else 4.6, 4.2)
    figure, grid = panels(len(problems), size, columns=2 if len(problems) == 4 else 3)
    names = {"interval": f"{100 * level:g}% interval", "estimate": literal(f"{method} estimate")}
    for axes, problem in zip(grid, problems, strict=True):
        (_rows if labelled else _ranked)(axes, problem, literal(outcome), names)
        axes.set_title(short(problem.title, 44))
    legend(figure, grid[0])
    return figure


def _rows(axes: Any, cells: Panel, outcome: str, names: dict[str, str]) -> None:
    row = np.arange(len(cells.labels))
    axes.plot(
        cells.mean, row, "o", color=GREY, markerfacecolor="white", markersize=7, label="raw mean"
    )
    axes.plot(cells.estimate, row, "o", color=COLOURS[0], markersize=4.5, label=names["estimate"])
    band = {"color": COLOURS[5], "linewidth": 3, "alpha": 0.5, "zorder": 1}
    axes.hlines(row, cells.lower, cells.upper, label=names["interval"], **band)
    axes.vlines(
        cells.fitted, row - 0.5, row + 0.5, color=COLOURS[1], linewidth=1, zorder=0, label="target"
    )
    axes.set_yticks(row, [short(label, _LONGEST_LABEL) for label in cells.labels])
    axes.set(ylim=(len(row) - 0.5, -0.5), xlabel=outcome)


def _ranked(axes: Any, cells: Panel, outcome: str, names: dict[str, str]) -> None:
    order = np.lexsort((cells.mean, cells.estimate))
    rank = np.arange(1, len(order) + 1)
    dense = {"rasterized": len(order) > 5000}
    axes.plot(rank, cells.mean[order], ".", color=GREY, markersize=2.5, label="raw mean", **dense)
    axes.plot(rank, cells.estimate[order], color=COLOURS[0], linewidth=2, label=names["estimate"])
    band = {"color": COLOURS[5], "alpha": 0.35, "linewidth": 0, "step": "mid", **dense}
    axes.fill_between(rank, cells.lower[order], cells.upper[order], label=names["interval"], **band)
    axes.set(xlabel=f"{len(order):,} cells, in order of their estimate", ylabel=outcome)
