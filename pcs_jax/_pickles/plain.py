"""Between an object's attributes and plain state, which names no private class."""

import dataclasses
import functools
import inspect
import pickle
import pkgutil
import sys
from collections.abc import Callable
from typing import Any

from pcs_jax._pickles.formats import State, known
from pcs_jax._pickles.names import Public

# A private record is stored as a dict of its fields, with its tag under this key.
TAG = "__record__"


def to_plain(value: Any, *, writing: bool = False) -> Any:
    """``value`` with each record as a dict, and when ``writing`` each JAX array as NumPy's."""
    convert = functools.partial(to_plain, writing=writing)
    cls: Any = type(value)
    if (tag := _tag(cls)) is not None:
        fields = cls._asdict(value) if isinstance(value, tuple) else vars(value)
        return {TAG: tag} | convert(fields)
    jax = sys.modules.get("jax")
    if writing and jax is not None and isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return value if is_key else _DeviceArray(value.__array__())
    return _map_items(convert, value)


def from_plain(value: Any) -> Any:
    """``value`` with each record built again."""
    value = _map_items(from_plain, value)
    if type(value) is not dict or TAG not in value:
        return value
    if (tag := value.pop(TAG)) not in known().records:
        raise pickle.UnpicklingError(f"the pickle holds an unknown part, {tag!r}; upgrade pcs_jax")
    cls = pkgutil.resolve_name(f"pcs_jax.{known().records[tag]}")
    if issubclass(cls, tuple):
        return cls(**value)
    record = object.__new__(cls)
    set_fields(record, value)
    return record


def set_fields(target: Any, state: State) -> None:
    """Give ``target`` these attributes. A field that is missing takes its default."""
    vars(target).update(state)
    for field in dataclasses.fields(target) if dataclasses.is_dataclass(target) else ():
        if field.name not in state:
            default = _default(type(target), field)
            if default is not dataclasses.MISSING:
                vars(target)[field.name] = default


def _default(cls: type, field: dataclasses.Field) -> Any:
    """The field's own default, or else that of the constructor's argument of its name."""
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    if field.default is not dataclasses.MISSING:
        return field.default
    for base in cls.__mro__:
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            argument = inspect.signature(constructor).parameters.get(field.name)
            if argument is not None and argument.default is not argument.empty:
                return argument.default
    return dataclasses.MISSING


class _DeviceArray:
    """Loads as a JAX array. JAX's own pickles name its private code."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        return Public("jax.numpy:asarray"), (self.array,)


@functools.lru_cache(maxsize=256)
def _tag(cls: type) -> str | None:
    path = f"{cls.__module__}.{cls.__qualname__}"
    tags = {f"pcs_jax.{path}": tag for tag, path in known().records.items()}
    return tags.get(path) or vars(cls).get(TAG)


def _map_items(convert: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: convert(item) for key, item in value.items()}
    return type(value)(map(convert, value)) if type(value) in (list, tuple) else value
