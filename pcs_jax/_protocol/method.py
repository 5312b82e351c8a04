"""The protocol that every estimator implements."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pcs_jax._arrays.checks import float_array
from pcs_jax._protocol.problem import Problem


@dataclasses.dataclass(frozen=True)
class Smoother:
    """What ``Method.fit`` returns: the weights chosen for one problem, as a function.

    Attributes:
        apply: maps means [J] to estimates [J], linearly, with the weights held fixed.
        status: [], nonzero if the method failed.
        estimate: [J], ``apply(problem.mean)`` by a shorter route, if there is one.
        fill: maps means [J] to the values [J] that empty cells take; by default the target's fit.
        divergence: returns Σ_k ∂μ̂_k/∂ȳ_k [] over the cells of positive variance, with the
            weights' dependence on the means included; by default automatic differentiation does.
        tau2: [], the variance of the true means about the target, if the method estimates it.
    """

    apply: Callable[[Array], Array]
    _: dataclasses.KW_ONLY
    status: ArrayLike = 0
    estimate: Array | None = None
    fill: Callable[[Array], Array] | None = None
    divergence: Callable[[], Array] | None = None
    tau2: Array | None = None


class Method(eqx.Module):
    """An estimator. Subclass it and write ``fit`` for one problem of J cells.

    The engine batches it, screens its input, and applies the rules for empty and exactly known
    cells. A subclass may override these class attributes:

    Attributes:
        name: what results call it; by default the class's name.
        accepts_target: whether it shrinks toward ``problem.project``.
        accepts_covariance: whether it is right for correlated means.
        continuous: whether its estimate is continuous in the means, as Stein's lemma needs.
        max_cells: the largest J that it can solve.
        default_variance: the rule that ``variance="auto"`` stands for.
        parameter_shapes: the shape that a field has for one problem, such as ``"JJ"`` or ``""``.
            Axes in front of those are a batch. Other fields are shared by all problems.
    """

    name: ClassVar[str | None] = None
    accepts_target: ClassVar[bool] = False
    accepts_covariance: ClassVar[bool] = False
    continuous: ClassVar[bool] = True
    max_cells: ClassVar[int | None] = None
    default_variance: ClassVar[str] = "cell"
    parameter_shapes: ClassVar[dict[str, str]] = {}

    @abc.abstractmethod
    def fit(self, problem: Problem) -> Smoother:
        """Choose the weights for one problem."""

    def _work(self, num_cells: int) -> int:
        """Roughly how many elements one problem's intermediates have, for sizing blocks."""
        return num_cells

    def _is_linear(self) -> bool:
        """Whether the estimate is a matrix of weights times the means."""
        return True


def method_name(method: Method) -> str:
    """The method's own name, not one inherited from the class that it extends."""
    return vars(type(method)).get("name") or type(method).__name__


def parameter(name: str, value: Any) -> Any:
    """A method's numeric field, as an array that can be traced and learned.

    Host values stay in float64 until the cells' float type is known.
    """
    if value is None:
        return None
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return float_array(name, value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number or an array of real numbers, got {value!r}")
    return array.astype(np.float64)
