"""A study's measures, as curves with error bands, and its estimates as histograms."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._plots.canvas import COLOURS, GREY, MAX_PANELS, legend, literal, panels

_DASHES = ("-", "--", "-.", ":")
_PANEL_INCHES = (4.0, 3.3)
_BINS = 60
# A histogram leaves out this share of the estimates at each end.
_TAIL = 0.001


class Measure(NamedTuple):
    """An array [..., X] for each method, OLS first, with its standard errors."""

    label: str
    values: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    nominal: float | None = None
    ols_is_one: bool = False

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Measure":
        """The measure with ``change`` applied to each of its arrays."""
        values, se = ({name: change(x) for name, x in d.items()} for d in (self.values, self.se))
        return self._replace(values=values, se=se)


def plot_measures(measures: list[Measure], x: Any, xlabel: str | None, titles: Any) -> Any:
    """A panel for each measure and leading entry of its arrays, with a curve for each method."""
    *leading, length = np.atleast_1d(measures[0].values["ols"]).shape
    xlabel = xlabel or ("design" if x is None else "")
    points = np.arange(length) if x is None else np.asarray(x)
    if points.shape != (length,):
        raise ValueError(f"x must have shape ({length},), the grid's last axis; got {points.shape}")
    if points.dtype.kind in "OUSb":
        points = np.array([literal(point) for point in points])
    indices = list(np.ndindex(*leading))
    count = len(indices) * len(measures)
    _check_panels(len(indices), MAX_PANELS)
    _check_panels(count, 4 * MAX_PANELS)
    if titles is None:
        titles = [f"design {list(i)}" if i else "" for i in indices]
    titles = _one_for_each(titles, len(indices))

    if len(measures) == 1:
        figure, grid = panels(count, _PANEL_INCHES, sharey=True)
    elif len(indices) == 1:
        figure, grid = panels(count, _PANEL_INCHES, 2 if count == 4 else 3)
    else:
        figure, grid = panels(count, _PANEL_INCHES, len(measures), sharey="col")
    contents = itertools.product(zip(indices, titles, strict=True), measures)
    for axes, ((index, title), measure) in zip(grid, contents, strict=True):
        _draw(axes, measure, index, points)
        axes.set(title=literal(title), xlabel=literal(xlabel) if length > 1 else "")
        if length > 1 and points.dtype.kind in "iu":
            axes.xaxis.get_major_locator().set_params(integer=True)
        if len(measures) > 1 or axes.get_subplotspec().is_first_col():
            axes.set_ylabel(literal(measure.label))
    legend(figure, grid[0])
    return figure


def plot_distributions(samples: dict[str, np.ndarray], xlabel: str, titles: Any) -> Any:
    """A panel for each row of the methods' samples [panels, draws], with their histograms."""
    count = len(samples["ols"])
    _check_panels(count, MAX_PANELS)
    titles = _one_for_each(titles, count)
    figure, grid = panels(count, _PANEL_INCHES, 2 if count == 4 else 3)
    for row, (axes, title) in enumerate(zip(grid, titles, strict=True)):
        finite = {name: x[row][np.isfinite(x[row])].astype(float) for name, x in samples.items()}
        ends = [np.quantile(x, [_TAIL, 1 - _TAIL]) for x in finite.values() if len(x)]
        edges = np.histogram_bin_edges(np.ravel(ends), _BINS)
        for name, (colour, dashes) in _styles(samples).items():
            density = np.histogram(finite[name], edges)[0] / np.diff(edges)
            density /= max(len(finite[name]), 1)
            axes.stairs(density, edges, color=colour, linestyle=dashes, label=literal(name), lw=1.4)
        axes.set(title=literal(title), xlabel=literal(xlabel))
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel("density")
    legend(figure, grid[0])
    return figure


def _check_panels(count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"this plot is limited to {most} panels, and would have {count}; choose some with "
            "at or cell"
        )


def _one_for_each(titles: Any, count: int) -> np.ndarray:
    if np.size(titles) != count:
        raise ValueError(f"titles must name the {count} panels, got {np.size(titles)}")
    return np.ravel(titles)


def _styles(names: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Each method's colour and dashes."""
    others = enumerate(name for name in names if name != "ols")
    styles = {name: (COLOURS[i % len(COLOURS)], _DASHES[i % len(_DASHES)]) for i, name in others}
    return {"ols": (GREY, "-"), **styles}


def _draw(axes: Any, measure: Measure, index: tuple[int, ...], points: np.ndarray) -> None:
    styles = _styles(measure.values)
    if measure.ols_is_one:
        axes.axhline(1, color=styles.pop("ols")[0], linewidth=1, label="ols")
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
