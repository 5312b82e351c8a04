"""Whether arrays are what a kernel declares. src/signature.h checks the same at each call.

A signature such as ``f[J] f[J,P<9] b[] -> f[J]? b[]`` lists one problem's operands and results.
``f`` is float32 or float64, the same throughout, ``i`` is int32 and ``b`` is int8. An axis is a
number, or a letter that stands for one positive length, below its limit if it has one. A result
with ``?`` may have shape [0], which says that it is not wanted.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_ARRAY = re.compile(r"([fib])\[(.*?)\](\??)")


def fits(signature: str, operands: Sequence[Any], results: Sequence[Any]) -> bool:
    """Whether one problem's arrays, each with a shape and a dtype, fit the signature."""
    declared = [_ARRAY.findall(side) for side in signature.split("->")]
    if list(map(len, declared)) != [len(operands), len(results)]:
        return False
    real = np.float64 if operands[0].dtype == np.float64 else np.float32
    types = {"f": real, "i": np.int32, "b": np.int8}
    lengths: dict[str, int] = {}

    def axis_fits(axis: str, length: int) -> bool:
        if axis.isdigit():
            return length == int(axis)
        letter, _, limit = axis.partition("<")
        return lengths.setdefault(letter, length) == length and 0 < length < float(limit or "inf")

    def array_fits(declaration: tuple[str, str, str], array: Any) -> bool:
        kind, shape, optional = declaration
        axes = shape.split(",") if shape else []
        whole = len(axes) == len(array.shape) and all(map(axis_fits, axes, array.shape))
        return array.dtype == types[kind] and (whole or (bool(optional) and array.shape == (0,)))

    return all(map(array_fits, declared[0] + declared[1], [*operands, *results]))
