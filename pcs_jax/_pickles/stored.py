"""The base of every class whose pickles must open in later releases."""

import copy
import copyreg
import pickle
from collections.abc import Callable
from typing import Any, Self, SupportsIndex

from pcs_jax._pickles.formats import VERSION, State, known
from pcs_jax._pickles.names import Public, find_public, is_ours
from pcs_jax._pickles.plain import from_plain, set_fields, to_plain

_VERSION_KEY = "_pickle_version"


class Stored:
    # It has no docstring, which a subclass without one would inherit.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if _pickles_itself(cls):
            # The copy module then goes through that class's own hooks.
            for hook in ("__copy__", "__deepcopy__"):
                if getattr(cls, hook) is vars(Stored)[hook]:
                    setattr(cls, hook, None)

    # To leave an attribute out of a pickle, override __getstate__ and drop it from this one's.
    def __getstate__(self) -> State:
        return {_VERSION_KEY: VERSION, **vars(self)}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        written = state.pop(_VERSION_KEY, 0)
        if written > VERSION:
            raise pickle.UnpicklingError(
                f"this {type(self).__name__} was pickled in format version {written}, and this "
                f"release reads up to version {VERSION}; upgrade pcs_jax"
            )
        for version in range(written, VERSION):
            state = _convert(self, state, to_plain)
            for base in filter(is_ours, reversed(type(self).__mro__)):
                if upgrade := known().upgrades.get((base.__name__, version)):
                    state = upgrade(state)
        set_fields(self, _convert(self, state, from_plain))

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        cls: Any = type(self)
        if _pickles_itself(cls):
            return super().__reduce_ex__(protocol)
        if is_ours(cls) and (found := find_public(cls.__name__)) and found[1] is cls:
            cls = Public(found[0])
        state = _convert(self, self.__getstate__(), lambda x: to_plain(x, writing=True))
        # This is object.__new__. Equinox's own would leave the instance open to assignment.
        return copyreg._reconstructor, (cls, object, None), state  # type: ignore[attr-defined]

    # Copies would otherwise go through plain state, which cannot hold a traced array.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def _pickles_itself(cls: type) -> bool:
    """Whether a user's subclass has its own way to be pickled."""
    hooks = ("__reduce__", "__getstate__", "__setstate__")
    owners = (next(base for base in cls.__mro__ if hook in vars(base)) for hook in hooks)
    return any(owner is not object and not is_ours(owner) for owner in owners)


def _convert(instance: Stored, state: State, convert: Callable[[Any], Any]) -> State:
    """``state`` converted, but for the attributes that a user's subclass adds."""
    ours = next(filter(is_ours, type(instance).__mro__))
    names = state if ours is type(instance) else getattr(ours, "__dataclass_fields__", ())
    return {name: convert(value) if name in names else value for name, value in state.items()}
