"""When two labels are the same, whichever library and type they come from.

Labels of different kinds, such as text and numbers, never match. Numbers match by value, and
against a column of floats at that column's precision. Moments match by the instant, and a date is
its midnight. None, NaN, NaT and NA are no label at all.
"""

import dataclasses
import datetime
import numbers
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

TEXT, NUMBER, BYTES = "text", "numbers", "bytes"
MOMENT, INSTANT = "dates or times without a time zone", "times with a time zone"
DURATION, CLOCK, OTHER = "durations", "times of day", "other objects"

DAY = 86_400 * 10**9
_EPOCH = datetime.date(1970, 1, 1).toordinal()
# Types whose own equality and hash already follow the rules.
_PLAIN = {str, int, bool}


@dataclasses.dataclass(frozen=True)
class Instant:
    """A time with a time zone that is too fine for Python's ``datetime``."""

    nanoseconds: int  # since 1970, in UTC


def is_missing(label: Any) -> bool:
    """Whether ``label`` is None, NaN, NaT or pandas' NA."""
    try:
        return label is None or bool(label != label)
    except TypeError:
        return True


def kind_of(label: Any) -> str:
    """The family of types among which ``label`` can find its equal."""
    if isinstance(label, str):
        return TEXT
    # NumPy counts its durations among the integers.
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return DURATION
    if isinstance(label, numbers.Real | Decimal | np.bool_):
        return NUMBER
    if isinstance(label, Instant) or (
        isinstance(label, datetime.datetime) and label.tzinfo is not None
    ):
        return INSTANT
    if isinstance(label, datetime.date | np.datetime64):
        return MOMENT
    if isinstance(label, datetime.time):
        return CLOCK
    return BYTES if isinstance(label, bytes) else OTHER


def kinds_of(labels: Sequence[Any]) -> set[str]:
    """The kinds among ``labels``."""
    types = set(map(type, labels))
    if types <= _PLAIN | {float}:
        return {TEXT if one is str else NUMBER for one in types}
    return set(map(kind_of, labels))


def identities(labels: Sequence[Any], precision: Any = None) -> Sequence[Any]:
    """Values that are equal where the labels are the same, and within a kind sort as they do.

    ``precision`` is a NumPy float type to round numbers to.
    """
    if precision is None and set(map(type, labels)) <= _PLAIN | {float}:
        return labels
    with np.errstate(over="ignore"):
        return [_identity(label, precision) for label in labels]


def _identity(label: Any, precision: Any) -> Any:
    kind = kind_of(label)
    if kind == NUMBER:
        return _number(label) if precision is None else float(precision(float(label)))
    if kind in (MOMENT, INSTANT, DURATION):
        return kind, nanoseconds(label)
    return (kind, label) if kind == OTHER else label


def _number(label: Any) -> Any:
    """Floats and decimals that are written alike are one number."""
    if isinstance(label, np.float32 | np.float16):
        return float(str(label))
    if isinstance(label, Decimal) and label != label.to_integral_value():
        return float(label) if Decimal(repr(float(label))) == label else label
    return label.item() if isinstance(label, np.generic) else label


def nanoseconds(label: Any) -> int:
    """A duration's length, or a moment's distance from the start of 1970."""
    if isinstance(label, Instant):
        return label.nanoseconds
    if isinstance(label, np.datetime64 | np.timedelta64):
        seconds = label.astype(f"{label.dtype.char}8[s]")
        rest = (label - seconds).astype("m8[ns]")
        return int(seconds.astype(np.int64)) * 10**9 + int(rest.astype(np.int64))
    # The nanoseconds are those of pandas' subclasses.
    if isinstance(label, datetime.timedelta):
        within = (label.seconds * 10**6 + label.microseconds) * 1000
        return label.days * DAY + within + getattr(label, "nanoseconds", 0)
    midnight = (label.toordinal() - _EPOCH) * DAY
    if not isinstance(label, datetime.datetime):
        return midnight
    second = (label.hour * 60 + label.minute) * 60 + label.second
    within = (second * 10**6 + label.microsecond) * 1000 + getattr(label, "nanosecond", 0)
    offset = label.utcoffset()
    return midnight + within - (0 if offset is None else nanoseconds(offset))


def float_type(labels: Sequence[Any]) -> Any:
    """The NumPy type of a column of floats, and None for any other labels."""
    types = set(map(type, labels))
    if len(types) == 1 and issubclass(only := types.pop(), float | np.floating):
        return np.dtype(only).type
    return None


def coarser(types: Iterable[Any]) -> Any:
    """The narrowest of some float types, or None if all are None."""
    floats = [one for one in types if one is not None]
    return min(floats, key=lambda one: np.dtype(one).itemsize, default=None)


def require_kind(name: str, kinds: set[str], known: Sequence[Any]) -> None:
    """Refuse labels of which none could ever be among the ``known``."""
    fitted = kinds_of(known)
    if kinds and fitted and not kinds & fitted:
        raise TypeError(
            f"column {name!r} was fitted with labels like {known[0]!r:.80} and cannot match "
            f"{' or '.join(sorted(kinds))}; convert it to the same type"
        )


def indistinct(name: str, first: Any, second: Any, precision: Any) -> TypeError:
    """The error for two fitted labels that are one at a lower precision."""
    return TypeError(
        f"column {name!r} was fitted with the labels {first!r} and {second!r}, which "
        f"{np.dtype(precision or float).name} cannot tell apart; convert it to the same type"
    )


def find(name: str, labels: Sequence[Any], known: Sequence[Any]) -> np.ndarray:
    """Each label's place among the ``known`` labels of the column ``name``, or −1."""
    require_kind(name, kinds_of(labels), known)
    types = {float_type(labels), float_type(known)}
    precision = coarser(types) if len(types) > 1 else None
    wanted, fitted = identities(labels, precision), identities(known, precision)
    place = {identity: i for i, identity in enumerate(fitted)}
    if len(place) < len(known):
        asked = set(wanted)
        for i, identity in enumerate(fitted):
            if place[identity] != i and identity in asked:
                raise indistinct(name, known[i], known[place[identity]], precision)
    return np.array([place.get(identity, -1) for identity in wanted], np.intp)


def translate(name: str, places: np.ndarray, labels: list[Any], known: list[Any]) -> np.ndarray:
    """Each row's place among the ``known`` labels, or −1, from its place among ``labels``."""
    return np.append(find(name, labels, known), -1)[places]
