"""Referring to a class or function by its public name, where pickle would use its module's."""

import pkgutil
from typing import Any

_PUBLIC_MODULES = ("pcs_jax", "pcs_jax.theory")


class Public:
    """Stands for what ``"module:name"`` names, and is loaded from a pickle as that very thing."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *arguments: Any) -> Any:
        return pkgutil.resolve_name(self.name)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


def find_public(name: str) -> tuple[str, Any] | None:
    """The full name and the value of the public object called ``name``, if there is one."""
    for module in () if name.startswith("_") else _PUBLIC_MODULES:
        if (value := getattr(pkgutil.resolve_name(module), name, None)) is not None:
            return f"{module}:{name}", value
    return None


def is_ours(cls: type) -> bool:
    """Whether this package defines the class."""
    return cls.__module__.startswith("pcs_jax.")
