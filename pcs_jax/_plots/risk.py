"""Risk curves with error bands."""

from typing import Any

import numpy as np

from pcs_jax._plots.canvas import COLOURS, GREY, MAX_PANELS, legend, literal, panels

_DASHES = ("-", "--", "-.", ":")


def plot_risk(
    risk: dict[str, np.ndarray], se: dict[str, np.ndarray], x: Any, xlabel: str | None, titles: Any
) -> Any:
    """A panel for each leading entry of the arrays [..., X], and a curve for each method."""
    *leading, length = np.atleast_1d(risk["ols"]).shape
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

    figure, grid = panels(len(indices), (4.0, 3.3), sharey=True)
    names = [name for name in risk if name != "ols"]
    for axes, index, title in zip(grid, indices, titles, strict=True):
        axes.axhline(1, color=GREY, linewidth=1, label="ols")
        for i, name in enumerate(names):
            curve, margin = np.atleast_1d(risk[name])[index], 2 * np.atleast_1d(se[name])[index]
            style = {"color": COLOURS[i % len(COLOURS)], "label": literal(name)}
            if length == 1:
                axes.errorbar(i, curve, margin, fmt="o", **style)
                axes.set_xticks(range(len(names)), map(literal, names))
            else:
                axes.plot(points, curve, linestyle=_DASHES[i % len(_DASHES)], **style)
                band = (curve - margin, curve + margin)
                axes.fill_between(points, *band, color=style["color"], alpha=0.2, linewidth=0)
        axes.set(title=literal(title), xlabel=literal(xlabel) if length > 1 else "")
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel("risk relative to OLS")
    legend(figure, grid[0])
    return figure
