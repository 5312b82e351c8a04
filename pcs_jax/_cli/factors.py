"""The command line's spelling of combined and ordered factors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from pcs_jax._cli.delivery import pl
from pcs_jax._files.request import Request, folded


@dataclasses.dataclass
class FactorRequest(Request):
    """A request in which a factor such as ``a:b`` is two columns, unless one has that very name."""

    factors: Sequence[str] = ()

    def count_found(self, header: Sequence[str]) -> int:
        present = set(map(folded, header))
        found = [
            all(folded(x) in present for x in self._parts(name, present)) for name in self.names
        ]
        return sum(found)

    def positions(self, header: Sequence[str]) -> dict[str, int]:
        present = set(map(folded, header))
        for request in filter(None, (self, self._whole)):
            request.labels = [x for name in request.labels for x in self._parts(name, present)]
        return super().positions(header)

    def _parts(self, name: str, present: set[str]) -> list[str]:
        return name.split(":") if name in self.factors and folded(name) not in present else [name]


def declared_orders(items: list[str]) -> dict[str, list[str] | None]:
    """Each column of --ordered, with the order of its text if that is given as ``a=x<y<z``."""
    orders: dict[str, list[str] | None] = {}
    for item in items:
        name, sign, order = item.partition("=")
        if not sign or "<" not in order:
            orders[item] = None
            continue
        orders[name.strip()] = labels = [label.strip() for label in order.split("<")]
        if len(set(labels)) < len(labels) or not all(labels):
            raise ValueError(f"--ordered {item!r} must name each label once")
    return orders


def with_positions(rows: Any, orders: dict[str, list[str] | None]) -> Any:
    """The rows with each ordered column of text as numbers, dates, or its declared categories."""
    for name, order in orders.items():
        if order is None and rows.collect_schema()[name] != pl.String:
            continue
        text = pl.col(name).cast(pl.String)
        labels = rows.lazy().select(text).drop_nulls().unique().collect().to_series().sort()
        if order is None:
            values = _as_positions(labels)
        elif strays := labels.filter(~labels.is_in(order)).to_list():
            raise ValueError(f"--ordered gives no place in {name} to the label {strays[0]!r}")
        else:
            values = labels.cast(pl.Enum(order))
        rows = rows.with_columns(text.replace_strict(labels, values, return_dtype=values.dtype))
    return rows


def _as_positions(labels: Any) -> Any:
    """Numbers, or dates written year first, which cannot be misread. Other text stays text."""
    readings = (
        lambda: labels.cast(pl.Int64),
        lambda: labels.cast(pl.Float64),
        lambda: labels.str.to_date("%Y-%m-%d"),
        lambda: (labels + "-01").str.to_date("%Y-%m-%d"),
        lambda: labels.str.replace("T", " ").str.to_datetime("%Y-%m-%d %H:%M:%S%.f"),
        lambda: labels.str.replace("T", " ").str.to_datetime("%Y-%m-%d %H:%M"),
    )
    for read in readings:
        try:
            values = read()
        except pl.exceptions.PolarsError:
            continue
        # Labels such as 1.1 and 1.10 would otherwise become one cell.
        short_year = values.dtype.is_temporal() and not labels.str.contains(r"^\d{4}-").all()
        if values.n_unique() == len(labels) and not short_year:
            return values
    return labels
