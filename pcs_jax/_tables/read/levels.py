"""The factors whose levels cells share: from a table's columns to a method's integer ids."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.labels.codes import Codes, Column, cross, densify, distinct_labels
from pcs_jax._tables.labels.layout import Placement, Problems
from pcs_jax._tables.labels.positions import positions_of
from pcs_jax._tables.options import Columns
from pcs_jax._tables.read.target import require_one_value


@dataclasses.dataclass(frozen=True)
class Levels:
    """For each column behind a factor, each cell's place [C] among that column's labels."""

    places: dict[str, np.ndarray]
    labels: dict[str, list[Any]]
    # Each factor's columns, unless every column is a factor.
    combined: dict[str, list[str]] | None = None
    # For each ordered factor, its declared categories or None.
    orders: dict[str, list[Any] | None] | None = None
    # The parameters [C, n] from which the search of each cell's problem starts.
    start: np.ndarray | None = None

    @property
    def factors(self) -> dict[str, list[str]]:
        """Each factor's columns."""
        return self.combined or {name: [name] for name in self.places}

    @property
    def ordered(self) -> list[str]:
        """The ordered factors, in the order of ``factors``."""
        return [name for name in self.factors if name in (self.orders or ())]

    def columns(self, names: Iterable[str]) -> dict[str, Column]:
        """The places and labels of these columns."""
        return {name: (self.places[name], self.labels[name]) for name in names}

    def level_of(self, names: Iterable[str], problems: Problems) -> tuple[np.ndarray, np.ndarray]:
        """A number [C] for each combination of a problem and these columns, and a cell of each."""
        own = [Codes(self.places[name], len(self.labels[name])) for name in names]
        return densify(cross([Codes(problems.index, problems.size), *own]))

    def positions(self, name: str, labels: list[Any] | None = None) -> np.ndarray:
        """The positions of these labels along an ordered factor; by default of its own."""
        order = (self.orders or {})[name]
        return positions_of(name, self.labels[name] if labels is None else labels, order)

    def take(self, cells: np.ndarray) -> "Levels":
        """The levels of these cells."""
        return dataclasses.replace(self, places={k: x[cells] for k, x in self.places.items()})

    def bind(self, method: Any, cells: np.ndarray, present: np.ndarray) -> Method:
        """The method for a batch of ``cells`` [B, J], which are padding where not ``present``."""
        ids = [
            cross([Codes(self.places[x], len(self.labels[x])) for x in names]).values[cells]
            for names in self.factors.values()
        ]
        arguments: list[Any] = [np.where(present[..., None], np.stack(ids, -1), -1)]
        if self.ordered:
            factors = list(self.factors)
            places = {x: self.positions(x)[self.places[x][cells]] for x in self.ordered}
            arguments.append({factors.index(x): place for x, place in places.items()})
        bound = method.with_levels(*arguments)
        if not hasattr(bound, "_starting_at"):
            return bound
        return bound._starting_at(None if self.start is None else self.start[cells[:, 0]])


def with_factors(columns: Columns, method: Method) -> Columns:
    """``columns`` with the factors that this method is to get: by default, those of ``groups``."""
    for option, able in (("ordered", method.accepts_order), ("levels", method.accepts_levels)):
        if getattr(columns, option) and not able:
            raise ValueError(
                f"method {method_name(method)} cannot use {option}; leave that out, or use "
                "multilevel, multilevel_binomial or multilevel_poisson"
            )
    has_own = getattr(method, "levels", None) is not None
    if method.accepts_levels and (columns.ordered or not has_own):
        return columns.with_default_factors()
    return columns


def read_levels(placed: Placement, columns: Columns) -> Levels | None:
    """The factors that the columns describe. Each must be constant within a cell."""
    if not columns.levels:
        return None
    keys, places, labels = placed.layout.keys, {}, {}
    for name in columns.levels:
        if name in keys.columns:
            places[name], labels[name] = distinct_labels(keys.get_column(name))
        else:
            column, labels[name] = distinct_labels(placed.frame.get_column(name))
            role = "ordered" if name in columns.ordered else "levels"
            places[name] = require_one_value(role, name, column, column < 0, placed)
    levels = Levels(places, labels, columns.factors or None, columns.ordered or None)
    for name in levels.ordered:
        if (unplaced := np.isnan(levels.positions(name))[places[name]]).any():
            cell = placed.layout.describe_cell(unplaced.argmax())
            raise ValueError(f"ordered column {name!r} must be finite, but is not where {cell}")
    return levels
