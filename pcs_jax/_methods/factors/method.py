"""What the multilevel methods share: their levels, their order and their given priors."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.checks import host_array, real_array, whole_number
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._methods.factors.information import effects_seen
from pcs_jax._methods.factors.layout import (
    NOWHERE,
    FactorLayout,
    find_layout,
    layout_for_any,
    redundant_factors,
    renumber,
)
from pcs_jax._methods.factors.linear import LinearModel, Setting
from pcs_jax._methods.factors.model import at_level, design_of
from pcs_jax._methods.factors.terms import LONGEST, SHORTEST, terms_of
from pcs_jax._protocol.method import Method, Smoother, method_name, parameter
from pcs_jax._protocol.problem import Problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class LevelSmoother(Smoother):
    """A smoother, with what intervals and tables ask of its model.

    Attributes:
        model: the linear model, which for rates is on the scale of the link.
        spans: [O], the range of each ordered factor's positions.
        posterior: for means, returns the centre [J] and the error variance [J] of the intervals.
        surprise: for rates, returns each cell's squared standardised deviance residual [J].
    """

    model: LinearModel
    spans: Array
    posterior: Callable[[], tuple[Array, Array]] | None = None
    surprise: Callable[[], Array] | None = None

    def for_tables(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """What a table keeps for prediction and for effects: of each cell, and of the problem."""
        model, of_cells, of_problem = self.model, {}, {}
        if self.posterior is None:
            of_cells["working"] = jnp.stack([model.mean, model.variance], 1)
        if count := len(self.spans):
            of_cells["pull"] = model.pull()
            of_problem["path_variances"] = model.parameters[-2 * count - 1 : -count]
            of_problem["lengths"] = self.spans * jnp.exp(SHORTEST + model.parameters[-count:])
        return of_cells, of_problem


class Prepared(NamedTuple):
    """A method's levels and priors, set against one problem."""

    layout: FactorLayout
    setting: Setting
    spans: Array
    status: Array
    searches: bool  # whether any parameter is left to fit
    start: Array  # of the search; NaN leaves the choice to it


