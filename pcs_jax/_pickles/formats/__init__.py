"""What is particular to each family of pickles. Every module here defines a ``FORMAT``."""

import functools
import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

# Raise it when a released state changes its meaning, and add an upgrade from the last one.
# Version 0 is the bare attributes that 869c94d and cc00bda wrote.
VERSION = 1

State = dict[str, Any]


class Format(NamedTuple):
    """Paths are dotted, and start below ``pcs_jax``.

    Attributes:
        records: the private dataclasses and named tuples that a state may hold. It maps the tag
            under which one is stored, which never changes, to its class's path today.
        former_modules: private modules that version 0 named, and that have gone or lost a name.
            A public name is found in any of them.
        renamed: maps the old path of a private class that is still in use to its path today.
        former_records: maps the old path of a private class to its tag, and, for a named tuple,
            the fields that it had. Its instances load as records with that tag. A class that
            is still at its old path is found there first, so rename one that changes.
        upgrades: maps a class's name and a version to a function from a plain state of that
            version to one of the next. A new field with a default needs none.
    """

    records: Mapping[str, str] = {}
    former_modules: Sequence[str] = ()
    renamed: Mapping[str, str] = {}
    former_records: Mapping[str, tuple[str, str | None]] = {}
    upgrades: Mapping[tuple[str, int], Callable[[State], State]] = {}


@functools.cache
def known() -> Format:
    """All the formats as one."""
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    formats = [importlib.import_module(f"{__name__}.{name}").FORMAT for name in names]
    former_records = {path: x for one in formats for path, x in one.former_records.items()}
    renamed = {old: new for one in formats for old, new in one.renamed.items()}
    return Format(
        records={tag: path for one in formats for tag, path in one.records.items()},
        former_modules=[name for one in formats for name in one.former_modules]
        + [path.rpartition(".")[0] for path in (*renamed, *former_records)],
        renamed=renamed,
        former_records=former_records,
        upgrades={key: upgrade for one in formats for key, upgrade in one.upgrades.items()},
    )
