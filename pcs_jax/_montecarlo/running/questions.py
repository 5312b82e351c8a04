"""What a study asks of each sample: the methods' errors and intervals, and any statistics."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import ratio, total
from pcs_jax._arrays.batching import vectorize
from pcs_jax._arrays.checks import confidence_level, whole_number
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.cells import Cells
from pcs_jax._engine.shrink import shrink
from pcs_jax._engine.task import Task, check_method, check_options, flatten
from pcs_jax._inference.intervals import intervals
from pcs_jax._methods.ols import OLS
from pcs_jax._montecarlo.contenders import Contender, Oracle, method_of
from pcs_jax._montecarlo.designs.design import finite_array
from pcs_jax._montecarlo.own_functions import Estimator, Replication, Statistic
from pcs_jax._montecarlo.traced import off_device
from pcs_jax._protocol.method import Method, method_name


class Questions(NamedTuple):
    """The arguments of ``simulate`` that say what to measure."""

    contenders: tuple[Method | Oracle | Estimator, ...]  # OLS first
    target: Any  # [..., J, p]
    contrast: Any  # [J]
    level: float | None
    statistics: tuple[Statistic, ...] = ()
    keep: int = 0

    @property
    def interval_makers(self) -> list[int]:
        """For each method, the one whose intervals it has: itself, or OLS."""
        return [
            index if isinstance(contender, Method) and contender.interval != "raw" else 0
            for index, contender in enumerate(self.contenders)
        ]

    def widest(self) -> int:
        """The entries in the largest array that the user's functions make for one problem."""
        own = [x for x in (*self.contenders, *self.statistics) if method_of(x) is None]
        widths = [x.function.widest() for x in own]  # type: ignore[union-attr]
        return max([0, *widths, sum(statistic.size for statistic in self.statistics)])


class Answers(NamedTuple):
    """What M methods made of some samples. Each array ends in [G, J, R], or broadcasts to that."""

    error: Any  # [M, ...], the estimate less the true mean
    status: Any  # [M, ...], with one entry for all the cells
    observed: Array
    precision: Array  # of the raw means, in truth
    loss: Any  # [M, ...], with one entry for all the cells, if they are correlated
    covered: Any  # [K, ...], for the methods that have intervals of their own
    length: Any  # [K, ...]
    statistics: Any = None  # [M, ...], with the S entries of all statistics in place of the cells
    estimate: Any = None  # [M, ...], if some are kept


def make_questions(
    contenders: Mapping[str, Contender],
    shape: tuple[int, ...],
    drawn: tuple[Cells, Cells],
    *,
    target: Any = None,
    contrast: Any = None,
    level: Any = None,
    statistics: Any = None,
    keep: Any = None,
) -> Questions:
    """Check the methods and options against a design of ``shape`` [..., J].

    ``drawn`` has the types of its sample and of its true values.
    """
    size, dtype = shape[-1], drawn[0].mean.dtype
    for method in map(method_of, contenders.values()):
        if method is None:
            continue
        if any(check_method(method, size).values()):
            raise ValueError(
                f"{method_name(method)} has a batch of parameters; give simulate a dict with one "
                "method for each value"
            )
        check_options(method, target=target is not None and type(method) is not OLS)
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(isinstance(x, str) for x in statistics):
        raise TypeError("statistics must be a dict from names to functions, such as {'rejects': g}")

    cells, truth = (jax.eval_shape(_first_problem, part) for part in drawn)
    example = Replication(cells, truth, cells.mean, None if level is None else (cells.mean,) * 2)
    return Questions(
        tuple(
            Estimator(name, x, cells) if method_of(x) is None else off_device(x)  # type: ignore[arg-type]
            for name, x in contenders.items()
        ),
        target=None if target is None else _target(target, shape).astype(dtype),
        contrast=None if contrast is None else _contrast(contrast, size).astype(dtype),
        level=None if level is None else confidence_level(level),
        statistics=tuple(Statistic(name, x, example) for name, x in statistics.items()),
        keep=0 if keep is None else whole_number("keep", keep, 0),
    )


def _first_problem(cells: Cells) -> Cells:
    arrays, ranks, rebuild = flatten(Task(cells, OLS()))
    return rebuild(*(x[(0,) * (x.ndim - r)] for x, r in zip(arrays, ranks, strict=True))).cells


def _target(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    target = finite_array("target", value)
    if target.ndim < 2 or target.shape[-2] != shape[-1] or not target.shape[-1]:
        raise ValueError(
            f"target must have shape [..., J, p] with J = {shape[-1]} and p ≥ 1, got {target.shape}"
        )
    if target.ndim == 2:
        return target
    try:
        return np.broadcast_to(target, (*shape, target.shape[-1]))
    except ValueError:
        raise ValueError(
            f"the leading axes {target.shape[:-2]} of target do not broadcast to the design's "
            f"grid {shape[:-1]}"
        ) from None


def _contrast(value: Any, size: int) -> np.ndarray:
    contrast = finite_array("contrast", value)
    if contrast.shape != (size,):
        raise ValueError(
            f"contrast must have shape ({size},), a weight for each cell; got {contrast.shape}"
        )
    if not contrast.any():
        raise ValueError("contrast is zero in every cell")
    return contrast


def any_cell(mask: Array) -> Array:
    """Whether ``mask`` [..., J] holds in some cell. A CPU sums floats faster than bools."""
    return vectorize(total, [1])(mask.astype(np.float32)) > 0


def answer(questions: Questions, cells: Cells, truth: Cells) -> Answers:
    """Run every method on ``cells`` [..., J]. The arrays end in [..., J], and M and K are lists."""
    observed = (cells.count != 0) & (cells.variance != jnp.inf)
    estimates: list[Array] = []
    statuses: list[Array] = []
    bounds = {}
    for index, contender in enumerate(questions.contenders):
        if isinstance(contender, Estimator):
            estimate = contender.function.batched(cells)
            not_finite = any_cell(observed & ~jnp.isfinite(estimate))
            estimates.append(estimate)
            statuses.append(first_failure(statuses[0], flag(not_finite, Status.NOT_FINITE)))
            continue
        method, oracle = (
            (contender.method, truth) if isinstance(contender, Oracle) else (contender, None)
        )
        target = None if type(method) is OLS else questions.target
        result = shrink(cells, method, target=target, oracle=oracle)
        estimates.append(result.estimate)
        statuses.append(result.status)
        if questions.level is not None and index in questions.interval_makers:
            interval = intervals(cells, method, target=target, level=questions.level)
            bounds[index] = interval.lower, interval.upper

    def statistics(estimate: Array, maker: int) -> Array:
        given = Replication(cells, truth, estimate, bounds.get(maker))
        return jnp.concatenate([statistic.entries(given) for statistic in questions.statistics], -1)

    makers = questions.interval_makers
    return Answers(
        error=[estimate - truth.mean for estimate in estimates],
        status=[status[..., None] for status in statuses],
        observed=observed,
        precision=ratio(truth.count, truth.variance),
        loss=None,
        covered=[(low <= truth.mean) & (truth.mean <= up) for low, up in bounds.values()] or None,
        length=[upper - lower for lower, upper in bounds.values()] or None,
        statistics=list(map(statistics, estimates, makers)) if questions.statistics else None,
        estimate=estimates if questions.keep else None,
    )
