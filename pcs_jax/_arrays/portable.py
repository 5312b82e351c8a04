"""Guarded arithmetic for formulas that serve both JAX arrays and a table's NumPy arrays."""

from typing import Any


def ratio(numerator: Any, denominator: Any) -> Any:
    """The quotient, or zero with a finite gradient where the denominator is zero."""
    xp, nonzero = denominator.__array_namespace__(), denominator != 0
    return xp.where(nonzero, numerator, 0) / xp.where(nonzero, denominator, 1)


def root(x: Any) -> Any:
    """The square root, with a finite gradient at zero."""
    xp = x.__array_namespace__()
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))
