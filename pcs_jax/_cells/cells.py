"""The sufficient statistics that every method works from."""

import copy
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._arrays.checks import common_shape, float_array, float_type
from pcs_jax._arrays.status import Status, flag
from pcs_jax._cells.moments import WeightSums
from pcs_jax._cells.sampling import Sampling
from pcs_jax._pickles.stored import Stored

MAX_COVARIANCE_CELLS = 2000


class RowRecord(eqx.Module):
    """What the rows themselves said, before a variance rule. Merging and intervals need it."""

    spread: Array | None = None
    weights: WeightSums | None = None
    rule: str = eqx.field(static=True, default="cell")
    precision: Array | None = None
    sampling: Sampling | None = None


class Cells(Stored, eqx.Module):
    """The statistics of J cells, for a batch of problems.

    Args:
        mean: [..., J], the cell means.
        variance: [..., J], the variance within each cell (ddof 1). Zero marks a mean that is
            known exactly, and infinity an empty cell.
        count: [..., J], the rows in each cell. Zero marks an empty cell, whatever else it holds.
        dof: [..., J], the degrees of freedom of each variance, which intervals use. By default
            ``count - 1``, and infinite where the count is 1 or less.

    The arguments broadcast, and are stored in the float type of ``mean`` and ``variance``.
    ``status`` [...] is set by ``summarize`` and ``from_counts``, ``covariance`` [..., J, J] by
    ``from_covariance``, and ``counted`` by ``from_counts``, to ``"trials"`` or ``"exposure"``;
    otherwise they are None.
    """

    mean: Float[Array, "*batch J"]
    variance: Float[Array, "*batch J"]
    count: Float[Array, "*batch J"]
    dof: Float[Array, "*batch J"] | None
    covariance: Float[Array, "*batch J J"] | None
    status: Int[Array, "*batch"] | None
    _rows: RowRecord | None = eqx.field(repr=False)
    counted: str | None = eqx.field(static=True, default=None)

    def __init__(self, mean: Any, variance: Any, count: Any, *, dof: Any = None) -> None:
        given = {"mean": mean, "variance": variance, "count": count}
        arrays = _broadcast(given if dof is None else {**given, "dof": dof})
        self.mean, self.variance, self.count = arrays[:3]
        self.dof = None if dof is None else arrays[3]
        self.covariance = None
        self.status = None
        self._rows = None
        self.counted = None

    @classmethod
    def from_estimates(cls, estimate: Any, se: Any, *, dof: Any = None) -> "Cells":
        """Cells from independent estimates [..., J] and their standard errors [..., J].

        Each has count 1. An ``se`` of zero is known exactly, and an infinite one is empty.
        """
        estimate, se = _broadcast({"estimate": estimate, "se": se})
        finite = jnp.where(jnp.isfinite(se), se, 0)
        # The sign survives squaring, so that a negative se is reported.
        variance = jnp.where(jnp.isfinite(se), finite * jnp.abs(finite), se)
        return cls(estimate, variance, jnp.ones_like(variance), dof=dof)

    @classmethod
    def from_counts(cls, events: Any, *, trials: Any = None, exposure: Any = None) -> "Cells":
        """Cells from events [..., J], out of ``trials`` or per unit of ``exposure`` [..., J].

        The mean is the rate, and the count is the trials or exposure: zero marks an empty cell.
        The variance is the binomial or Poisson one at the problem's overall rate, so that no
        cell gains weight from being low by chance. Impossible counts give a ``status``.
        """
        if (trials is None) == (exposure is None):
            raise ValueError("from_counts needs exactly one of trials and exposure")
        counted, size = ("trials", trials) if exposure is None else ("exposure", exposure)
        events, size = _broadcast({"events": events, counted: size})
        rate, variance, size, dof, status = _rates(events, size, bounded=exposure is None)
        return mark_counted(replace(cls(rate, variance, size, dof=dof), status=status), counted)

    @classmethod
    def from_covariance(cls, estimate: Any, covariance: Any, *, dof: Any = None) -> "Cells":
        """Cells from correlated estimates [..., J] and their covariance [..., J, J].

        A diagonal entry of zero is known exactly, and an infinite one is empty. J is at most
        2,000.
        """
        dtype = float_type(estimate, covariance)
        estimate = float_array("estimate", estimate, dtype)
        if estimate.ndim and estimate.shape[-1] > MAX_COVARIANCE_CELLS:
            raise ValueError(
                f"a covariance is limited to {MAX_COVARIANCE_CELLS} cells, got "
                f"{estimate.shape[-1]}; split the problem or use Cells.from_estimates"
            )
        covariance = float_array("covariance", covariance, dtype)
        if not estimate.ndim or covariance.shape[-2:] != estimate.shape[-1:] * 2:
            raise ValueError(
                "covariance must have shape [..., J, J] for an estimate of shape [..., J], "
                f"got {covariance.shape} and {estimate.shape}"
            )
        common_shape(estimate=estimate.shape, covariance=covariance.shape[:-1])
        cells = cls(estimate, jnp.diagonal(covariance, axis1=-2, axis2=-1), 1, dof=dof)
        shape = (*cells.mean.shape, estimate.shape[-1])
        return replace(cells, covariance=jnp.broadcast_to(covariance, shape))


