"""Choosing among names, with an error that lists the near matches."""

import difflib
from collections.abc import Iterable
from typing import Any

from pcs_jax._text.display import quoted

# Comparing names takes time, which grows with the square of their length.
_COMPARED_NAMES, _COMPARED_CHARACTERS = 20_000, 100


def one_of(what: str, value: Any, choices: Iterable[Any]) -> Any:
    """``value``, which must be among ``choices``; the error lists the near matches."""
    choices = list(choices)
    if isinstance(value, str | int) and value in choices:
        return value
    folded = {_folded(choice): choice for choice in choices[:_COMPARED_NAMES]}
    near = difflib.get_close_matches(_folded(value), folded, cutoff=0.5)
    hint = f" Did you mean {' or '.join(quoted(folded[key]) for key in near)}?" if near else ""
    listed = ", ".join(map(quoted, choices[:30])) + (", ..." if len(choices) > 30 else "")
    raise ValueError(f"unknown {what} {quoted(value)}.{hint} Choose from {listed}.")


def _folded(name: Any) -> str:
    return str(name)[:_COMPARED_CHARACTERS].casefold()
