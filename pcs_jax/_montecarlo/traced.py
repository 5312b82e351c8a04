"""A user's function, held as the program that it traces to.

``jax.jit`` knows a function by its identity, and would go on using a parameter that has since been
changed. A program is known by its text, and its arrays are arguments.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from pcs_jax._arrays.batching import vectorize


@dataclasses.dataclass(frozen=True)
class _Trace:
    digest: str
    results: Any  # the structure of what the function returns
    jaxpr: Any = dataclasses.field(compare=False)


class Traced(eqx.Module):
    """A function of one argument, as it is now."""

    constants: list[Any]
    program: _Trace = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any], example: Any = None) -> None:
        """``example`` has the argument's shapes and types. By default it is a random key."""
        if example is None:
            example = jax.eval_shape(make_key, jax.ShapeDtypeStruct((2,), np.uint32))
        # The new lambda keeps JAX from reusing an earlier trace.
        closed, results = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)
        if any(not jax.typeof(x).sharding.mesh.empty for x in closed.consts):
            closed = _without_mesh(closed)
        digest = hashlib.sha256(str(closed.jaxpr).encode())
        for equation in _equations(closed.jaxpr):
            for hidden in _hidden_programs(equation):
                digest.update(str(hidden).encode())
        for value in _embedded_values(closed.jaxpr):
            digest.update(as_numbers(value).tobytes())
        self.constants = off_device(list(closed.consts))
        self.program = _Trace(digest.hexdigest(), jax.tree.structure(results), closed.jaxpr)

    def __call__(self, argument: Any) -> Any:
        given = jax.tree.leaves(argument)
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *given)
        return jax.tree.unflatten(self.program.results, map(jnp.asarray, leaves))

    def batched(self, argument: Any) -> Any:
        """The function over any leading axes of the argument's arrays, which broadcast."""
        ranks = [variable.aval.ndim for variable in self.program.jaxpr.invars]
        return vectorize(lambda *leaves: self(leaves), ranks)(*jax.tree.leaves(argument))

    def results(self) -> Any:
        """The shapes and types of what the function returns."""
        avals = [variable.aval for variable in self.program.jaxpr.outvars]
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        return jax.tree.unflatten(self.program.results, shapes)

    def values(self) -> list[np.ndarray]:
        """Every number that the program holds, wherever the function found it."""
        return [as_numbers(x) for x in (*self.constants, *_embedded_values(self.program.jaxpr))]

    def widest(self) -> int:
        """The entries in the largest array that the program makes."""
        made = (x.aval for step in _equations(self.program.jaxpr) for x in step.outvars)
        return max((math.prod(getattr(aval, "shape", ())) for aval in made), default=1)


def make_key(words: Array) -> Array:
    """The key with these two words of Threefry state."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def as_numbers(value: Any) -> np.ndarray:
    """Any array, of keys or complex numbers too, as flat float64."""
    array = np.ravel(jax.random.key_data(value) if _is_key(value) else np.asarray(value))
    if np.iscomplexobj(array):
        array = np.concatenate([array.real, array.imag])
    return array.astype(np.float64)


def off_device(tree: Any) -> Any:
    """``tree`` with no array tied to the user's devices or mesh, which are not the study's."""

    def release(leaf: Any) -> Any:
        if _is_key(leaf):
            words: Any = np.asarray(jax.random.key_data(leaf))
            with jax.set_mesh(None):
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        return np.asarray(leaf) if hasattr(leaf, "__array__") else leaf

    return jax.tree.map(release, tree)


def _without_mesh(closed: Any) -> Any:
    """The same program, less the types and shardings that arrays made under a mesh gave it."""

    def clean(parameter: Any) -> Any:
        if isinstance(parameter, core.ClosedJaxpr):
            return _without_mesh(parameter)
        if type(parameter) is tuple:
            return tuple(map(clean, parameter))
        return None if isinstance(parameter, jax.NamedSharding) else parameter

    def rewrite(old: Any) -> Any:
        primitive, params = old.primitive, {name: clean(x) for name, x in old.params.items()}
        if primitive.name in ("reshard", "sharding_constraint"):
            primitive, params = lax.copy_p, {}
        return core.new_jaxpr_eqn(old.invars, old.outvars, primitive, params, old.effects)

    equations = list(map(rewrite, closed.jaxpr.eqns))
    jaxpr, constants = closed.jaxpr.replace(eqns=equations), off_device(list(closed.consts))
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals]
    return jax.make_jaxpr(lambda *values: jax.core.eval_jaxpr(jaxpr, constants, *values))(*types)


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _inner_programs(equation: Any) -> Iterator[Any]:
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple) else (parameter,):
            if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                yield item
    yield from _hidden_programs(equation)


def _hidden_programs(equation: Any) -> Iterator[Any]:
    """The programs that a primitive such as ``map_problems`` holds and does not print."""
    for parameter in equation.params.values():
        if not isinstance(parameter, core.Jaxpr | core.ClosedJaxpr) and hasattr(parameter, "jaxpr"):
            yield parameter.jaxpr


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner_programs(equation):
            yield from _equations(inner)


def _embedded_values(program: Any) -> Iterator[Any]:
    """The literals, and the constants of inner programs, which the text leaves out or rounds."""
    jaxpr = getattr(program, "jaxpr", program)
    yield from (x.val for x in jaxpr.outvars if isinstance(x, core.Literal))
    for equation in jaxpr.eqns:
        yield from (x.val for x in equation.invars if isinstance(x, core.Literal))
        for inner in _inner_programs(equation):
            yield from getattr(inner, "consts", ())
            yield from _embedded_values(inner)
