"""Labels as integer codes, in their declared or natural order."""

import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from pcs_jax._tables.frames import Series

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DIGITS = re.compile(r"\d+", re.ASCII)


class Codes(NamedTuple):
    """A code in [0, size) for each row, or −1 if it is missing. Not every code need occur."""

    values: np.ndarray
    size: int


def encode(series: Series) -> Codes:
    """Codes whose order is that of the labels. None, NaN and NA are all missing."""
    native = series.to_native()
    if series.dtype.is_integer() and not series.null_count():
        return compact(series.to_numpy(), series.implementation)
    if series.implementation.is_pandas():
        if series.dtype in (nw.Categorical, nw.Enum) and hasattr(native, "cat"):
            return Codes(native.cat.codes.to_numpy(), len(native.cat.categories))
        codes, levels = native.factorize()
        return natural_order(codes, levels.tolist())[0]
    if series.dtype == nw.Enum:
        codes = native.to_physical().cast(int).fill_null(-1).to_numpy()
        return Codes(codes, len(native.dtype.categories))
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        whole = native.unify_dictionaries().combine_chunks()
        return Codes(whole.indices.cast("int64").fill_null(-1).to_numpy(), len(whole.dictionary))
    if series.dtype == nw.Categorical:
        series = series.cast(nw.String)
    codes, levels = _by_hashing(series)
    return natural_order(codes, levels.to_list())[0]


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
    """The codes renumbered by the order of their levels, and the old codes in that order."""
    present = [i for i, level in enumerate(levels) if not _is_missing(level)]
    key = _sort_key([levels[i] for i in present])
    order = sorted(present, key=lambda i: key(levels[i]))
    rank = np.full(len(levels) + 1, -1)
    rank[order] = np.arange(len(order))
    return Codes(rank[codes], len(order)), order


def _is_missing(label: Any) -> bool:
    """Whether ``label`` is None, NaN, NaT or pandas' NA."""
    try:
        return label is None or bool(label != label)
    except TypeError:
        return True


def _sort_key(levels: list[Any]) -> Callable[[Any], Any]:
    """Numbers by value, then text with its runs of digits by value: -1, 2, 10, a2, a10."""
    if len(set(map(type, levels))) == 1 and not isinstance(levels[0], str):
        return lambda level: level

    def key(level: Any) -> tuple[float, str, str]:
        text = str(level)
        if isinstance(level, numbers.Real) or _NUMBER.fullmatch(text):
            return float(level), "", text
        return np.inf, _DIGITS.sub(lambda run: run[0].zfill(24), text.casefold()), text

    return key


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


def distinct_labels(series: Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place, or −1 if it is missing, in a list of the labels that occur."""
    codes = encode(series)
    dense, rows = densify(Codes(codes.values.astype(np.intp) + 1, codes.size + 1))
    missing = int((codes.values < 0).any())
    return dense - missing, series[rows[missing:]].to_list()


def translate(name: str, places: np.ndarray, labels: list[Any], known: list[Any]) -> np.ndarray:
    """Each row's place among the ``known`` labels, or −1."""
    kinds = [{isinstance(label, str) for label in side} for side in (labels, known)]
    if all(kinds) and not kinds[0] & kinds[1]:
        raise TypeError(
            f"column {name!r} was fitted with labels like {known[0]!r} and cannot match "
            f"{labels[0]!r}; convert it to the same type"
        )
    place = {label: i for i, label in enumerate(known)}
    return np.array([place.get(label, -1) for label in labels] + [-1])[places]
