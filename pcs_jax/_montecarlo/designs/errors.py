"""The distributions of a design's errors. Each has mean 0 and variance 1."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, Literal, Protocol, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._montecarlo.designs.stream import Stream, normal_pair, threefry, unit_circle
from pcs_jax._montecarlo.traced import Traced, make_key
from pcs_jax._pickles.stored import Stored
from pcs_jax._text.choices import one_of

ErrorName = Literal["normal", "lognormal"]
_DRAWS_FOR_A_KEY = 8


@dataclasses.dataclass(frozen=True)
class StudentT(Stored):
    """Student t errors with ``df`` > 2 degrees of freedom, scaled to variance 1, for ``Design``."""

    df: float

    def __post_init__(self) -> None:
        if not isinstance(self.df, numbers.Real) or not 2 < self.df < math.inf:
            raise ValueError(
                f"df must be finite and above 2 for a variance to exist, got {self.df}"
            )


class Distribution(Protocol):
    """A user's errors, such as a distribution from NumPyro."""

    def sample(self, key: Any, shape: Any, /) -> Any: ...


ErrorsOption = ErrorName | StudentT | Distribution | Callable[[Any, Any], Any]


def check_errors(errors: Any) -> Any:
    """``errors`` if it is a known name or can be sampled."""
    if isinstance(errors, str):
        return one_of("errors", errors, get_args(ErrorName))
    if isinstance(errors, StudentT):
        return errors
    if isinstance(errors, type) or not callable(_sampler(errors)):
        raise TypeError(
            "errors must be 'normal', 'lognormal', StudentT(df), an object with "
            f"sample(key, shape), or a function of (key, shape); got {errors!r}"
        )
    draws = np.asarray(_sampler(errors)(jax.random.key(0), (2**16,)), float)
    if draws.shape != (2**16,) or not np.isfinite(draws).all():
        raise ValueError("errors must return finite draws of the shape that it is asked for")
    if abs(draws.mean()) > 0.03 or not 0.7 < draws.var() < 1.4:
        warnings.warn(
            f"errors should have mean 0 and variance 1, but {draws.size} draws had mean "
            f"{draws.mean():.3g} and variance {draws.var():.3g}",
            stacklevel=3,
        )
    return errors


def _sampler(errors: Any) -> Any:
    return getattr(errors, "sample", errors)


Errors = str | StudentT | Traced


def prepare_errors(errors: Any, dtype: np.dtype) -> Errors:
    """A design's ``errors`` as ``draw_errors`` takes them."""
    if isinstance(errors, str | StudentT):
        return errors
    return Traced(lambda key: jnp.asarray(_sampler(errors)(key, (_DRAWS_FOR_A_KEY,)), dtype))


def rows_at_a_position(errors: Errors) -> int:
    """How many errors ``draw_errors`` makes of one position."""
    if isinstance(errors, Traced):
        return _DRAWS_FOR_A_KEY
    return 1 if isinstance(errors, StudentT) else 2


def draw_errors(errors: Errors, stream: Stream, position: Array) -> tuple[Array, ...]:
    """The independent errors [..., R] that belong to each ``position`` [..., 1] of the stream."""
    if isinstance(errors, str):
        normals = normal_pair(*stream.uniforms(position))
        scale = (math.e * (math.e - 1)) ** -0.5
        return tuple((jnp.exp(z) - math.exp(0.5)) * scale for z in normals)
    if isinstance(errors, StudentT):
        # Bailey's polar form. The point's other coordinate is not independent of this one.
        radial, angle = stream.uniforms(position)
        df = float(errors.df)
        radius = jnp.sqrt((df - 2) * jnp.expm1(-2 / df * jnp.log(radial)))
        return (radius * unit_circle(angle)[0],)
    words = jnp.stack(threefry(stream.key, stream.replication, position), -1)
    sample = jnp.vectorize(lambda words: errors(make_key(words)), signature="(k)->(n)")
    return jnp.unstack(sample(words), axis=-1)
