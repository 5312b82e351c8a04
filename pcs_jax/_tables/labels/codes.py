"""Labels as integer codes, in their declared or natural order."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels.frames import Frame, Series, unnamed
from pcs_jax._tables.labels.matching import (
    INSTANT,
    NUMBER,
    OTHER,
    TEXT,
    Instant,
    identities,
    is_missing,
    kind_of,
    kinds_of,
    translate,
)

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DIGITS = re.compile(r"\d+", re.ASCII)
# Integers that NumPy cannot hold.
_WIDE = (nw.Int128, nw.UInt128)


# Each row's place, or −1 if its label is missing, in a list of the labels.
Column = tuple[np.ndarray, list[Any]]


class Codes(NamedTuple):
    """A code in [0, size) for each row, or −1 if it is missing. Not every code need occur."""

    values: np.ndarray
    size: int


def encode(series: Series) -> Codes:
    """Codes whose order is that of the labels. None, NaN and NA are all missing."""
    _require_labels(series)
    series = _without_extension(unnamed(series))
    native = series.to_native()
    if series.dtype.is_integer() and series.dtype not in _WIDE and not series.null_count():
        return compact(series.to_numpy(), series.implementation)
    if series.implementation.is_pandas():
        if hasattr(native, "cat"):
            return Codes(native.cat.codes.to_numpy(), len(native.cat.categories))
        if series.dtype == nw.Categorical:
            return _dictionary_codes(native.array.__arrow_array__())
        return _pandas_codes(series)
    if series.dtype == nw.Enum:
        codes = native.to_physical().cast(int).fill_null(-1).to_numpy()
        return Codes(codes, len(native.dtype.categories))
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        return _dictionary_codes(native)
    if series.dtype == nw.Categorical:
        series = series.cast(nw.String)
    codes, levels = _by_hashing(series)
    return natural_order(codes, label_values(levels))[0]


def _require_labels(series: Series) -> None:
    """Refuse what is no label, and the dates and times that Python's own types cannot hold."""
    name, dtype, series = series.name, series.dtype, unnamed(series)
    if dtype.is_nested():
        raise TypeError(f"column {name!r} must hold labels, but has the type {dtype}")
    fault = None
    if dtype == nw.Time:
        native = series.to_native()
        stored = str(getattr(native, "type", None) or native.dtype)
        if stored.startswith(("Time", "time64[ns]")):
            ticks = _as_arrow(series).drop_nulls().cast(nw.Int64).to_numpy()
            fault = "a time of day finer than a microsecond" if (ticks % 1000).any() else None
    elif dtype in (nw.Date, nw.Datetime) and not series.implementation.is_pandas():
        unit = getattr(dtype, "time_unit", "D")
        ticks = series.drop_nulls().cast(nw.Int32 if unit == "D" else nw.Int64).to_numpy()
        ends = np.array([ticks.min(initial=0), ticks.max(initial=0)], f"M8[{unit}]")
        first, last = ends.astype("M8[Y]")
        if not np.datetime64("0001") <= first <= last <= np.datetime64("9999"):
            fault = "a date outside the years 1 to 9999, such as infinity"
    if fault:
        raise ValueError(f"column {name!r} has {fault}, which cannot be a label; cast it to text")


def _as_arrow(series: Series) -> Series:
    """A pandas column that Arrow holds, as Arrow's own. Any other stays as it is."""
    native = series.to_native()
    if series.implementation.is_pandas() and hasattr(native.dtype, "pyarrow_dtype"):
        return nw.from_native(native.array.__arrow_array__(), series_only=True)
    return series


def _without_extension(series: Series) -> Series:
    """What an Arrow extension type, such as UUID, stores. Arrow can hash only that."""
    native: Any = _as_arrow(series).to_native() if series.dtype == nw.Unknown else None
    if storage := getattr(getattr(native, "type", None), "storage_type", None):
        return nw.from_native(native.cast(storage), series_only=True)
    return series


def _pandas_codes(series: Series) -> Codes:
    native = series.to_native()
    try:
        codes, levels = native.factorize()
    except TypeError as error:
        raise TypeError(f"column {series.name!r} must hold labels, but has an {error}") from None
    labels = levels.tolist()
    if native.dtype == object and _may_be_confused(labels):
        codes, labels = np.arange(len(native)), native.tolist()
    return natural_order(codes, labels)[0]


