"""``stored_jit``: ``eqx.filter_jit``, with programs kept on disk for later processes."""

import concurrent.futures
import contextlib
import functools
import io
import pickle
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.experimental import serialize_executable

from pcs_jax._arrays.linalg import start_lapack
from pcs_jax._kernels.custom_call import kernels_available
from pcs_jax._programs.folder import cache_folder, read_entry, write_entry
from pcs_jax._programs.key import equinox_marker, program_key
from pcs_jax._text.progress import Activity

# For a long program, whose time goes to few of its loops.
LIGHTLY_OPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version__.startswith("0.10."):
    # Its older code generator takes a third of the time. Later releases have only the new one.
    LIGHTLY_OPTIMISED["xla_cpu_use_fusion_emitters"] = False
# For work that runs in less time than the compiler would take to optimise it.
QUICK_TO_COMPILE = LIGHTLY_OPTIMISED | {"xla_backend_optimization_level": 0}
if jax.__version__.startswith("0.10."):
    QUICK_TO_COMPILE["xla_cpu_parallel_codegen_split_count"] = 1


def stored_jit(
    function: Callable[..., Any], *, compiler_options: Mapping[str, Any] | None = None
) -> Callable[..., Any]:
    """``function``, compiled for its array arguments with all the others held fixed.

    It must return only arrays, in any tree. A program is stored if it runs on one CPU device, and
    the fixed arguments are plain values or this package's own classes and functions. The fixed
    arguments become part of the stored code, so a user's data must come as arrays.
    """
    options = dict(compiler_options or {})
    ordinary = eqx.filter_jit(function, compiler_options=options or None)  # type: ignore[call-overload]

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = [x for x in leaves if eqx.is_array(x)]
        if not _is_plain_call(arrays):
            return ordinary(*arguments, **keywords)
        # The type tells 1 from 1.0 and True.
        fixed = tuple(None if eqx.is_array(x) else (type(x).__name__, x) for x in leaves)
        types = tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, arrays))
        call = _Call(function, tuple(options.items()), structure, fixed, types)
        slot = _slot_for.eval_shape(call)
        if slot.program is not None:
            return slot.program(*arrays)
        slot.program, result = _load_or_compile(call, arrays)
        return result

    return run


class _Call(NamedTuple):
    """All of a call but its arrays' values."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    structure: Any
    fixed: tuple[Any, ...]  # for each leaf, None if it is an array
    types: tuple[Any, ...]

    def compile(self, arrays: list[Any]) -> Any:
        fixed = self.fixed

        def of_arrays(*arrays: Any) -> Any:
            given = iter(arrays)
            leaves = [next(given) if x is None else x[1] for x in fixed]
            arguments, keywords = jax.tree.unflatten(self.structure, leaves)
            return self.function(*arguments, **keywords)

        of_arrays.__name__ = self.function.__name__
        return jax.jit(of_arrays).lower(*arrays).compile(dict(self.options) or None)


@jax.tree_util.register_static
class _Slot:
    """Holds a program in this process."""

    program: Any = None


@functools.partial(jax.jit, static_argnums=0)
def _slot_for(call: _Call) -> _Slot:
    """JAX remembers the trace of this, so a slot follows its settings and ``clear_caches``."""
    return _Slot()


def _is_plain_call(arrays: list[Any]) -> bool:
    """Whether the call is under no transformation, mesh or debugging mode, on the first device."""
    config = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:  # type: ignore[attr-defined]
        return False
    if config.jax_default_device is not None or jax.process_count() > 1:  # type: ignore[attr-defined]
        return False
    return jax.sharding.get_abstract_mesh().empty and all(map(_is_plain_array, arrays))


def _is_plain_array(array: Any) -> bool:
    if not isinstance(array, jax.Array):
        return True
    if isinstance(array, jax.core.Tracer) or isinstance(array.sharding, jax.NamedSharding):
        return False
    return array.devices() == {jax.devices()[0]}


def _load_or_compile(call: _Call, arrays: list[Any]) -> tuple[Any, Any]:
    """The program, and its result for these arrays."""
    folder = cache_folder() if jax.default_backend() == "cpu" else None
    key = None if folder is None else program_key(call)
    if folder and key and (entry := read_entry(folder, key)) and (found := _try(entry, arrays)):
        return found
    with Activity("Compiling for data of this size"):
        program = call.compile(arrays)
    result = program(*arrays)
    # Serialising is experimental in JAX, and may fail in any way.
    with contextlib.suppress(Exception):
        if folder and key:
            _Pickler(buffer := io.BytesIO()).dump(serialize_executable.serialize(program))
            entry = buffer.getvalue()
            # A program that came from JAX's own disk cache is serialised without its machine code.
            if jax.config.jax_compilation_cache_dir is None or _try(entry, arrays):  # type: ignore[attr-defined]
                write_entry(folder, key, entry)
    return program, result


def _try(entry: bytes, arrays: list[Any]) -> tuple[Any, Any] | None:
    """A stored program and its result, if it loads and runs."""
    # Lowering would have made the outside routines that it calls known to XLA.
    kernels_available()
    try:
        code, inputs, outputs = _Unpickler(io.BytesIO(entry)).load()
        # Each takes a tenth of a small fit's time, so they run side by side.
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            lapack = pool.submit(start_lapack) if b"lapack_" in code else None
            program = serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.devices()[:1]
            )
        if lapack is not None:
            lapack.result()
        return program, jax.block_until_ready(program(*arrays))
    except Exception:
        return None


class _Pickler(pickle.Pickler):
    """Equinox knows its marker by identity, so a copy of it will not do."""

    def persistent_id(self, value: Any) -> str | None:
        return "marker" if value is equinox_marker() else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: Any) -> Any:
        return equinox_marker()
