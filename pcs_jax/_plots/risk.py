"""A study's measures, as curves with error bands."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._plots.canvas import COLOURS, GREY, MAX_PANELS, legend, literal, panels

_DASHES = ("-", "--", "-.", ":")
_PANEL_INCHES = (4.0, 3.3)


class Measure(NamedTuple):
    """An array [..., X] for each method, OLS first, with its standard errors."""

    label: str
    values: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    nominal: float | None
    ols_is_one: bool


def plot_measures(measures: list[Measure], x: Any, xlabel: str | None, titles: Any) -> Any:
    """A panel for each measure and leading entry of its arrays, with a curve for each method."""
    *leading, length = np.atleast_1d(measures[0].values["ols"]).shape
    xlabel = xlabel or ("design" if x is None else "")
    points = np.arange(length) if x is None else np.asarray(x)
    if points.shape != (length,):
        raise ValueError(f"x must have shape ({length},), the grid's last axis; got {points.shape}")
    indices = list(np.ndindex(*leading))
    if len(indices) > MAX_PANELS:
        raise ValueError(f"a plot is limited to {MAX_PANELS} panels; this grid has {len(indices)}")
    titles = (
        [f"design {list(i)}" if i else "" for i in indices] if titles is None else np.ravel(titles)
    )
    if len(titles) != len(indices):
        raise ValueError(f"titles must name the {len(indices)} panels, got {len(titles)}")

    count = len(indices) * len(measures)
    if len(measures) == 1:
        figure, grid = panels(count, _PANEL_INCHES, sharey=True)
    elif count == 4 and len(indices) == 1:
        figure, grid = panels(count, _PANEL_INCHES, 2)
    else:
        figure, grid = panels(count, _PANEL_INCHES, len(measures), sharey="col")
    contents = itertools.product(zip(indices, titles, strict=True), measures)
    for axes, ((index, title), measure) in zip(grid, contents, strict=True):
        _draw(axes, measure, index, points)
        axes.set(title=literal(title), xlabel=literal(xlabel) if length > 1 else "")
        if len(measures) > 1 or axes.get_subplotspec().is_first_col():
            axes.set_ylabel(measure.label)
    legend(figure, grid[0])
    return figure


def _draw(axes: Any, measure: Measure, index: tuple[int, ...], points: np.ndarray) -> None:
    others = [name for name in measure.values if name != "ols"]
    styles = {
        name: (COLOURS[i % len(COLOURS)], _DASHES[i % len(_DASHES)])
        for i, name in enumerate(others)
    }
    if measure.ols_is_one:
        axes.axhline(1, color=GREY, linewidth=1, label="ols")
    else:
        styles = {"ols": (GREY, "-"), **styles}
    if measure.nominal is not None:
        axes.axhline(measure.nominal, color=GREY, linewidth=0.7, linestyle=":")
    for place, (name, (colour, dashes)) in enumerate(styles.items()):
        curve = np.atleast_1d(measure.values[name])[index]
        margin = 2 * np.atleast_1d(measure.se[name])[index]
        if len(points) == 1:
            axes.errorbar(place, curve, margin, fmt="o", color=colour, label=literal(name))
        else:
            axes.plot(points, curve, linestyle=dashes, color=colour, label=literal(name))
            band = (curve - margin, curve + margin)
            axes.fill_between(points, *band, color=colour, alpha=0.2, linewidth=0)
    if len(points) == 1:
        axes.set_xticks(range(len(styles)), map(literal, styles))