def _dictionary_codes(column: Any) -> Codes:
    """An Arrow dictionary's order is declared, but its entries may repeat or be missing."""
    import pyarrow

    whole = column.unify_dictionaries().combine_chunks()
    entries = encode(nw.from_native(pyarrow.chunked_array([whole.dictionary]), series_only=True))
    _, first, same = np.unique(entries.values, return_index=True, return_inverse=True)
    place = np.append(np.where(entries.values < 0, -1, first[same]), -1)
    return Codes(place[whole.indices.cast("int64").fill_null(-1).to_numpy()], len(place) - 1)


def _by_hashing(series: Series) -> tuple[np.ndarray, Series]:
    if series.null_count() == len(series):
        return np.full(len(series), -1), series[:0]
    native = series.to_native()
    if series.implementation.is_pandas():
        codes, unique = native.factorize()
        return codes, nw.new_series("", unique, backend=series.implementation)
    if series.implementation.is_polars() and series.dtype == nw.String:
        # Polars matches integers several times faster than text. A collision is checked for.
        hashed, _ = _by_hashing(nw.from_native(native.hash(), series_only=True))
        hashed, example = densify(Codes(hashed, int(hashed.max()) + 1))
        if native.gather(example).gather(hashed).eq_missing(native).all():
            return hashed, series[example]
    levels = series.drop_nulls().unique()
    if series.implementation.is_pyarrow():
        import pyarrow.compute

        codes = pyarrow.compute.index_in(native, value_set=levels.to_native())
    else:
        codes = native.replace_strict(levels.to_native(), np.arange(len(levels)), default=-1)
    return codes.fill_null(-1).to_numpy(), levels


def natural_order(codes: np.ndarray, levels: list[Any]) -> tuple[Codes, list[int]]:
    """The codes renumbered by the order of their levels, and the old codes in that order.

    Levels that are the same label become one.
    """
    present = [i for i, level in enumerate(levels) if not is_missing(level)]
    labels = [levels[i] for i in present]
    identity = identities(labels)
    first: dict[Any, int] = {}
    same = [first.setdefault(one, i) for i, one in enumerate(identity)]
    order = sorted(first.values(), key=_sort_keys(labels, identity).__getitem__)
    place = np.empty(len(labels), np.intp)
    place[order] = np.arange(len(order))
    rank = np.full(len(levels) + 1, -1)
    rank[present] = place[same]
    return Codes(rank[codes], len(order)), [present[i] for i in order]


def _sort_keys(labels: list[Any], identity: Sequence[Any]) -> Sequence[Any]:
    """Numbers by value, then text with its runs of digits by value: -1, 2, 10, a2, a10."""
    kinds = kinds_of(labels)
    if len(kinds) == 1 and not kinds & {TEXT, OTHER}:
        return identity
    if kinds == {OTHER}:
        with contextlib.suppress(TypeError):
            sorted(labels)
            return labels

    def key(label: Any) -> tuple[float, str, str]:
        text = str(label)
        if _NUMBER.fullmatch(text):
            return float(text), "", text
        if not isinstance(label, str) and kind_of(label) == NUMBER:
            return float(label), "", text
        return np.inf, _DIGITS.sub(lambda run: run[0].zfill(24), text.casefold()), text

    return list(map(key, labels))


def compact(integers: np.ndarray, backend: Any = None) -> Codes:
    """Codes in the order of ``integers``, of which there are few enough to count in an array."""
    if not len(integers):
        return Codes(np.zeros(0, np.intp), 0)
    low, high = integers.min(), integers.max()
    size = int(high) - int(low) + 1
    if size <= 2 * len(integers) + 1024:
        wide = integers if integers.dtype.itemsize >= 4 else integers.astype(np.int32)
        return Codes(
            wide if low == 0 and wide.dtype.kind == "i" else (wide - low).astype(np.intp), size
        )
    if backend is None:
        levels, codes = np.unique(integers, return_inverse=True)
        return Codes(codes, len(levels))
    codes, found = _by_hashing(nw.new_series("", integers, backend=backend))
    return Codes(found.to_numpy().argsort().argsort()[codes], len(found))


