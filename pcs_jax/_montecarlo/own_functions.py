"""A user's estimators and statistics, which are plain JAX functions of one problem."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._cells.cells import Cells
from pcs_jax._montecarlo.traced import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Replication:
    """What a statistic is given: one design's sample, and what one method made of it."""

    cells: Cells
    truth: Cells
    estimate: Any
    _interval: tuple[Any, Any] | None

    @property
    def lower(self) -> Array:
        return self._ends()[0]

    @property
    def upper(self) -> Array:
        return self._ends()[1]

    def _ends(self) -> tuple[Any, Any]:
        if self._interval is None:
            raise ValueError("lower and upper need a level: give simulate one, such as level=0.95")
        return self._interval


class Estimator(eqx.Module):
    """A plain function from a sample's Cells [J] to estimates [J]."""

    function: Traced

    def __init__(self, name: str, function: Callable[[Cells], Any], cells: Cells) -> None:
        what, shape = f"method {name!r}", cells.mean.shape
        usage = f"It is given one problem's Cells, of shape {shape}."
        self.function = _trace(what, usage, function, cells, cells.mean.dtype)
        if (found := self.function.results().shape) != shape:
            raise ValueError(
                f"{what} must return an estimate for each cell, of shape {shape}; got {found}"
            )


class Statistic(eqx.Module):
    """A plain function from a ``Replication`` to a number or an array."""

    name: str = eqx.field(static=True)
    function: Traced

    def __init__(self, name: str, function: Callable[[Any], Any], example: Replication) -> None:
        what = f"statistic {name!r}"
        if not callable(function):
            raise TypeError(f"{what} must be a function, got {type(function).__name__}")
        usage = (
            "It is given r, where r.cells and r.truth are Cells, so the true means are r.truth."
            f"mean; r.estimate, r.lower and r.upper have shape {example.estimate.shape}."
        )
        self.name = name
        self.function = _trace(what, usage, function, example, example.estimate.dtype)
        if not self.size:
            raise ValueError(f"{what} returns an empty array, of shape {self.shape}")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.results().shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def entries(self, replications: Replication) -> Array:
        """Its values [..., size] in a batch of replications."""
        values = self.function.batched(replications)
        return values.reshape(*values.shape[: values.ndim - len(self.shape)], self.size)


def _trace(what: str, usage: str, function: Any, argument: Any, dtype: Any) -> Traced:
    def in_floats(argument: Any) -> Array:
        try:
            value = function(argument)
        except Exception as error:
            error.add_note(f"This is in {what}, which JAX must be able to trace. {usage}")
            raise
        return _real_array(what, value).astype(dtype)

    return Traced(in_floats, argument)


def _real_array(what: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        hint = "; return its .estimate" if hasattr(value, "estimate") else ""
        raise TypeError(f"{what} must return one array, got {type(value).__name__}{hint}") from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"{what} must return real numbers, got {array.dtype}")
    return array
