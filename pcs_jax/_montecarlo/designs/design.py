"""What a Monte Carlo study draws from."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pcs_jax._arrays.checks import common_shape, float_type, host_array, whole_number
from pcs_jax._montecarlo.designs.errors import ErrorsOption, check_errors
from pcs_jax._pickles.names import Public
from pcs_jax._pickles.stored import Stored


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Design(Stored):
    """Independent rows in J cells (eq. 2.1), or a grid of such designs that share their draws.

    For a process of your own, see ``Design.from_function``.

    Args:
        mean: [..., J], the true cell means. Leading axes are the grid.
        variance: a scalar or [..., J], the error variance in each cell.
        n: the rows in one replication.
        probability: [J], the chance that a row falls in each cell; equal by default.
        errors: ``"normal"``, ``"lognormal"``, ``StudentT(df)``, or your own: an object with
            ``sample(key, shape)``, or such a function, traceable by JAX, of mean 0 and variance 1.
        pooled: a bool or [...], whether methods get the pooled variance rather than each cell's.
        fixed_counts: whether cell sizes are fixed at n·probability, rounded to sum to n, rather
            than multinomial.

    The study runs in the float type of ``mean`` and ``variance``, as far as JAX's x64 setting
    allows.
    """

    mean: np.ndarray
    variance: np.ndarray
    n: int
    probability: np.ndarray
    errors: Any
    pooled: np.ndarray
    fixed_counts: bool
    _single: bool = dataclasses.field(repr=False)

    def __init__(
        self,
        mean: Any,
        variance: Any,
        n: int,
        *,
        probability: Any = None,
        errors: ErrorsOption = "normal",
        pooled: Any = False,
        fixed_counts: bool = False,
    ) -> None:
        types = _float_types(mean=mean, variance=variance)
        mean, variance = finite_array("mean", mean), finite_array("variance", variance)
        if not mean.ndim or not mean.size:
            raise ValueError(f"mean must have shape [..., J] and not be empty, got {mean.shape}")
        if (variance <= 0).any():
            raise ValueError(f"variance must be positive, got {variance.min()}")
        pooled = np.asarray(pooled)
        if pooled.dtype != bool or not isinstance(fixed_counts, bool | np.bool_):
            raise TypeError("pooled and fixed_counts must be True or False")
        size = mean.shape[-1]
        shape = common_shape(mean=mean.shape, variance=variance.shape, pooled=(*pooled.shape, size))
        if shape[-1] != size:
            raise ValueError(f"variance has {shape[-1]} cells, and mean has {size}")
        fields = {
            "mean": np.broadcast_to(mean, shape),
            "variance": np.broadcast_to(variance, shape),
            "n": whole_number("n", n),
            "probability": _probability(probability, size),
            "errors": check_errors(errors),
            "pooled": np.broadcast_to(pooled, shape[:-1]),
            "fixed_counts": bool(fixed_counts),
            "_single": bool(types) and all(dtype.itemsize <= 4 for dtype in types),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @staticmethod
    def from_function(draw: Callable[[Any], Any]) -> "Design":
        """A design of your own.

        Args:
            draw: a JAX function that maps a random key to one replication: the sample's
                Cells [..., J], and the true Cells [..., J]. Leading axes are a grid. The true
                means, which may be drawn too, are what the estimates are scored against. The
                true variances and counts, or a covariance, weight the loss.

        The study runs in the float type of the sample. Replication r gets the key
        ``jax.random.fold_in(jax.random.key(seed), r)``.
        """
        return FunctionDesign(draw)


class FunctionDesign(Design):
    """What ``Design.from_function`` returns."""

    draw: Callable[[Any], Any]

    def __init__(self, draw: Callable[[Any], Any]) -> None:
        if not callable(draw):
            raise TypeError(f"draw must be a function of a random key, got {type(draw).__name__}")
        object.__setattr__(self, "draw", draw)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Public("pcs_jax:Design.from_function"), (self.draw,)

    def __repr__(self) -> str:
        return f"Design.from_function({getattr(self.draw, '__name__', self.draw)})"


def working_type(design: Design) -> np.dtype:
    """The float type of the study, which must be able to resolve its noise and its counts."""
    dtype = np.dtype(np.float32) if design._single else float_type()
    eps = np.finfo(dtype).eps
    advice = "; use float64 arrays with jax_enable_x64" if dtype == np.float32 else ""
    if design.n * eps > 2:
        raise ValueError(f"n = {design.n} is too large to count in {dtype}{advice}")
    standard_error = np.sqrt(design.variance / (design.n * design.probability))
    if (eps * np.abs(design.mean) > 0.01 * standard_error).any():
        raise ValueError(
            f"mean is too large beside its standard error for {dtype}; centre the means{advice}"
        )
    return dtype


def expected_counts(design: Design) -> np.ndarray:
    """n·p_j [J]; for fixed counts, rounded by largest remainder."""
    exact = design.n * design.probability
    if not design.fixed_counts:
        return exact
    counts = np.floor(exact)
    counts[np.argsort(counts - exact, kind="stable")[: design.n - int(counts.sum())]] += 1
    return counts


def _float_types(**values: Any) -> list[np.dtype]:
    """The float types of those values that have a type of their own, as a list does not."""
    typed = [host_array(name, x).dtype for name, x in values.items() if hasattr(x, "__array__")]
    return [dtype for dtype in typed if dtype.kind == "f"]


def finite_array(name: str, value: Any) -> np.ndarray:
    """A float64 copy of any array or column, which must be finite."""
    array = host_array(name, value).astype(np.float64)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def _probability(value: Any, size: int) -> np.ndarray:
    probability = np.full(size, 1 / size) if value is None else finite_array("probability", value)
    if probability.shape != (size,):
        raise ValueError(f"probability must have shape ({size},), got {probability.shape}")
    if (probability <= 0).any():
        raise ValueError(f"probability must be positive in every cell, got {probability.min()}")
    if abs(probability.sum() - 1) > 1e-6:
        raise ValueError(f"probability must sum to 1, but sums to {probability.sum():.7g}")
    return probability / probability.sum()
