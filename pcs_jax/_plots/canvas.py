"""What the figures share: panels, colours, literal text and saving."""

from pathlib import Path
from typing import Any

from pcs_jax._system.atomic import atomic_write
from pcs_jax._system.extras import require

MAX_PANELS = 24
FORMATS = (".png", ".pdf", ".svg")
# Okabe and Ito's palette, which readers with a colour deficiency can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"


def pyplot() -> Any:
    """Matplotlib's pyplot, or an error that says how to install it."""
    return require("matplotlib.pyplot", "plot")


def panels(
    count: int, size: tuple[float, float], columns: int = 3, **shared: Any
) -> tuple[Any, list[Any]]:
    """A figure and its ``count`` axes, each of ``size`` inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure, grid = pyplot().subplots(
        rows,
        columns,
        figsize=(max(size[0] * columns, 6.4), size[1] * rows + 0.5),
        layout="constrained",
        squeeze=False,
        **shared,
    )
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def legend(figure: Any, axes: Any) -> None:
    """One legend for all panels, below them."""
    handles, labels = axes.get_legend_handles_labels()
    columns = min(len(labels), max(2, int(figure.get_figwidth() / 1.9)))
    if labels:
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def literal(text: Any) -> str:
    """``text`` as Matplotlib must be given it to show it unchanged, not as mathematics."""
    escaped = str(text).replace("$", r"\$")
    # A legend leaves out a label that starts with an underscore.
    return f" {escaped}" if escaped.startswith("_") else escaped


def save(figure: Any, path: Path) -> None:
    """Write the figure atomically, in the format of the file's ending, and close it."""
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    pyplot().close(figure)
