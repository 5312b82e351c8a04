"""``map_problems``: a function of one problem, run over a batch in the way that suits the device.

It is a JAX primitive, for two reasons. ``vmap`` only adds an axis to its batch, so speed and memory
do not depend on how a batch is spelled. And the route is chosen at lowering, when the platform,
the number of devices and any export are known.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from pcs_jax._arrays.batching import (
    batch_shape,
    batch_sharding,
    keep_sharding,
    vectorize,
)
from pcs_jax._arrays.routes import Route, lower
from pcs_jax._arrays.settings import no_mesh, usual_promotion


def map_problems(
    solve: Callable[..., Any],
    arrays: Sequence[Array],
    ranks: Sequence[int],
    route: Route,
    *,
    results: Any = None,
) -> Any:
    """``solve`` over the axes in front of each array's last ``rank`` ones, which broadcast.

    Given the types of one problem's ``results``, ``solve`` is not traced if a kernel runs instead.
    It must then close over no traced value.
    """
    shapes = [
        jax.ShapeDtypeStruct(x.shape[x.ndim - rank :], x.dtype)
        for x, rank in zip(arrays, ranks, strict=True)
    ]
    program, structure = _make_program(solve, shapes, route, results)

    def run(*arrays: Array) -> Any:
        if results is None:
            closes_over_tracers = any(isinstance(x, jax.core.Tracer) for x in program.jaxpr.consts)
            if closes_over_tracers or program.jaxpr.effects:
                return vectorize(usual_promotion()(solve), ranks)(*arrays)
        return jax.tree.unflatten(structure, _bind(program, *arrays))

    return keep_sharding(run, ranks)(*arrays)


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A function of one problem's arrays that returns a list, and its trace."""

    solve: Callable[..., list[Array]]
    in_avals: list[Any]
    out_avals: list[Any]
    trace: Callable[[], Any]
    route: Route
    # Set if this is a derivative, which is linear in the arguments after the first ``fixed``.
    transpose: Callable[[], "_Program"] | None = None
    fixed: int = 0

    @property
    def jaxpr(self) -> Any:
        return self.trace()[0]

    @property
    def ranks(self) -> list[int]:
        return [x.ndim for x in self.in_avals]

    def __repr__(self) -> str:
        return repr(self.route)


def _make_program(
    solve: Callable[..., Any], types: Sequence[Any], route: Route, results: Any = None
) -> tuple[_Program, Any]:
    solve, x64 = usual_promotion()(solve), jax.config.read("jax_enable_x64")
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]

    @functools.cache
    def trace() -> Any:
        with no_mesh(), jax.enable_x64(x64):
            return jax.make_jaxpr(solve, return_shape=True)(*shapes)

    outputs, structure = jax.tree.flatten(trace()[1] if results is None else results)
    program = _Program(lambda *x: jax.tree.leaves(solve(*x)), shapes, outputs, trace, route)
    return program, structure


def _varying_axes(array_type: Any) -> frozenset[Any]:
    """The axes of an enclosing ``shard_map`` along which such an array differs."""
    return array_type.manual_axis_type.varying


def _bind(program: _Program, *arrays: Array) -> list[Array]:
    """Run the primitive, whose operands have batches of one rank and vary along the same axes."""
    batch_rank = len(batch_shape(arrays, program.ranks))
    varying = frozenset().union(*(_varying_axes(jax.typeof(x)) for x in arrays))

    def align(x: Array, rank: int) -> Array:
        x = lax.expand_dims(x, range(batch_rank + rank - x.ndim))
        missing = tuple(varying - _varying_axes(jax.typeof(x)))
        return lax.pcast(x, missing, to="varying") if missing else x

    return _map_p.bind(*map(align, arrays, program.ranks), program=program)


def _evaluate(*arrays: Array, program: _Program) -> list[Array]:
    return vectorize(program.solve, program.ranks)(*arrays)


def _result_types(*types: Any, program: _Program) -> list[Any]:
    batch = batch_shape(types, program.ranks)
    sharding = batch_sharding(types, program.ranks) or types[0].sharding.update(spec=jax.P())
    return [
        types[0].update(shape=batch + x.shape, dtype=x.dtype, weak_type=False, sharding=sharding)
        for x in program.out_avals
    ]


def _add_batch_axis(arrays: Sequence[Array], axes: Sequence[Any], *, program: _Program) -> Any:
    leading = [
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    ]
    results = _bind(program, *leading)
    return results, [0] * len(results)


