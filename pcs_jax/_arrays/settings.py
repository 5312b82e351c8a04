"""Independence from the caller's JAX settings."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's usual promotion rules, which our code assumes. Also a decorator.

    A caller's strict modes are there to check the caller's own code.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def no_mesh() -> Iterator[None]:
    """Trace as if no mesh were set, so that types carry no sharding."""
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield
