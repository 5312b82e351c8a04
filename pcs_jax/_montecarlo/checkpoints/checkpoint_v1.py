"""Recognising the study of a version 1 checkpoint.

That format knew code by its names and the values that it held. It could not tell two methods of
one object apart, and took a library's upgrade for a change. Where its digests cannot be trusted,
the stored replications are run again and their totals compared.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pcs_jax._montecarlo.checkpoints.identity import is_users
from pcs_jax._montecarlo.contenders import Contender, method_of
from pcs_jax._montecarlo.designs.design import Design, FunctionDesign
from pcs_jax._montecarlo.designs.errors import StudentT
from pcs_jax._montecarlo.running.step import Study
from pcs_jax._montecarlo.running.tally import Totals
from pcs_jax._montecarlo.traced import as_numbers

# A matching digest of the user's code is taken at its word only where a second run would be long.
QUICK_TO_REPEAT = 10**6
# How far sums may differ, in Monte Carlo errors, if an optimizer stopped short from another start.
_UNCONVERGED_GAP = 0.005


def digests(
    design: Design, contenders: Mapping[str, Contender], seed: int, dtype: np.dtype
) -> dict[str, str]:
    """The digest of each part of a study, as version 1 made it."""
    parts = {
        "design": [design.mean, design.variance, design.n, design.probability],
        "sampling": [design.errors, design.pooled, design.fixed_counts],
        "methods": contenders,
        "seed": seed,
        "precision": dtype.name,
    }
    return {
        name: hashlib.sha256(json.dumps(_describe(part)).encode()).hexdigest()
        for name, part in parts.items()
    }


def compare(
    stored: Mapping[str, str],
    done: int,
    design: Design,
    contenders: Mapping[str, Contender],
    seed: int,
    study: Study,
) -> tuple[list[str], list[str]]:
    """The parts in which the stored study differs, and those that only its totals can settle."""
    if isinstance(design, FunctionDesign):
        return ["design"], []
    options = ("target", "contrast", "level")
    differing = [name for name in options if getattr(study.questions, name) is not None]
    if study.questions.statistics:
        differing.append("statistics")
    if any(method_of(contender) is None for contender in contenders.values()):
        return [*differing, "methods"], []
    ours = digests(design, contenders, seed, study.source.dtype)
    changed = [part for part in ours if stored.get(part) != ours[part]]

    foreign = []
    if not isinstance(design.errors, str | StudentT):
        foreign.append("sampling")
    if any(is_users(contender) or has_optimizer(contender) for contender in contenders.values()):
        foreign.append("methods")
    unseen = inspect.ismethod(getattr(design.errors, "func", design.errors))
    doubtful = [part for part in foreign if part in changed or unseen or done <= QUICK_TO_REPEAT]
    if "methods" not in changed and not any(map(is_users, contenders.values())):
        # Today's solvers need not repeat an optimizer's path, so its matching digest must do.
        doubtful = [part for part in doubtful if part != "methods"]
    return differing + [part for part in changed if part not in foreign], doubtful


def same_totals(stored: Totals, repeated: Totals, dtype: np.dtype, unconverged: bool) -> bool:
    """Whether the sums of errors and of their squares agree, but for rounding in ``dtype``."""
    _, first, second, _, fourth = repeated.error_powers
    noise = np.sqrt([second, fourth])
    gap = np.abs(stored.error_powers[1:3] - [first, second])
    eps = float(np.finfo(dtype).eps)
    share = max(eps**0.35, _UNCONVERGED_GAP * unconverged)
    return bool((gap <= share * noise + 100 * eps * np.abs([first, second])).all())


def has_optimizer(contender: Contender) -> bool:
    """Whether the method was given an optimizer."""
    return getattr(method_of(contender), "optimizer", None) is not None


def _describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Plain data that tells ``value`` from others. A field left at None does not enter it."""
    describe = functools.partial(_describe, within=(*within, id(value)))
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float):
        return int(value) if value % 1 == 0 else value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return [value.shape, hashlib.sha256(as_numbers(value).astype("<f8").tobytes()).hexdigest()]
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
