"""What the figures share: panels, colours, literal text and saving."""

import warnings
from pathlib import Path
from typing import Any

from pcs_jax._system.atomic import atomic_write
from pcs_jax._system.extras import require
from pcs_jax._text.display import printable, shortened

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


def legend(figure: Any, *grid: Any) -> None:
    """One legend for all panels, below them."""
    handles, labels = grid[0].get_legend_handles_labels()
    for axes in grid[1:]:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            if label not in labels:
                handles, labels = [*handles, handle], [*labels, label]
    columns = min(len(labels), max(2, int(figure.get_figwidth() / 1.9)))
    if labels:
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def literal(text: Any) -> str:
    """``text`` as Matplotlib must be given it to show it unchanged, not as mathematics."""
    escaped = printable(shortened(str(text), 200)).replace("$", r"\$")
    # A legend leaves out a label that starts with an underscore.
    return f" {escaped}" if escaped.startswith("_") else escaped


def short(label: str, longest: int) -> str:
    """``label`` as literal text, cut to this many characters."""
    label = printable(label)
    return literal(label if len(label) <= longest else label[: longest - 1] + "…")


def save(figure: Any, path: Path) -> list[str]:
    """Write the figure atomically, in the format of the file's ending, and close it.

    Returns:
        Remarks in place of Matplotlib's warnings, of which there is one for each missing letter.
    """
    kind = path.suffix[1:].lower()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with atomic_write(path) as file:
            figure.savefig(file, format=kind, dpi=130)
        messages = {str(warning.message) for warning in caught}
        lacking = {text for text in messages if "missing from" in text or "natively" in text}
        if lacking and kind == "svg":
            # Left as text, the labels are drawn in the viewer's fonts.
            with pyplot().rc_context({"svg.fonttype": "none"}), atomic_write(path) as file:
                figure.savefig(file, format=kind, dpi=130)
    pyplot().close(figure)
    remarks = [f"In the plot: {printable(text)}" for text in sorted(messages - lacking)]
    if lacking and kind == "svg":
        remarks.append("The plot's font lacks some letters, so it relies on the viewer's fonts.")
    elif lacking:
        remarks.append(
            "The plot's font lacks some letters, which show as boxes. Draw an .svg, or set "
            "font.family in matplotlibrc."
        )
    return remarks
