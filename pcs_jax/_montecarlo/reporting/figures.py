"""Choosing the designs and cells that a study's figure shows, and naming its panels."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pcs_jax._montecarlo.reporting.grid import Grid, label, places_of
from pcs_jax._plots.risk import Measure, plot_distributions, plot_measures


class View:
    """The part of a study's grid, of this ``shape``, that ``at`` selects."""

    def __init__(
        self, grid: Grid | None, shape: tuple[int, ...], at: Mapping[str, Any] | None
    ) -> None:
        chosen = {} if at is None else places_of(grid, at)
        self._grid, self._shape = grid or {}, shape
        self._places = [chosen.get(name, slice(None)) for name in self._grid]
        axes = {name: values[chosen.get(name, slice(None))] for name, values in self._grid.items()}
        self._free = {name: values for name, values in axes.items() if np.ndim(values)}
        self._fixed = [f"{name} = {label(x)}" for name, x in axes.items() if not np.ndim(x)]

    def curves(self, measures: list[Measure], x: Any, xlabel: str | None, titles: Any) -> Any:
        """Measures [...] along the last axis that is left."""
        measures = [measure.mapped(self._select) for measure in measures]
        names = list(self._free)
        if names and x is None:
            x, xlabel = self._free[names[-1]], xlabel or names[-1]
        if self._grid and titles is None:
            titles = self._titles(names[:-1])
        return plot_measures(measures, x, xlabel, titles)

    def curves_by_entry(
        self, measure: Measure, noun: str, cell: Any, x: Any, xlabel: str | None, titles: Any
    ) -> Any:
        """A measure [..., S]: along its entries for one design, and else in a panel for each."""
        size = measure.values["ols"].shape[-1]
        if cell is None and self._select(measure.values["ols"]).ndim == 1:
            if self._grid and titles is None:
                titles = self._titles([])
            return plot_measures([measure.mapped(self._select)], x, xlabel or noun, titles)
        measures = [
            measure.mapped(lambda values, j=j: values[..., j])._replace(  # type: ignore[misc]
                label=f"{measure.label}, {noun} {j}"
            )
            for j in _entries(cell, size)
        ]
        return self.curves(measures, x, xlabel, titles)

    def distributions(
        self, estimates: Mapping[str, np.ndarray], cell: Any, xlabel: str | None, titles: Any
    ) -> Any:
        """Histograms of estimates [keep, ..., J], with a panel for each design and cell."""
        cells = _entries(cell, estimates["ols"].shape[-1])
        samples = {
            name: self._select(np.moveaxis(x[..., cells], 0, -1)).reshape(-1, len(x))
            for name, x in estimates.items()
        }
        if titles is None:
            unnamed = [f"design {list(i)}" if i else "" for i in np.ndindex(self._shape)]
            designs = self._titles(list(self._free)) if self._grid else unnamed
            titles = [f"{x}, cell {j}".removeprefix(", ") for x in designs for j in cells]
        return plot_distributions(samples, xlabel or "estimate", titles)

    def _select(self, values: np.ndarray) -> np.ndarray:
        for axis, place in reversed(list(enumerate(self._places))):
            values = values[(*[slice(None)] * axis, place)]
        return np.asarray(values)

    def _titles(self, names: list[str]) -> list[str]:
        settings = ([f"{name} = {label(x)}" for x in self._free[name]] for name in names)
        return [", ".join([*self._fixed, *parts]) for parts in itertools.product(*settings)]


def _entries(cell: Any, size: int) -> list[int]:
    chosen = np.arange(size) if cell is None else np.ravel(cell)
    if chosen.dtype.kind not in "iu" or ((chosen < -size) | (chosen >= size)).any():
        raise ValueError(f"cell must be one or more whole numbers below {size}, got {cell!r}")
    return (chosen % size).tolist()