def cross(columns: Sequence[Codes], backend: Any = None) -> Codes:
    """One code for each combination, in dictionary order. No code may be missing."""
    codes, size = columns[0]
    for values, levels in columns[1:]:
        codes = np.multiply(codes, levels, dtype=np.intp)
        codes += values
        size *= levels
        if size > 2 * len(codes) + 1024:
            codes, size = compact(codes, backend)
    return Codes(codes, size)


def densify(codes: Codes) -> tuple[np.ndarray, np.ndarray]:
    """The codes renumbered so that each occurs, and a row at which each does."""
    example = np.full(codes.size, -1)
    example[codes.values] = np.arange(len(codes.values))
    used = example >= 0
    if used.all():
        return codes.values.astype(np.intp, copy=False), example
    return (np.cumsum(used) - 1)[codes.values], example[used]


def distinct_labels(series: Series) -> Column:
    """Each row's place, or −1 if it is missing, in a list of the labels that occur."""
    codes = encode(series)
    dense, rows = densify(Codes(codes.values.astype(np.intp) + 1, codes.size + 1))
    missing = int((codes.values < 0).any())
    return dense - missing, label_values(series[rows[missing:]])


def array_labels(column: np.ndarray) -> Column:
    """``distinct_labels`` for a NumPy array. A masked label is missing."""
    present = ~np.ma.getmaskarray(column)
    given = np.ma.getdata(column)[present]
    places = np.full(len(column), -1)
    if given.dtype == object:
        first_seen: dict[Any, int] = {}
        try:
            places[present] = [first_seen.setdefault(label, len(first_seen)) for label in given]
        except TypeError as error:
            raise TypeError(f"each argument must be a string or a number: {error}") from None
        labels = list(first_seen)
        if _may_be_confused(labels):
            places[present], labels = np.arange(len(given)), list(given)
    else:
        unique, places[present] = np.unique(given, return_inverse=True)
        exact = given.dtype.kind in "mM" or given.dtype in (np.float16, np.float32)
        labels = list(unique) if exact else unique.tolist()
    codes, order = natural_order(places, labels)
    return codes.values, [labels[i] for i in order]


def _may_be_confused(labels: list[Any]) -> bool:
    """Python's own equality takes the two hours of an autumn clock change for one."""
    return INSTANT in kinds_of(labels)


def label_values(series: Series) -> list[Any]:
    """A column's labels as scalars that keep their precision. None may be null."""
    series = unnamed(series)
    native = series.to_native()
    if series.implementation.is_pandas() and hasattr(native, "cat"):
        series = nw.from_native(native.astype(native.cat.categories.dtype), series_only=True)
    elif series.implementation.is_pyarrow() and series.dtype == nw.Categorical:
        series = nw.from_native(native.cast(native.type.value_type), series_only=True)
    dtype = series.dtype
    if dtype == nw.Float32:
        return list(np.asarray(series.to_numpy(), np.float32))
    if getattr(dtype, "time_unit", None) == "ns" and not series.implementation.is_pandas():
        ticks = series.cast(nw.Int64).to_numpy()
        if (ticks % 1000).any():
            if getattr(dtype, "time_zone", None) is not None:
                return list(map(Instant, ticks.tolist()))
            return list(ticks.astype("M8[ns]" if dtype == nw.Datetime else "m8[ns]"))
    return series.to_list()


def look_up(known: dict[str, Column], frame: Frame, *key_sets: list[str]) -> list[np.ndarray]:
    """For each list of columns, a ``known`` cell with each row's labels in them, or −1."""
    columns = {}
    for name in dict.fromkeys(itertools.chain(*key_sets)):
        fitted, labels = known[name]
        new = translate(name, *distinct_labels(frame.get_column(name)), labels)
        columns[name] = Codes(np.concatenate([fitted, new]) + 1, len(labels) + 1)

    def cells(names: list[str]) -> np.ndarray:
        if not names:
            return np.zeros(len(frame), np.intp)
        codes, size = cross([columns[name] for name in names], frame.implementation)
        count = len(codes) - len(frame)
        table = np.full(size, -1)
        table[codes[:count]] = np.arange(count)
        return table[codes[count:]]

    return list(map(cells, key_sets))
