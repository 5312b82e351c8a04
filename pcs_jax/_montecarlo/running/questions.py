"""What a study asks of each sample: the methods' errors, and their intervals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.arithmetic import ratio
from pcs_jax._arrays.checks import confidence_level
from pcs_jax._cells.cells import Cells
from pcs_jax._engine.shrink import shrink
from pcs_jax._engine.task import check_method, check_options
from pcs_jax._inference.intervals import intervals
from pcs_jax._methods.ols import OLS
from pcs_jax._montecarlo.contenders import Contender, Oracle, method_of
from pcs_jax._montecarlo.designs.design import finite_array
from pcs_jax._montecarlo.designs.traced import off_device
from pcs_jax._protocol.method import method_name


class Questions(NamedTuple):
    """The arguments of ``simulate`` that say what to measure."""

    contenders: tuple[Contender, ...]  # OLS first
    target: Any  # [..., J, p]
    contrast: Any  # [J]
    level: float | None

    @property
    def interval_makers(self) -> list[int]:
        """For each method, the one whose intervals it has: itself, or OLS."""
        return [
            0 if isinstance(contender, Oracle) or contender.interval == "raw" else index
            for index, contender in enumerate(self.contenders)
        ]


class Outcome(NamedTuple):
    """What M methods made of some samples. Each array ends in [G, J, R], or broadcasts to that."""

    error: Any  # [M, ...], the estimate less the true mean
    status: Any  # [M, ...], with one entry for all the cells
    observed: Array
    precision: Array  # of the raw means, in truth
    loss: Any  # [M, ...], with one entry for all the cells, if they are correlated
    covered: Any  # [K, ...], for the methods that have intervals of their own
    length: Any  # [K, ...]


def make_questions(
    contenders: list[Contender],
    shape: tuple[int, ...],
    dtype: np.dtype,
    *,
    target: Any = None,
    contrast: Any = None,
    level: Any = None,
) -> Questions:
    """Check the methods and options against a design of ``shape`` [..., J]."""
    size = shape[-1]
    for method in map(method_of, contenders):
        if any(check_method(method, size).values()):
            raise ValueError(
                f"{method_name(method)} has a batch of parameters; give simulate a dict with one "
                "method for each value"
            )
        check_options(method, target=target is not None and type(method) is not OLS)
    return Questions(
        off_device(tuple(contenders)),
        target=None if target is None else _target(target, shape).astype(dtype),
        contrast=None if contrast is None else _contrast(contrast, size).astype(dtype),
        level=None if level is None else confidence_level(level),
    )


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


def answer(questions: Questions, cells: Cells, truth: Cells) -> Outcome:
    """Run every method on ``cells`` [..., J]. The arrays end in [..., J], and M and K are lists."""
    errors, statuses, bounds = [], [], []
    for index, contender in enumerate(questions.contenders):
        method = method_of(contender)
        target = None if type(method) is OLS else questions.target
        oracle = truth if isinstance(contender, Oracle) else None
        result = shrink(cells, method, target=target, oracle=oracle)
        errors.append(result.estimate - truth.mean)
        statuses.append(result.status[..., None])
        if questions.level is not None and index in questions.interval_makers:
            bounds.append(intervals(cells, method, target=target, level=questions.level))
    return Outcome(
        error=errors,
        status=statuses,
        observed=(cells.count != 0) & (cells.variance != jnp.inf),
        precision=ratio(truth.count, truth.variance),
        loss=None,
        covered=[(x.lower <= truth.mean) & (truth.mean <= x.upper) for x in bounds] or None,
        length=[x.upper - x.lower for x in bounds] or None,
    )
