"""Per-problem result codes, since a bad value cannot raise under jit."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pcs_jax._pickles.names import Public


class Status(enum.IntEnum):
    """The codes in a ``status`` array of shape [...]; ``Status(code).message`` explains one.

    Zero is success. Under ``NOT_CONVERGED`` the result is the best one found; under every
    other code it is NaN.
    """

    OK = 0
    NOT_CONVERGED = 1
    INVALID_CELL = 2
    NO_DATA = 3
    NO_VARIANCE = 4
    INFINITE_OUTCOME = 5
    GROUP_OUT_OF_RANGE = 6
    INVALID_WEIGHT = 7
    INVALID_TARGET = 8
    INVALID_PARAMETER = 9
    PENALTY_TOO_NEGATIVE = 10
    SINGULAR_COVARIANCE = 11
    NOT_FINITE = 12
    INVALID_COUNT = 13
    LEVEL_OUT_OF_RANGE = 14

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]

    def __reduce_ex__(self, protocol: object) -> tuple[Public, tuple[int]]:
        return Public("pcs_jax:Status"), (int(self),)


_MESSAGES = {
    Status.OK: "solved",
    Status.NOT_CONVERGED: (
        "the solver did not converge, and the result is the best it found; "
        "raise max_steps or use the default optimizer"
    ),
    Status.INVALID_CELL: (
        "a cell has a mean or count that is not finite, or a variance or count that is "
        "negative or NaN; give it count 0 to leave it out"
    ),
    Status.NO_DATA: "every cell is empty",
    Status.NO_VARIANCE: (
        "every cell has one row, so no variance can be estimated; "
        "use coarser groups or supply standard errors"
    ),
    Status.INFINITE_OUTCOME: "y is infinite in some row; set it to NaN to leave the row out",
    Status.GROUP_OUT_OF_RANGE: (
        "a group id is num_cells or more; raise num_cells, or use a negative id to leave a row out"
    ),
    Status.INVALID_WEIGHT: "a row weight is negative or not finite",
    Status.INVALID_TARGET: "the target is not finite in an observed cell",
    Status.INVALID_PARAMETER: "a parameter of the method is not finite or is out of its range",
    Status.PENALTY_TOO_NEGATIVE: (
        "the penalties of some cell sum to minus its count or less, so eq. 2.2 has no minimum"
    ),
    Status.SINGULAR_COVARIANCE: (
        "the covariance of the means is singular or not symmetric positive definite; "
        "use fewer cells, more clusters, or standard errors alone"
    ),
    Status.NOT_FINITE: "the result is not finite; rescale y or use float64",
    Status.INVALID_COUNT: (
        "a cell's events are not a count: they are negative, not finite, above its trials or "
        "without exposure; give events with their trials or exposure, or rows of whole numbers"
    ),
    Status.LEVEL_OUT_OF_RANGE: "a level's id is num_levels or more; raise num_levels",
}


def flag(failed: ArrayLike, status: Status) -> Array:
    """``status`` where ``failed``, and zero elsewhere."""
    return jnp.where(failed, jnp.int8(status), jnp.int8(0))


def has_answer(status: ArrayLike) -> Array:
    """Whether a result under this status is a number."""
    return jnp.less_equal(status, int(Status.NOT_CONVERGED))


def first_failure(*statuses: ArrayLike | None) -> Array:
    """The first status that leaves no answer, else the first that is nonzero."""
    result = jnp.zeros((), jnp.int8)
    for status in statuses:
        if status is not None:
            code = jnp.asarray(status).astype(jnp.int8)
            result = jnp.where(has_answer(result), jnp.maximum(result, code), result)
    return result
