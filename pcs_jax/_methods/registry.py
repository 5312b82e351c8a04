"""Finding a method by its name."""

import functools
import importlib
import pkgutil
from typing import Any

from pcs_jax import _methods
from pcs_jax._protocol.method import Method
from pcs_jax._text.choices import one_of


@functools.cache
def named_methods() -> dict[str, type[Method]]:
    """Every class in this folder that has a name."""
    found = {}
    for file in pkgutil.iter_modules(_methods.__path__):
        for value in vars(importlib.import_module(f"{_methods.__name__}.{file.name}")).values():
            if isinstance(value, type) and issubclass(value, Method) and vars(value).get("name"):
                found[str(value.name)] = value
    return dict(sorted(found.items()))


def resolve(method: Any) -> Method:
    """The method itself, or the one that a name stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        return named_methods()[one_of("method", method, named_methods())]()
    raise TypeError(f"method must be a name or a Method instance such as PCS(), got {method!r}")