class LevelMethod(Method):
    """A method with a random effect for each level of K factors."""

    accepts_target: ClassVar[bool] = True
    accepts_levels: ClassVar[bool] = True
    accepts_order: ClassVar[bool] = True
    interval: ClassVar[str] = "own"
    interval_promise: ClassVar[str] = (
        "prediction intervals, which include the error in the factors' effects and cover on "
        "average over the cells"
    )
    parameter_shapes: ClassVar[dict[str, str]] = {
        "levels": "JK",
        "_redundant": "K",
        "positions": "JO",
        "factor_variances": "K",
        "tau2": "",
        "_slots": "N",
        "_start": "P",
    }

    levels: Array | np.ndarray | None
    _redundant: Array | np.ndarray | None = eqx.field(repr=False)
    _layout: FactorLayout | None = eqx.field(static=True, repr=False)
    positions: Array | np.ndarray | None = None
    factor_variances: Array | np.ndarray | None = None
    tau2: Array | np.ndarray | None = None
    _slots: Array | np.ndarray | None = eqx.field(default=None, repr=False)
    _start: Array | np.ndarray | None = eqx.field(default=None, repr=False)

    def __init__(
        self,
        levels: Any = None,
        *,
        num_levels: Any = None,
        ordered: Mapping[int, Any] | None = None,
        factor_variances: Any = None,
        tau2: Any = None,
    ) -> None:
        self.levels = self._redundant = self._layout = self.positions = self._slots = None
        self._start = None
        self.factor_variances = parameter("factor_variances", factor_variances)
        self.tau2 = parameter("tau2", tau2)
        if levels is None:
            if ordered:
                raise ValueError("ordered needs levels; for a table, give ordered to fit instead")
            return
        levels = _integer_ids(levels)
        _check_factor_variances(self.factor_variances, levels.shape[-1])
        order, self.positions = _positions(ordered, levels)
        if num_levels is not None:
            sizes = _sizes(num_levels, levels.shape[-1])
            self.levels, self._layout = levels, layout_for_any(sizes, order, levels.shape[-2])
            return
        if isinstance(levels, jax.core.Tracer):
            raise TypeError(
                "traced levels need num_levels, a bound on each factor's ids; "
                "or build Multilevel(levels) outside jit and vmap, and pass that in"
            )
        self.levels = renumber(np.asarray(levels))
        # A factor with a given variance enters even if the data could not estimate it.
        self._redundant = redundant_factors(self.levels) & (factor_variances is None)
        self._layout, self._slots = find_layout(self.levels, self._redundant, order)

    def with_levels(self, levels: Any, ordered: Mapping[int, Any] | None = None) -> Self:
        return type(self)(
            levels, ordered=ordered, factor_variances=self.factor_variances, tau2=self.tau2
        )

    def _starting_at(self, start: np.ndarray | None) -> Self:
        """The same method, searching from these variances and then length scales [..., n]."""
        if start is None:
            # NaN and not None, so that a table with a start and one without share a program.
            assert self._layout is not None
            count = len(terms_of(self._layout)) + len(self._layout.ordered)
            start = np.full((*np.shape(self.levels)[:-2], count), np.nan)  # type: ignore[arg-type]
        started = copy.copy(self)
        vars(started)["_start"] = start
        return started

    def _with_room(self, round_up: Callable[[int], int]) -> Self:
        """The same method with its static sizes rounded up, so that tables share a program."""
        if self._layout is None or self._redundant is None:
            return self
        ids, redundant = np.asarray(self.levels), np.asarray(self._redundant)
        try:
            layout, slots = find_layout(ids, redundant, self._layout.ordered, round_up)
        except ValueError:
            return self
        roomy = copy.copy(self)
        vars(roomy).update(_layout=layout, _slots=slots)
        return roomy

    def _prepare(self, problem: Problem) -> Prepared:
        if self.levels is None or (layout := self._layout) is None:
            raise ValueError(
                f"method {method_name(self)} needs each cell's levels: use "
                f"{type(self).__name__}(levels), with integer ids [J, K], or fit a table of rows"
            )
        sizes, dtype = np.array(layout.sizes, np.int32)[None], problem.mean.dtype
        levels = jnp.asarray(self.levels).astype(jnp.int32)
        ids = jnp.where((levels < 0) | (levels >= sizes), NOWHERE, levels)
        positions = None if self.positions is None else lax.stop_gradient(self.positions)
        positions, slots = jax.tree.map(jnp.asarray, (positions, self._slots))
        model, spans = design_of(problem, layout, ids, positions, slots)
        dof = effects_seen(layout, model, self._redundant)

        count, given, is_given = len(layout.sizes), jnp.zeros_like(dof), np.zeros(len(dof), bool)
        for place, value in ((slice(count), self.factor_variances), (count, self.tau2)):
            if value is not None:
                given, is_given[place] = given.at[place].set(jnp.asarray(value, dtype)), True
        if self.factor_variances is not None:
            _check_factor_variances(self.factor_variances, count)
            if not layout.is_whole and len(layout.nested + layout.crossed) < count:
                raise ValueError("a factor repeats another; give factor_variances to the class")
        usable = (given >= 0) & (given < jnp.inf)
        invalid = ~usable.all()
        if positions is not None:
            for k, period, own in zip(
                layout.ordered, model.periods, positions.T / spans[:, None], strict=True
            ):
                agrees = jnp.abs(at_level(period, ids[:, k]) - own) <= 1e-5 * (1 + jnp.abs(own))
                invalid |= ((ids[:, k] != NOWHERE) & ~agrees).any()
        status = first_failure(
            flag((levels >= sizes).any(), Status.LEVEL_OUT_OF_RANGE),
            flag(invalid, Status.INVALID_PARAMETER),
        )
        setting = Setting(model, jnp.where(is_given, 0, dof), jnp.where(usable, given, 1))
        start = dof * jnp.nan if self._start is None else jnp.asarray(self._start, dtype)
        variances, lengths = jnp.split(start, [len(start) - len(spans)])
        lengths = jnp.clip(jnp.log(lengths / spans), SHORTEST, LONGEST) - SHORTEST
        start = jnp.concatenate([variances, lengths])
        return Prepared(layout, setting, spans, status, not is_given.all(), start)

    def _work(self, num_cells: int) -> int:
        if (layout := self._layout) is None:
            return num_cells
        dense = min(sum(layout.sizes), 24) ** 2 * 5 + layout.level_pairs + layout.crossed_levels**2
        stacks = ((1, num_cells),) if layout.is_whole else layout.stacks
        within = sum(count * length**2 for count, length in stacks)
        return 4 * ((len(layout.sizes) + 1) * num_cells + dense + 4 * within)


