"""Names and values for the leading axes of a design."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcs_jax._text.choices import one_of

Grid = dict[str, np.ndarray]


def check_grid(grid: Any, shape: tuple[int, ...]) -> Grid | None:
    """``grid`` with a copy of each axis's values, which must match the design's ``shape``."""
    if grid is None:
        return None
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError("grid must be a dict from names to values, such as {'delta': [0, 1, 2]}")
    axes = {name: np.array(np.asarray(values)) for name, values in grid.items()}
    if [values.shape for values in axes.values()] != [(length,) for length in shape]:
        found = ", ".join(f"{name} of shape {values.shape}" for name, values in axes.items())
        raise ValueError(
            f"grid must list the values along each of the design's leading axes {shape}, in their "
            f"order; got {found or 'none'}"
        )
    return axes


def grid_columns(grid: Grid, design: np.ndarray) -> Grid:
    """Each axis's values at these designs, which are numbered in row-major order."""
    places = np.unravel_index(design, [len(values) for values in grid.values()]) if grid else ()
    return {name: grid[name][place] for name, place in zip(grid, places, strict=True)}


def label(value: Any) -> str:
    """A value of the grid, as text."""
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


def places_of(grid: Grid | None, at: Mapping[str, Any]) -> dict[str, Any]:
    """For each axis that ``at`` names, the index of its one value, or those of its several."""
    if grid is None:
        raise ValueError("at needs named axes: give simulate a grid, such as {'delta': values}")

    def place(name: str, value: Any) -> int:
        exact = np.flatnonzero(grid[name] == value)
        labels = list(map(label, grid[name]))
        return int(exact[0]) if len(exact) else labels.index(one_of(name, label(value), labels))

    return {
        one_of("axis", name, grid): (
            [place(name, x) for x in values] if np.ndim(values) else place(name, values)
        )
        for name, values in at.items()
    }
