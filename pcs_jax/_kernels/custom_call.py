"""A kernel as an XLA custom call."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.mlir import ir
from jax.interpreters import mlir

from pcs_jax._kernels import library
from pcs_jax._kernels.signature import fits


def kernels_available() -> bool:
    """Whether the kernels can be called. The first call makes them known to XLA."""
    return library.load().bridge is not None


def kernel_takes(name: str, program: Any, constants: tuple[float, ...]) -> bool:
    """Whether a kernel of this name is loaded, and declares the arrays of one problem."""
    operands = list(program.in_avals)
    if constants:
        operands.append(jax.ShapeDtypeStruct((len(constants),), operands[0].dtype))
    return any(
        fits(signature, operands, program.out_avals) for signature in library.signatures(name)
    )


def lower_kernel(
    ctx: Any,
    operands: Sequence[Any],
    name: str,
    constants: tuple[float, ...],
    batch: tuple[int, ...],
    devices: int,
) -> Any:
    """Call the kernel ``name`` on operands whose leading axes broadcast to ``batch``."""

    def spread(x: Array) -> Array:
        shared = math.prod(x.shape[: len(batch)]) == 1
        # Kernels read the first copy of a shared operand. Each device needs one of its own.
        leading = tuple(min(length, devices) for length in batch) if shared else batch
        return jnp.broadcast_to(x, leading + x.shape[len(batch) :])

    def prepare(*arrays: Array) -> list[Array]:
        if constants:
            table = jnp.asarray(constants, arrays[0].dtype)
            arrays += (lax.expand_dims(table, range(len(batch))),)
        return [spread(x) for x in arrays]

    avals = [jax.core.ShapedArray(x.shape, x.dtype) for x in jax.eval_shape(prepare, *ctx.avals_in)]
    operands = mlir.lower_fun(prepare)(ctx.replace(avals_out=avals), *operands)
    attributes = _splitting(batch, avals, ctx.avals_out) if devices > 1 else {}
    call = jax.ffi.ffi_lowering(library.target_name(), extra_attributes=attributes)
    return call(ctx.replace(avals_in=avals), *operands, kernel=name, batch_rank=len(batch))


def _splitting(batch: tuple[int, ...], inputs: Any, outputs: Any) -> dict[str, Any]:
    """Attributes which tell XLA that the call may be split along the batch, and nowhere else."""
    lengths = list(batch)

    def factor_name(index: int) -> str:
        return "ijklmnopqrstuvwxyz"[index] if index < 18 else f"z_{index - 17}"

    def factors(aval: Any) -> str:
        along = aval.shape[: len(batch)] == batch
        first = len(lengths)
        lengths.extend(aval.shape[len(batch) :] if along else aval.shape)
        indices = [*(range(len(batch)) if along else ()), *range(first, len(lengths))]
        return f"[{', '.join(map(factor_name, indices))}]"

    sides = "->".join(f"({', '.join(map(factors, side))})" for side in (inputs, outputs))
    sizes = ", ".join(f"{factor_name(i)}={length}" for i, length in enumerate(lengths))
    return {
        "mhlo.frontend_attributes": ir.DictAttr.get(
            {"num_batch_dims": ir.StringAttr.get(str(len(batch)))}
        ),
        "sdy.sharding_rule": ir.Attribute.parse(
            f"#sdy.op_sharding_rule<{sides} {{{sizes}}}, custom>"
        ),
    }
