"""Where labels lie along an ordered column: numbers, dates, or categories with a declared order."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels import matching
from pcs_jax._tables.labels.frames import Table


def declared_order(table: Table, name: str) -> list[Any] | None:
    """The categories of a column whose type puts them in order."""
    dtype = table.collect_schema()[name]
    if isinstance(dtype, nw.Enum):
        return list(dtype.categories)
    if dtype == nw.Categorical and table.implementation.is_pyarrow():
        column = table.to_native()[name]
        if column.type.ordered:
            return column.unify_dictionaries().combine_chunks().dictionary.to_pylist()
    return None


def positions_of(name: str, labels: Sequence[Any], order: list[Any] | None) -> np.ndarray:
    """Each label's position. It is NaN for one that is infinite or not in the declared ``order``.

    Dates and durations count in days, times of day in hours, and categories in steps of one.
    """
    if order is not None:
        places = matching.find(name, labels, order)
        return np.where(places < 0, np.nan, places)
    positions = np.array([_position(name, label) for label in labels], float)
    return np.where(np.isfinite(positions), positions, np.nan)


def unit_of(labels: Sequence[Any], order: list[Any] | None) -> str:
    """What positions count in, for a message; empty for plain numbers."""
    if order is not None:
        return " categories"
    units = {matching.NUMBER: "", matching.CLOCK: " hours", matching.OTHER: " periods"}
    return units.get(matching.kind_of(labels[0]), " days")


def _position(name: str, label: Any) -> float:
    kind = matching.kind_of(label)
    if kind == matching.NUMBER:
        return float(label)
    if kind in (matching.MOMENT, matching.INSTANT, matching.DURATION):
        return matching.nanoseconds(label) / matching.DAY
    if kind == matching.CLOCK:
        return label.hour + label.minute / 60 + (label.second + label.microsecond / 1e6) / 3600
    if type(label).__name__ == "Period":
        return float(label.ordinal)
    raise TypeError(
        f"ordered column {name!r} holds labels like {label!r:.80}, which have no order; convert "
        "it to numbers or dates, or declare the order: pandas.Categorical(column, categories, "
        f"ordered=True), polars.Enum(categories), or --ordered '{name}=first<second<third'"
    )
