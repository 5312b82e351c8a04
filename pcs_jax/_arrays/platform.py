"""The one place where code takes a CPU's shape or an accelerator's.

The choice is made for the platform that is being lowered for, never from the default backend.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# What a CPU runs: "kernels" where they exist, the "jax" code, or the "accelerator" shape of it.
# ``with cpu_route("accelerator"):`` holds for one thread, and is part of jit's cache key.
cpu_route = jax.make_user_context("kernels")


def is_accelerator(platform: str) -> bool:
    """Whether a device or a lowering of this platform gets the accelerator's shape."""
    return platform != "cpu" or cpu_route.value == "accelerator"


def by_platform(*arguments: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """One of two functions that give the same result. Both are traced, and one is compiled."""
    if is_accelerator("cpu"):
        return accelerator(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def platform_constant(*, cpu: Any, accelerator: Any) -> Array:
    """A scalar that the compiler sees as a constant, so that one trace serves both platforms."""
    return by_platform(cpu=lambda: jnp.asarray(cpu), accelerator=lambda: jnp.asarray(accelerator))
