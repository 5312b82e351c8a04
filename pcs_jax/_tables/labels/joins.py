"""Giving each row of a lazy table its cell's values, by the rules of ``matching``."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels import matching
from pcs_jax._tables.labels.codes import Codes, Column, cross, densify
from pcs_jax._tables.labels.engines import eager_backend, left_join
from pcs_jax._tables.labels.frames import LazyFrame, Series

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_KINDS = {
    nw.String: matching.TEXT,
    nw.Categorical: matching.TEXT,
    nw.Enum: matching.TEXT,
    nw.Boolean: matching.NUMBER,
    nw.Date: matching.MOMENT,
    nw.Datetime: matching.MOMENT,
    nw.Duration: matching.DURATION,
    nw.Time: matching.CLOCK,
    nw.Binary: matching.BYTES,
}


def attach(
    table: LazyFrame,
    plain: dict[str, str],
    known: dict[str, Column],
    values: dict[str, np.ndarray],
    keep_order: bool = True,
) -> LazyFrame:
    """``table`` with each of ``values`` [C] as a column, null in the rows that match no cell.

    ``known`` holds the cells' labels in the columns to match, and ``plain`` those columns' names
    in ``table``. Cells with the same labels must have the same values.
    """
    if not known:
        return table.with_columns(
            nw.lit(float(column[0]), nw.Float64).alias(name) for name, column in values.items()
        )
    schema, backend = table.collect_schema(), eager_backend(table)
    _, cells = densify(cross([Codes(places, len(labels)) for places, labels in known.values()]))
    small = nw.from_dict({name: x[cells] for name, x in values.items()}, backend=backend)
    keys = {}
    for k, (name, (places, labels)) in enumerate(known.items()):
        column, dtype = nw.col(plain[name]), schema[plain[name]]
        keys[f"key{k}"], theirs = _comparable(name, column, dtype, labels, backend)
        small = small.with_columns(theirs[places[cells]].alias(f"key{k}"))
    joined = left_join(table.with_columns(**keys), small.drop_nulls(), list(keys), keep_order)
    return joined.drop(list(keys))


def _comparable(
    name: str, column: nw.Expr, dtype: Any, labels: list[Any], backend: Any
) -> tuple[nw.Expr, Series]:
    """The column and the labels in one type. A label that the column cannot hold is null."""
    kind = _kind(name, dtype, labels)
    matching.require_kind(name, {kind}, labels)

    def series(convert: Callable[[Any], Any], to: Any) -> Series:
        items = [convert(x) if matching.kind_of(x) == kind else None for x in labels]
        return nw.new_series("", items, to, backend=backend)

    if kind == matching.TEXT:
        return column.cast(nw.String), series(str, nw.String)
    if kind in (matching.MOMENT, matching.INSTANT, matching.DURATION):
        days, dtype = dtype == nw.Date, nw.Duration("us") if dtype == nw.Unknown else dtype
        tick, bits = (matching.DAY, 32) if days else (_NANOSECONDS[dtype.time_unit], 64)
        ticks = series(
            lambda x: _whole(*divmod(matching.nanoseconds(x), tick), bits=bits),
            nw.Int32 if days else nw.Int64,
        )
        return column, ticks.cast(dtype)
    if kind != matching.NUMBER:
        return column, series(lambda x: x, dtype)

    precision = _precision(dtype, labels)
    if precision is not None:
        _refuse_indistinct(name, labels, precision)
        rounded = column.cast(nw.Float32) if precision is np.float32 else column
        theirs = series(lambda x: matching.identities([x], precision)[0] + 0.0, nw.Float64)
        return rounded.cast(nw.Float64), theirs
    if dtype in (nw.Decimal, nw.UInt64, nw.Int128, nw.UInt128):
        # These need not fit in 64 bits, but every engine writes a whole number alike.
        digits = column.cast(nw.String).str.replace_all(r"\.0+$", "")
        return digits.str.replace_all(r"^0E-\d+$", "0"), series(_digits, nw.String)
    return column.cast(nw.Int64), series(lambda x: _whole(*_split(x), bits=64), nw.Int64)


def _kind(name: str, dtype: Any, labels: list[Any]) -> str:
    if dtype.is_numeric():
        return matching.NUMBER
    if dtype == nw.Datetime and dtype.time_zone is not None:
        return matching.INSTANT
    # Such as DuckDB's UUID, which comes back as text, and Spark's intervals.
    kinds = matching.kinds_of(labels) & {matching.TEXT, matching.DURATION}
    if dtype == nw.Unknown and kinds:
        return max(kinds)
    if dtype.base_type() not in _KINDS:
        raise TypeError(
            f"column {name!r} has the type {dtype}, which a lazy table cannot match; "
            "cast it, or collect the table first"
        )
    return _KINDS[dtype.base_type()]


def _precision(dtype: Any, labels: list[Any]) -> Any:
    """The float type in which to compare numbers, or None to compare them as integers."""
    own: Any = None
    if dtype == nw.Float32:
        own = np.float32
    elif dtype.is_float() or (dtype == nw.Decimal and any(map(_has_fraction, labels))):
        own = np.float64
    return matching.coarser([own, matching.float_type(labels)])


def _refuse_indistinct(name: str, labels: list[Any], precision: Any) -> None:
    first: dict[Any, int] = {}
    for i, identity in enumerate(matching.identities(labels, precision)):
        if first.setdefault(identity, i) != i:
            raise matching.indistinct(name, labels[first[identity]], labels[i], precision)


def _has_fraction(label: Any) -> bool:
    return matching.kind_of(label) == matching.NUMBER and _split(label)[1]


def _split(number: Any) -> tuple[int, bool]:
    """A number's integer part, and whether there is more to it."""
    if abs(number) == Decimal("inf"):
        return 0, True
    return int(number), int(number) != number


def _whole(quotient: int, remainder: int, bits: int) -> int | None:
    fits = -(2 ** (bits - 1)) <= quotient < 2 ** (bits - 1)
    return quotient if fits and not remainder else None


def _digits(number: Any) -> str | None:
    whole, more = _split(number)
    return None if more else str(whole)
