"""A fit as a figure."""

from typing import Any

from pcs_jax._plots.canvas import MAX_PANELS
from pcs_jax._plots.means import Panel, plot_means
from pcs_jax._protocol.method import method_name
from pcs_jax._tables.model.findings import Findings


def plot_fit(found: Findings) -> Any:
    """A panel for each problem."""
    layout, problems, cells = found.layout, found.layout.problems, found.cells
    if problems.size > MAX_PANELS:
        raise ValueError(
            f"a plot is limited to {MAX_PANELS} by groups, and there are {problems.size:,}; "
            "fit the ones to be shown"
        )
    keys, split = layout.keys.rows(), len(layout.by)
    columns = (found.mean, cells.estimate, cells.lower, cells.upper, cells.fitted)
    panels = [
        Panel(
            ", ".join(
                f"{name} = {label}" for name, label in zip(layout.by, keys[start], strict=False)
            ),
            [", ".join(map(str, key[split:])) for key in keys[start : start + size]],
            *(column[start : start + size] for column in columns),
        )
        for start, size in zip(problems.starts, problems.sizes, strict=True)
    ]
    return plot_means(panels, str(found.outcome), method_name(found.method), found.level)
