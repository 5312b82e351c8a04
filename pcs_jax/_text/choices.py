"""Choosing among names, with an error that lists the near matches."""

import difflib
from collections.abc import Iterable
from typing import Any


def one_of(what: str, value: Any, choices: Iterable[Any]) -> Any:
    """``value``, which must be among ``choices``; the error lists the near matches."""
    choices = list(choices)
    if isinstance(value, str | int) and value in choices:
        return value
    folded = {str(choice).casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(value).casefold(), folded, cutoff=0.5)
    hint = f" Did you mean {' or '.join(repr(folded[key]) for key in near)}?" if near else ""
    listed = ", ".join(map(repr, choices[:30])) + (", ..." if len(choices) > 30 else "")
    raise ValueError(f"unknown {what} {value!r}.{hint} Choose from {listed}.")
