"""Estimates along an ordered column, as paths with bands."""

from typing import Any, NamedTuple

import numpy as np

from pcs_jax._plots.canvas import COLOURS, GREY, legend, literal, panels, short

_MOST_TICKS = 15
# Beyond this many cells in the series that are drawn in colour, their raw means are only clutter.
_MOST_POINTS = 600


class Paths(NamedTuple):
    """One problem's cells."""

    title: str
    series: np.ndarray  # each cell's place among the names
    position: np.ndarray
    mean: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Axis(NamedTuple):
    """The ordered column."""

    name: str
    ticks: dict[float, str]  # the categories, if it has them


def plot_paths(
    problems: list[Paths], names: list[str], axis: Axis, outcome: str, method: str, level: float
) -> Any:
    """Each series in a colour or, with too many for that, three of them against all the rest."""
    shown = np.unique(np.concatenate([problem.series for problem in problems]))
    size = (8.0 if len(problems) == 1 else 4.6, 4.4 if len(problems) == 1 else 3.4)
    columns = 2 if len(problems) == 4 else 3
    figure, grid = panels(len(problems), size, columns=columns, sharex=True, sharey=True)
    for axes, problem in zip(grid, problems, strict=True):
        order = np.lexsort((problem.position, problem.series))
        each = np.split(order, np.flatnonzero(np.diff(problem.series[order])) + 1)
        if len(shown) <= len(COLOURS):
            for cells in each:
                series = problem.series[cells[0]]
                colour, name = COLOURS[np.searchsorted(shown, series)], names[series] or "estimate"
                _path(axes, problem, cells, colour, short(name, 32), len(order) <= _MOST_POINTS)
        else:
            _crowd(axes, problem, each, names)
        axes.set(title=short(problem.title, 44), xlabel=literal(axis.name), ylabel=literal(outcome))
        _mark(axes, axis, problem.position)
    figure.suptitle(
        literal(f"{method} estimates, with {100 * level:g}% intervals; dots are raw means"),
        fontsize="medium",
    )
    if len(shown) <= len(COLOURS):
        legend(figure, *grid)
    return figure


def _path(axes: Any, cells: Paths, own: np.ndarray, colour: str, name: str, dots: bool) -> None:
    x, alone = cells.position[own], len(own) == 1
    axes.plot(x, cells.estimate[own], "s" if alone else "-", color=colour, linewidth=2, label=name)
    if alone:
        axes.vlines(x, cells.lower[own], cells.upper[own], color=colour, alpha=0.4)
    axes.fill_between(x, cells.lower[own], cells.upper[own], color=colour, alpha=0.18, linewidth=0)
    size, alpha = (3.5, 0.7) if dots else (1.5, 0.35)
    axes.plot(x, cells.mean[own], "o", color=colour, markersize=size, alpha=alpha, mew=0)


def _crowd(axes: Any, cells: Paths, each: list[np.ndarray], names: list[str]) -> None:
    """Every series as a faint line, and in colour those with a high, middle and low average."""
    gap = np.array([np.nan])
    x = np.concatenate([cells.position[np.append(own, own[-1])] for own in each])
    y = np.concatenate([part for own in each for part in (cells.estimate[own], gap)])
    style = {"color": GREY, "linewidth": 0.6, "rasterized": len(y) > 5000, "zorder": 0}
    alpha = float(np.clip(3 / np.sqrt(len(each)), 0.03, 0.5))
    # One line with gaps would not darken where series cross, so each layer holds a few of them.
    ends = np.cumsum([len(own) + 1 for own in each])[:: -(-len(each) // 400)][:-1]
    for k, layer in enumerate(zip(np.split(x, ends), np.split(y, ends), strict=True)):
        axes.plot(*layer, alpha=alpha, label=None if k else f"all {len(each):,} series", **style)

    longest = max(map(len, each))
    full = [own for own in each if 2 * len(own) > longest]
    ranked = sorted(full, key=lambda own: np.nan_to_num(cells.estimate[own]).mean())
    picked = {len(ranked) - 1: "highest", len(ranked) // 2: "median", 0: "lowest"}
    for colour, (rank, word) in zip(COLOURS, picked.items(), strict=False):
        name = short(f"{word}: {names[cells.series[ranked[rank][0]]]}", 40)
        _path(axes, cells, ranked[rank], colour, name, longest <= _MOST_POINTS)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "ncols": 2}
    key = axes.legend(fontsize="x-small" if cells.title else "medium", frameon=False, **place)
    key.get_lines()[0].set_alpha(0.6)


def _mark(axes: Any, axis: Axis, position: np.ndarray) -> None:
    if axis.ticks:
        places = sorted(axis.ticks)[:: -(-len(axis.ticks) // _MOST_TICKS)]
        labels = [short(axis.ticks[place], 16) for place in places]
        slanted = sum(map(len, labels)) > 40
        axes.set_xticks(places, labels, **({"rotation": 40, "ha": "right"} if slanted else {}))
    elif position.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif (position == np.rint(position)).all():
        axes.xaxis.get_major_locator().set_params(integer=True, steps=[1, 2, 5, 10])
