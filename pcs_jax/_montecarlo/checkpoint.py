"""The file from which a killed study resumes. docs/monte-carlo.md describes its format."""

import dataclasses
import functools
import hashlib
import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcs_jax._montecarlo.tally import Totals
from pcs_jax._system.atomic import atomic_write

FORMAT = "pcs_jax checkpoint"
VERSION = 1


def identify(**parts: Any) -> dict[str, str]:
    """A digest of each part of a study, the same in every process and release."""
    return {
        name: hashlib.sha256(json.dumps(_describe(part)).encode()).hexdigest()
        for name, part in parts.items()
    }


def _describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Plain data that tells ``value`` from others. A field left at None does not enter it."""
    describe = functools.partial(_describe, within=(*within, id(value)))
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float):
        return int(value) if value % 1 == 0 else value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        numbers = np.asarray(value, "<f8")
        return [numbers.shape, hashlib.sha256(numbers.tobytes()).hexdigest()]
    if id(value) in within or len(within) > 40 or inspect.ismodule(value) or inspect.isclass(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, Mapping):
        return [[str(key), describe(item)] for key, item in value.items() if item is not None]
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if inspect.isfunction(value):
        code = value.__code__
        literals = [x for x in code.co_consts if isinstance(x, int | float)]
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return describe([value.__qualname__, code.co_names, literals, value.__defaults__, captured])
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        fields = getattr(value, "__dict__", {})
    return [type(value).__name__, describe(dict(sorted(fields.items())))]


def save(path: Path, study: dict[str, str], done: int, totals: Totals) -> None:
    """Replace the checkpoint, atomically."""
    header = json.dumps({"format": FORMAT, "version": VERSION, "study": study, "done": done})
    arrays: dict[str, Any] = {"header": np.array(header), **totals._asdict()}
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def load(path: Path, study: dict[str, str], empty: Totals) -> tuple[int, Totals]:
    """The replications done and their totals; nothing done if there is no file yet."""
    if not path.exists():
        return 0, empty
    untouched = "It was left as it is; give another path, or delete it to start again."
    try:
        with np.load(path, allow_pickle=False) as stored:
            header = json.loads(str(stored["header"]))
            recognised, version = header["format"] == FORMAT, int(header["version"])
            if recognised and version == VERSION:
                totals = Totals(*(stored[name] for name in Totals._fields))
                done, stored_study = int(header["done"]), dict(header["study"])
    except PermissionError:
        raise
    except Exception:
        # A damaged archive can raise nearly anything.
        recognised = False
    if not recognised:
        raise ValueError(f"checkpoint {path} is damaged, or is not a checkpoint. {untouched}")
    if version != VERSION:
        raise ValueError(
            f"checkpoint {path} has format version {version}, and this release reads version "
            f"{VERSION}. It was left as it is; upgrade pcs_jax."
        )
    if differing := [name for name in study if stored_study.get(name) != study[name]]:
        raise ValueError(
            f"checkpoint {path} belongs to another study: it differs in "
            f"{', '.join(differing)}. {untouched}"
        )
    if done < 0 or [x.shape for x in totals] != [x.shape for x in empty]:
        raise ValueError(f"checkpoint {path} is damaged. {untouched}")
    return done, totals
