"""What every kind of workbook gives: sheets of sparse rows, whose cells are text or numbers."""

import datetime
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

Cell = str | float
Row = tuple[int, dict[int, Cell]]  # its number from 1, and its filled cells by column from 0

# Stands for a formula that was saved without its result.
UNCALCULATED = "\0formula"
_MILLISECONDS_IN_A_DAY = 86_400_000


class Merged(NamedTuple):
    """A block of cells that shows the value of its first."""

    rows: range
    columns: range


class Sheet(NamedTuple):
    """A sheet, which is read only when asked."""

    rows: Callable[[], Iterator[Row]]
    merged: Callable[[], list[Merged]]


class Hidden(dict[int, Cell]):
    """The cells of a row that is hidden or filtered out."""


class Padded(float):
    """A whole number that is shown with leading zeros, as a postal code is."""

    digits: int


def shown(cell: Cell) -> str:
    """The cell as a label. Like Excel, this keeps 15 digits of a fraction."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, Padded):
        return f"{int(cell):0{cell.digits}d}"
    if isinstance(cell, int) or (cell.is_integer() and abs(cell) < 1e21):
        return str(int(cell))
    return f"{cell:.15g}"


def shown_moment(value: datetime.date | datetime.time | datetime.timedelta) -> str:
    """A date or a time in ISO order, with only the parts that it has."""
    if isinstance(value, datetime.timedelta):
        seconds, milliseconds = divmod(round(abs(value.total_seconds()) * 1000), 1000)
        sign = "-" if value.days < 0 else ""
        text = f"{sign}{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
        return f"{text}.{milliseconds:03d}" if milliseconds else text
    text = str(value).removesuffix(" 00:00:00")
    return text.removesuffix("000") if "." in text else text


def number_format(code: str, from_1904: bool) -> Callable[[float], Cell] | None:
    """What makes a cell of a number that has this format, or None if it stays a number."""
    if re.fullmatch("00+", code):
        return functools.partial(_padded, digits=len(code))
    bare = re.sub(r'"[^"]*"|[\\_*].|\[(?!(?:h+|m+|s+)\])[^\]]*\]|general', "", code.lower())
    bare = bare.partition(";")[0]
    if "[" in bare:
        return functools.partial(_moment, epoch=None)
    if not re.search("[ymdhs]", bare) or re.search(r"[#?]|(?<![.,0])0", bare):
        return None
    epoch = datetime.datetime(1904, 1, 1) if from_1904 else datetime.datetime(1899, 12, 30)
    clock = not re.search("[yd]", bare) and bool(re.search("[hs]", bare))
    return functools.partial(_moment, epoch=epoch, clock=clock)


def built_in_format(identifier: int) -> str:
    """A code of the same kind as one of Excel's numbered formats."""
    if identifier in (18, 19, 20, 21, 32, 33, 34, 35, 45, 47):
        return "h:mm:ss"
    if identifier in (14, 15, 16, 17, 22, 36) or 27 <= identifier <= 31 or 50 <= identifier <= 58:
        return "yyyy-mm-dd"
    return "[h]:mm:ss" if identifier == 46 else "General"


def _padded(value: float, digits: int) -> Cell:
    if value % 1 or not 0 <= value < 1e15:
        return value
    padded = Padded(value)
    padded.digits = digits
    return padded


@functools.lru_cache(2**16)
def _moment(days: float, epoch: datetime.datetime | None, clock: bool = False) -> Cell:
    try:
        elapsed = datetime.timedelta(milliseconds=round(days * _MILLISECONDS_IN_A_DAY))
        if epoch is None or (elapsed.days < 1 and (clock or epoch.year == 1899)):
            return shown_moment(elapsed)
        # Excel counts a 29 February in 1900.
        if epoch.year == 1899 and elapsed.days == 60:
            return shown_moment(epoch + elapsed).replace("02-28", "02-29")
        if epoch.year == 1899 and elapsed.days < 60:
            elapsed += datetime.timedelta(1)
        return shown_moment(epoch + elapsed)
    except (OverflowError, ValueError):
        return days