def replace(cells: Cells, **fields: Any) -> Cells:
    """A copy of ``cells`` with these fields set, unchecked."""
    return eqx.tree_at(
        lambda old: [getattr(old, name) for name in fields],
        cells,
        list(fields.values()),
        is_leaf=lambda node: node is None,
    )


def mark_counted(cells: Cells, counted: str | None) -> Cells:
    """A copy of ``cells`` whose means are events per unit of ``counted``, unchecked."""
    marked = copy.copy(cells)
    object.__setattr__(marked, "counted", counted)
    return marked


def require_cells(name: str, value: Any) -> Cells:
    """``value``, which must be a ``Cells``."""
    if not isinstance(value, Cells):
        raise TypeError(
            f"{name} must be a Cells, got {type(value).__name__}; "
            "build one with Cells, Cells.from_estimates or summarize"
        )
    return value


@jax.jit(static_argnames="bounded")
def _rates(events: Array, size: Array, bounded: bool) -> tuple[Array, ...]:
    """The mean, variance, count, dof and status that events in cells of this size give."""
    empty = (size == 0) & ((events == 0) | jnp.isnan(events))
    usable = (size > 0) & (size < jnp.inf) & (events >= 0) & (events < jnp.inf)
    if bounded:
        usable &= events <= size
    events, size = jnp.where(usable, events, 0), jnp.where(usable, size, 0)

    def overall_rate(events: Array) -> Array:
        all_events, all_size = events.sum(-1, keepdims=True), size.sum(-1, keepdims=True)
        # Half an event stands in for none, since a variance of zero would mean a known rate.
        return ratio(jnp.where(all_events > 0, all_events, 0.5), all_size)

    variance = overall_rate(events)
    if bounded:
        variance *= overall_rate(size - events)
    status = flag((~usable & ~empty).any(-1), Status.INVALID_COUNT)
    dof = jnp.full_like(size, jnp.inf)
    return ratio(events, size), jnp.broadcast_to(variance, size.shape), size, dof, status


def _broadcast(given: dict[str, Any]) -> list[Array]:
    dtype = float_type(*list(given.values())[:2])
    arrays = {name: float_array(name, value, dtype) for name, value in given.items()}
    shape = common_shape(**{name: array.shape for name, array in arrays.items()})
    name, first = next(iter(arrays.items()))
    if not first.ndim or shape[-1] == 0 or first.shape[-1] != shape[-1]:
        raise ValueError(
            f"{name} must have shape [..., J], with an entry for each of J ≥ 1 cells, "
            f"got {first.shape} beside {shape}"
        )
    return [x if x.shape == shape else jnp.broadcast_to(x, shape) for x in arrays.values()]
