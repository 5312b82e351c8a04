"""The name of a program: a digest of everything that its machine code depends on."""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from pcs_jax._arrays.platform import cpu_route
from pcs_jax._kernels.library import describe_route
from pcs_jax._version import IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
# Taken now, since importing parts of JAX that we do not use adds settings of theirs.
_SETTINGS = sorted(
    name
    for name in jax.config.values
    if not any(word in name for word in ("cache", "_log_", "logging"))
)
_CPU_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")
_PLAIN = (type(None), bool, int, float, str, bytes)


class _UnstorableError(Exception):
    """The program depends on something that another process could not recognise."""


def program_key(call: Any) -> str | None:
    """The digest for a call, given as plain values. None unless all its code is this package's."""
    try:
        parts = (_describe(call), _sources(), _libraries(), _settings(), _cpu())
    except (_UnstorableError, OSError, ImportError, LookupError):
        return None
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe(value: Any) -> Any:
    """Nested lists of plain values, equal in two processes only if ``value`` means the same."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype):
        return value
    if kind in (tuple, list):
        return [kind.__name__, *map(_describe, value)]
    if kind is jax.tree_util.PyTreeDef:
        return ["tree", _describe(value.node_data()), _describe(value.children())]
    if value is equinox_marker() or any(value is x for x in (tuple, list, dict, type(None))):
        return ["builtin", repr(value)]
    if isinstance(value, type | types.FunctionType):
        return ["code", _own_name(value)]
    if isinstance(value, enum.Enum):
        return [_own_name(kind), value.name]
    if isinstance(value, tuple):
        return [_own_name(kind), *map(_describe, value)]
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return [_own_name(kind), *(_describe(getattr(value, x.name)) for x in fields)]
    raise _UnstorableError


@functools.cache
def equinox_marker() -> Any:
    """The marker that Equinox puts first in the structure of a module that wraps no function."""
    structure: Any = jax.tree.structure(eqx.Module())
    return structure.node_data()[1][0]


def _own_name(code: Any) -> str:
    """The name of a class or function that one of this package's files defines at its top."""
    module = sys.modules.get(code.__module__)
    file = Path(getattr(module, "__file__", None) or "")
    if not file.is_relative_to(_PACKAGE) or "<" in code.__qualname__:
        raise _UnstorableError
    # A user's wrapper may have copied the name.
    if isinstance(code, types.FunctionType) and code.__globals__ is not vars(module):
        raise _UnstorableError
    return f"{code.__module__}.{code.__qualname__}"


def _sources() -> str:
    files = tuple(sorted(_PACKAGE.rglob("*.py")))
    digest = _digest(files)
    changed = (max(status.st_mtime, status.st_ctime) for status in map(os.stat, files))
    if max(changed, default=np.inf) >= IMPORTED_AT:
        raise _UnstorableError
    return digest


@functools.cache
def _digest(files: tuple[Path, ...]) -> str:
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.relative_to(_PACKAGE).as_posix().encode())
        digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


@functools.cache
def _libraries() -> list[str]:
    import importlib.metadata

    # What is running counts too, in case it has been upgraded on disk since.
    running = [sys.version, jax.__version__, jax.lib.__version__, eqx.__version__, np.__version__]
    return running + [importlib.metadata.version(name) for name in _LIBRARIES]


def _settings() -> list[Any]:
    values = jax.config.values
    route = [cpu_route.value, describe_route()]
    return [*route, os.environ.get("XLA_FLAGS"), *((name, values[name]) for name in _SETTINGS)]


@functools.cache
def _cpu() -> list[Any]:
    """XLA compiles for this CPU's instructions and cores, and machines may share a home folder."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    model = [line for line in first.splitlines() if line.startswith(_CPU_FIELDS)]
    instructions = np.show_config("dicts").get("SIMD Extensions")
    return [sys.platform, platform.machine(), cores, instructions, model or platform.node()]
