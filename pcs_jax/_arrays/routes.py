"""Choosing how a batch of problems runs, once the platform and the devices are known."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir

from pcs_jax._arrays.batching import batch_shape, in_blocks, vectorize
from pcs_jax._arrays.platform import cpu_route, is_accelerator
from pcs_jax._arrays.settings import no_mesh, usual_promotion
from pcs_jax._kernels.custom_call import kernel_takes, lower_kernel

# On a CPU, first touching a large temporary costs more than the arithmetic on it, and a solver
# waits for the slowest problem beside it. So a block's intermediates stay in the cache.
CACHE_ELEMENTS = 2**18
# An accelerator takes the whole batch, unless its intermediates would pass this and the inputs.
ACCELERATOR_ELEMENTS = 2**28


@dataclasses.dataclass(frozen=True)
class Route:
    """How a function of one problem may be run.

    Attributes:
        work: about how many elements one problem's intermediates have.
        kernel: the CPU kernel that gives the same results from the same arrays.
        backward: the CPU kernel that takes those arrays and the cotangents of the float results,
            and gives a cotangent for each float array.
        constants: a last operand for the kernel, which the JAX code has built in.
        alone: whether a CPU must take one problem at a time.
    """

    work: int
    kernel: str | None = None
    backward: str | None = None
    constants: tuple[float, ...] = ()
    alone: bool = False


def lower(ctx: Any, operands: Sequence[Any], program: Any, platform: str) -> Any:
    """One problem's ``program`` over a batch: as a kernel, whole, or in blocks."""

    def plain(types: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    ranks, route = program.ranks, program.route
    batch, devices = batch_shape(ctx.avals_in, ranks), _device_count(ctx.module_context)
    exporting = ctx.module_context.lowering_parameters.for_export
    with no_mesh(), usual_promotion():
        ctx = ctx.replace(avals_in=plain(ctx.avals_in), avals_out=plain(ctx.avals_out))
        wanted = route.kernel and platform == "cpu" and cpu_route.value == "kernels"
        if wanted and not exporting and kernel_takes(str(route.kernel), program, route.constants):
            return lower_kernel(ctx, operands, str(route.kernel), route.constants, batch, devices)
        solve = core.jaxpr_as_fun(program.jaxpr)
        compute = vectorize(solve, ranks)
        if all(isinstance(length, int) for length in batch):
            compute = in_blocks(
                solve, ranks, _block(program.jaxpr, route, math.prod(batch), platform), devices
            )
        return mlir.lower_fun(compute)(ctx, *operands)


def _device_count(module: Any) -> int:
    """The devices that XLA may split an operation over."""
    context = module.axis_context
    if hasattr(context, "manual_axes"):
        sizes = context.mesh.shape
        return math.prod(sizes[name] for name in sizes if name not in context.manual_axes)
    return getattr(context, "num_devices", 1)


def _block(jaxpr: Any, route: Route, size: int, platform: str) -> int:
    """How many problems to run at a time."""
    if route.alone and platform == "cpu":
        return 1
    held = sum(x.size for x in (*jaxpr.in_avals, *jaxpr.out_avals))
    if is_accelerator(platform):
        return size if route.work <= 4 * held else max(2, ACCELERATOR_ELEMENTS // route.work)
    length = max(2, CACHE_ELEMENTS // max(route.work, 1))
    # An odd multiple of 8 fills whole vectors, and avoids the strides that collide in a cache.
    length = length - length % 16 + 8 if length > 16 else length
    return size if size <= 2 * length else length