def _lower(ctx: Any, *operands: Any, program: _Program, platform: str) -> Any:
    return lower(ctx, operands, program, platform)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _push_forward(
    solve: Callable[..., Any], moving: Sequence[int], arrays: Any, changes: Any
) -> Any:
    """The results and their tangents, where only the ``moving`` arrays have ``changes``."""
    return jax.jvp(_partly(solve, moving, arrays), [arrays[i] for i in moving], list(changes))


def _partly(solve: Callable[..., Any], moving: Sequence[int], arrays: Any) -> Callable[..., Any]:
    def with_others_fixed(*values: Array) -> Any:
        given = dict(zip(moving, values, strict=True))
        return solve(*(given.get(i, x) for i, x in enumerate(arrays)))

    return with_others_fixed


@usual_promotion()
def _differentiate(arrays: Sequence[Array], tangents: Sequence[Any], *, program: _Program) -> Any:
    moving = [i for i, x in enumerate(tangents) if type(x) is not ad.Zero and _is_float(x)]
    changes = [tangents[i] for i in moving]
    if program.route.backward is None or not any(arrays[i].size for i in moving):
        evaluate = keep_sharding(functools.partial(_evaluate, program=program), program.ranks)
        return _push_forward(evaluate, moving, arrays, changes)
    results = _bind(program, *arrays)
    slopes = iter(_bind(_derivative(program, moving), *arrays, *changes))
    return results, [
        next(slopes) if _is_float(x) else np.zeros(x.shape, jax.dtypes.float0) for x in results
    ]


def _derivative(program: _Program, moving: list[int]) -> _Program:
    """The linear map from the changes of the ``moving`` arrays to those of the float results."""
    inputs, work = program.in_avals, program.route.work

    def floats(*arrays: Array) -> list[Array]:
        return list(filter(_is_float, program.solve(*arrays)))

    def forward(*values: Array) -> Any:
        return _push_forward(floats, moving, values[: len(inputs)], values[len(inputs) :])[1]

    def backward(*values: Array) -> list[Array]:
        arrays, cotangents = values[: len(inputs)], list(values[len(inputs) :])
        _, pull = jax.vjp(_partly(floats, moving, arrays), *(arrays[i] for i in moving))
        pulled = dict(zip(moving, pull(cotangents), strict=True))
        # An empty result tells the kernel that this cotangent is not wanted.
        return [pulled.get(i, jnp.zeros(0, x.dtype)) for i, x in enumerate(arrays) if _is_float(x)]

    outputs = list(filter(_is_float, program.out_avals))

    def transpose() -> _Program:
        pulled = [
            x if i in moving else jax.ShapeDtypeStruct((0,), x.dtype)
            for i, x in enumerate(inputs)
            if _is_float(x)
        ]
        route = Route(work, program.route.backward)
        traced, _ = _make_program(backward, [*inputs, *outputs], route, pulled)
        return dataclasses.replace(traced, transpose=lambda: linear, fixed=len(inputs))

    types = [*inputs, *(inputs[i] for i in moving)]
    traced, _ = _make_program(forward, types, Route(work), outputs)
    linear = dataclasses.replace(traced, transpose=transpose, fixed=len(inputs))
    return linear


def _transpose(cotangents: Sequence[Any], *operands: Any, program: _Program) -> list[Any]:
    arrays = operands[: program.fixed]
    if program.transpose is None or any(map(ad.is_undefined_primal, arrays)):
        raise TypeError("shrinkage is not linear in its inputs: transpose its jvp or its vjp")

    def nonempty(values: Sequence[Any], of: _Program) -> list[Any]:
        return [x for x, one in zip(values, of.out_avals, strict=True) if one.size]

    transposed = program.transpose()
    given = map(ad.instantiate_zeros, nonempty(cotangents, program))
    wanted = nonempty(_bind(transposed, *arrays, *given), transposed)

    def gather(cotangent: Array, change: Any) -> Array | None:
        if not ad.is_undefined_primal(change):
            return None
        shared = [i for i, length in enumerate(change.aval.shape) if length == 1]
        return cotangent.sum(shared, keepdims=True)

    return [*[None] * len(arrays), *map(gather, wanted, operands[len(arrays) :])]


_map_p = core.Primitive("map_problems")
_map_p.multiple_results = True
_map_p.def_impl(_evaluate)
_map_p.def_abstract_eval(_result_types)
batching.primitive_batchers[_map_p] = _add_batch_axis
ad.primitive_jvps[_map_p] = _differentiate
ad.primitive_transposes[_map_p] = _transpose
mlir.register_lowering(_map_p, functools.partial(_lower, platform="cpu"), platform="cpu")
mlir.register_lowering(_map_p, functools.partial(_lower, platform="accelerator"))
