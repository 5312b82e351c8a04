"""Which rows are left out and which are refused, in NumPy or in a lazy table's engine."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._tables.options import Columns


class Rule(NamedTuple):
    """Some rows, with the reason for leaving them out, or else the fault that refuses them."""

    rows: Any
    reason: str | None = None
    fault: str | None = None


def rules(columns: Columns, number: Mapping[str, Any]) -> Iterator[Rule]:
    """Each applies to the rows that earlier ones kept. A ``number`` is an array or expression."""
    if (name := columns.weights) is not None:
        yield Rule(number[name] < 0, fault=_negative(name, "weights"))
        yield Rule(number[name] == 0, "with weight 0")
    eager = isinstance(number[columns.y], np.ndarray)
    flawed = {k: number[k] for k in columns.numbers if not (eager and np.isfinite(number[k]).all())}
    for name, x in flawed.items():
        yield Rule(np.isnan(x) if eager else x.is_null(), f"with no {name}")
    for name, x in flawed.items():
        yield Rule(np.isinf(x) if eager else ~x.is_finite(), fault=infinite(name))
    if (name := columns.size) is not None:
        empty, events = number[name] == 0, number[columns.y] != 0
        yield Rule(number[name] < 0, fault=_negative(name, columns.counted))
        yield Rule(
            empty & events, fault=f"{columns.y!r} counts events in a row whose {name!r} is 0"
        )
        yield Rule(empty, f"with {name} 0")


def infinite(name: str) -> str:
    """The fault of a column that holds an infinity."""
    return f"column {name!r} must be finite, but is infinite"


def _negative(name: str, role: str | None) -> str:
    return f"column {name!r} must be zero or more, as {role}, but is negative"
