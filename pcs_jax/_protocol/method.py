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
from pcs_jax._cells.cells import Cells
from pcs_jax._pickles.stored import Stored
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
        factor_variances: [K], for a method with levels, the variance of each factor's effects.
        bounds: the method's own intervals. It maps the level, and the t critical value [J] for
            each cell's degrees of freedom, to the lower and upper ends [J].
        effects: [J, K], for a method with levels, the effect of each cell's level of each factor.
        unseen: [J], what a new cell with no known level would take if it had each cell's row of
            the target, where that differs from ``fill``.
        log_likelihood: returns the marginal log likelihood [] at the method's prior, with its
            constants, if it has one.
    """

    apply: Callable[[Array], Array]
    _: dataclasses.KW_ONLY
    status: ArrayLike = 0
    estimate: Array | None = None
    fill: Callable[[Array], Array] | None = None
    divergence: Callable[[], Array] | None = None
    tau2: Array | None = None
    factor_variances: Array | None = None
    bounds: Callable[[float, Array], tuple[Array, Array]] | None = None
    effects: Array | None = None
    unseen: Array | None = None
    log_likelihood: Callable[[], Array] | None = None
    # Toward a common mean, the weights [J, J] by a shorter route, empty cells' rows included.
    _matrix: Callable[[], Array] | None = None


class _StoredParameter:
    """A field that holds NumPy floats in float64, whatever type they are given or loaded in.

    Training without x64 leaves float32 values, and equinox loads a leaf only if it comes out in
    the type of the leaf that it replaces.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, method: Any, owner: Any = None) -> Any:
        if method is None:
            raise AttributeError(self.name)
        # A subclass's own __init__ need not know of a parameter that may be fitted.
        return vars(method).get(self.name)

    def __set__(self, method: Any, value: Any) -> None:
        if type(value) is np.ndarray and value.dtype.kind == "f":
            value = value.astype(np.float64, copy=False)
        vars(method)[self.name] = value


class Method(Stored, eqx.Module):
    """An estimator. Subclass it and write ``fit`` for one problem of J cells.

    The engine batches it, screens its input, and applies the rules for empty and exactly known
    cells. A subclass may override these class attributes:

    Attributes:
        name: what results call it; by default the class's name.
        accepts_target: whether it shrinks toward ``problem.project``.
        accepts_covariance: whether it is right for correlated means.
        accepts_levels: whether it uses the levels that cells share, given by ``with_levels``.
        accepts_order: whether ``with_levels`` also takes the positions of ordered factors.
        continuous: whether its estimate is continuous in the means, as Stein's lemma needs.
        max_cells: the largest J that it can solve.
        default_variance: the rule that ``variance="auto"`` stands for.
        interval: ``"raw"`` for the intervals of the raw means, which cover each cell;
            ``"robust"`` for the robust empirical Bayes ones at the smoother's ``tau2``; or
            ``"own"`` for the smoother's ``bounds``. The last two cover on average over the cells.
        interval_promise: under ``"own"``, how a result's remarks go on from "95%".
        outcome: ``"share"`` or ``"count"`` if it reads mean × count as a number of events.
        parameter_shapes: the shape that a field has for one problem, such as ``"JJ"`` or ``""``.
            A letter other than J is an axis of any length. Axes in front of those are a batch.
            Other fields are shared by all problems.
    """

    name: ClassVar[str | None] = None
    accepts_target: ClassVar[bool] = False
    accepts_covariance: ClassVar[bool] = False
    accepts_levels: ClassVar[bool] = False
    accepts_order: ClassVar[bool] = False
    continuous: ClassVar[bool] = True
    max_cells: ClassVar[int | None] = None
    default_variance: ClassVar[str] = "cell"
    interval: ClassVar[str] = "raw"
    interval_promise: ClassVar[str | None] = None
    outcome: ClassVar[str | None] = None
    parameter_shapes: ClassVar[dict[str, str]] = {}

    _inverts_covariance: ClassVar[bool] = True
    # Whether every estimate lies between its mean and the target's fit. It is not inherited.
    _stays_between: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in cls.parameter_shapes:
            if not hasattr(cls, name):
                setattr(cls, name, _StoredParameter(name))

    @abc.abstractmethod
    def fit(self, problem: Problem) -> Smoother:
        """Choose the weights for one problem."""

    def extend_target(self, cells: Cells, observed: Array, target: Array | None) -> Array | None:
        """The target [J, p] of one problem, with any columns that the method adds itself."""
        return target

    def with_levels(self, levels: Any, ordered: Any = None) -> "Method":
        """The method for cells with these integer ids [..., J, K]. A negative id is no level."""
        raise ValueError(f"method {method_name(self)} cannot use levels; use multilevel")

    def _work(self, num_cells: int) -> int:
        """Roughly how many elements one problem's intermediates have, for sizing blocks."""
        return num_cells

    def _kernel(self, result: str) -> str | None:
        """The CPU kernel that gives this result, if there is one. A subclass inherits none."""
        return vars(type(self)).get("_kernels", {}).get(result)

    def _pcs_strength(self) -> float | None:
        """The c with which the paper's risk theory applies to it, if it does."""
        return None

    def _is_linear(self) -> bool:
        """Whether the estimate is a matrix of weights times the means."""
        return True


def closed_form_kernels(rule: str) -> dict[str, str]:
    """The kernels of a rule in _kernels/src/rules.h, by the result that each gives."""
    return {x: f"{rule}.{x}" for x in ("estimates", "gradient", "target", "weights", "risk")}


def tuned_kernels(method: str, *more: str) -> dict[str, str]:
    """The kernels of a method in _kernels/src/tuned.h."""
    return {x: f"{method}.{x}" for x in ("estimates", "search", *more)}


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
