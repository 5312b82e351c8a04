"""Size classes: padding a batch to one of a few shapes, so that similar data share a program."""

import math
from collections.abc import Callable
from typing import NamedTuple

RoundUp = Callable[[int], int]


class SizeClasses(NamedTuple):
    """How each kind of axis is rounded up."""

    problems: RoundUp
    cells: RoundUp
    levels: RoundUp
    columns: RoundUp
    # Padding included, the largest batch that may use these classes.
    most_cells: float
    most_work: float


def _ladder(least: int, factor: int) -> RoundUp:
    def round_up(size: int) -> int:
        rung = least
        while rung < size:
            rung *= factor
        return rung

    return round_up


def _slightly(size: int) -> int:
    """By at most a sixteenth."""
    step = 2 ** max(size.bit_length() - 5, 0)
    return -(-size // step) * step


# Coarsest first. Padding a small batch many times over still costs far less than compiling does.
SIZE_CLASSES = (
    SizeClasses(_ladder(1, 8), _ladder(256, 4), _ladder(16, 2), _ladder(2, 2), 2**11, 2**16),
    SizeClasses(_ladder(1, 2), _ladder(8, 2), _ladder(16, 2), _ladder(2, 2), 2**13, 2**20),
    SizeClasses(_slightly, _slightly, _slightly, _slightly, math.inf, math.inf),
)
