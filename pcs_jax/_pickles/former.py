"""Answering for the private names that old pickles hold, and that no longer exist."""

import collections
import functools
import pkgutil
import sys
import types
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any

from pcs_jax._pickles.formats import known
from pcs_jax._pickles.names import find_public
from pcs_jax._pickles.plain import TAG


def answer_for_former_modules() -> None:
    """Let ``pickle`` import the private modules that have gone. Real modules are found first."""
    if _FormerModules not in sys.meta_path:
        sys.meta_path.append(_FormerModules)


def former_names(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that has lost a name that old pickles hold."""

    def find(name: str) -> Any:
        path = f"{module}.{name}".removeprefix("pcs_jax.")
        if path in known().renamed:
            return pkgutil.resolve_name(f"pcs_jax.{known().renamed[path]}")
        if path in known().former_records:
            return _stand_in(*known().former_records[path])
        if found := find_public(name):
            return found[1]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


@functools.cache
def _stand_in(tag: str, fields: str | None) -> type:
    """A class that takes an old instance's contents, until ``to_plain`` makes a dict of them."""
    base = object if fields is None else collections.namedtuple("Former", fields)
    return type("Former", (base,), {TAG: tag})


class _FormerModules:
    """An importer of empty modules, which look names up where they now are."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("pcs_jax."):
            return None
        if not any(f"pcs_jax.{x}.".startswith(f"{name}.") for x in known().former_modules):
            return None
        return ModuleSpec(name, cls, is_package=True)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)
