"""The factors whose levels cells share: from a table's columns to a method's integer ids."""

import dataclasses
from typing import Any

import numpy as np

from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.labels.codes import distinct_labels
from pcs_jax._tables.labels.layout import Placement
from pcs_jax._tables.options import Columns
from pcs_jax._tables.read.target import require_one_value


@dataclasses.dataclass(frozen=True)
class Levels:
    """For each factor, each cell's place [C] among that factor's labels."""

    places: dict[str, np.ndarray]
    labels: dict[str, list[Any]]

    def take(self, cells: np.ndarray) -> "Levels":
        """The levels of these cells."""
        return dataclasses.replace(self, places={k: x[cells] for k, x in self.places.items()})

    def bind(self, method: Method, cells: np.ndarray, present: np.ndarray) -> Method:
        """The method for a batch of ``cells`` [B, J], which are padding where not ``present``."""
        ids = np.stack([places[cells] for places in self.places.values()], -1)
        return method.with_levels(np.where(present[..., None], ids, -1))


def with_factors(columns: Columns, method: Method) -> Columns:
    """``columns`` with the levels that this method is to get: by default, those of ``groups``."""
    if columns.levels and not method.accepts_levels:
        raise ValueError(
            f"method {method_name(method)} cannot use levels; leave them out, or use multilevel"
        )
    if method.accepts_levels and getattr(method, "levels", None) is None:
        return dataclasses.replace(columns, levels=columns.levels or columns.groups)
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
            places[name] = require_one_value("levels", name, column, column < 0, placed)
    return Levels(places, labels)
