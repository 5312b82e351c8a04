"""Size classes: padding a batch to one of a few shapes, so that similar data share a program."""

from collections.abc import Callable
from typing import NamedTuple

RoundUp = Callable[[int], int]


class SizeClasses(NamedTuple):
    """How each kind of axis is rounded up."""

    problems: RoundUp
    cells: RoundUp
    levels: RoundUp
    columns: RoundUp
    # The most cells, padding included, that a batch may have under these classes.
    most_cells: float


def _ladder(least: int, factor: int) -> RoundUp:
    def round_up(size: int) -> int:
        rung = least
        while rung < size:
            rung *= factor
        return rung

    return round_up


def _by_a_sixteenth(size: int) -> int:
    step = 2 ** max(size.bit_length() - 5, 0)
    return -(-size // step) * step


# Coarsest first. Padding a small batch many times over still costs far less than compiling does.
SIZE_CLASSES = (
    SizeClasses(_ladder(1, 8), _ladder(256, 4), _ladder(8, 4), _ladder(2, 2), 2**12),
    SizeClasses(_ladder(1, 2), _ladder(8, 2), _ladder(8, 2), _ladder(2, 2), 2**14),
    SizeClasses(*[_by_a_sixteenth] * 4, float("inf")),
)