def _integer_ids(levels: Any) -> Any:
    ids = levels if isinstance(levels, jax.Array) else host_array("levels", levels)
    if ids.dtype.kind not in "iu":
        raise TypeError(f"levels must be integer ids, not {ids.dtype}; number the labels first")
    if ids.ndim < 2 or 0 in ids.shape[-2:]:
        raise ValueError(
            f"levels must have shape [..., J, K], a column for each factor, got {ids.shape}"
        )
    return ids


def _sizes(num_levels: Any, count: int) -> tuple[int, ...]:
    sizes = tuple(whole_number("num_levels", size) for size in np.ravel(num_levels))
    if len(sizes) != count:
        raise ValueError(
            f"num_levels must have an entry for each of {count} factors, got {len(sizes)}"
        )
    return sizes


def _check_factor_variances(variances: Any, count: int) -> None:
    if variances is not None and jnp.shape(variances)[-1:] != (count,):
        raise ValueError(
            f"factor_variances must have shape [..., K], with an entry for each of {count} "
            f"factors, got {jnp.shape(variances)}"
        )


def _positions(ordered: Any, levels: Any) -> tuple[tuple[int, ...], Any]:
    """The ordered factors, and their positions [..., J, O]."""
    if ordered is None or (isinstance(ordered, Mapping) and not ordered):
        return (), None
    if not isinstance(ordered, Mapping):
        raise TypeError(
            "ordered must map a column of levels to each cell's position, as in {1: year}, "
            f"got {type(ordered).__name__}"
        )
    num_cells, count = levels.shape[-2:]
    columns = {}
    for key, value in ordered.items():
        if (k := whole_number("a key of ordered", key, 0)) >= count:
            raise ValueError(f"ordered names column {k}, but levels has columns 0 to {count - 1}")
        name, traced = f"ordered[{k}]", isinstance(value, jax.core.Tracer)
        position = real_array(name, value) if traced else host_array(name, value)
        if position.shape[-1:] != (num_cells,):
            raise ValueError(
                f"{name} must have shape [..., J], a position for each of {num_cells} cells, "
                f"got {position.shape}"
            )
        if not traced and not isinstance(levels, jax.core.Tracer):
            position = _from_first(name, np.asarray(position), np.asarray(levels[..., k]))
        columns[k] = position * 1.0
    order = tuple(sorted(columns))
    xp: Any = jnp if any(isinstance(x, jax.core.Tracer) for x in columns.values()) else np
    return order, xp.stack(xp.broadcast_arrays(*(columns[k] for k in order)), -1)


def _from_first(name: str, position: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Checked positions less the least, so that float32 can hold years or timestamps."""
    position, ids = np.broadcast_arrays(position.astype(np.float64), ids)
    if not np.isfinite(position[ids >= 0]).all():
        raise ValueError(f"{name} must be finite in every cell that has a level of that factor")
    position = position - position.min(-1, keepdims=True, where=ids >= 0, initial=math.inf)
    position = np.where(ids >= 0, position, 0)
    order = np.argsort(ids, -1)
    same_level, same_place = (
        np.diff(np.take_along_axis(x, order, -1)) == 0 for x in (ids, position)
    )
    if (same_level & ~same_place).any():
        raise ValueError(f"{name} must be the same in all cells that share a level of that factor")
    return position
