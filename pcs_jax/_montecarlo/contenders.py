"""The methods that a study compares, by name."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx

from pcs_jax._methods.ols import OLS
from pcs_jax._methods.registry import named_methods, resolve
from pcs_jax._pickles.stored import Stored
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._text.choices import one_of

_PREFIX = "oracle_"


class Oracle(Stored, eqx.Module):
    """For ``simulate``: ``method`` with its weights taken from the true values (eq. 3.5).

    ``"oracle_pcs"`` is short for ``Oracle("pcs")``, and so on.
    """

    method: Method

    def __init__(self, method: str | Method = "pcs") -> None:
        self.method = resolve(method)


Contender = Method | Oracle | Callable[[Any], Any]


def name_contenders(methods: Any) -> dict[str, Contender]:
    """The methods by their names in the result, with OLS first."""
    if isinstance(methods, str | Method | Oracle) or callable(methods):
        methods = [methods]
    if isinstance(methods, Mapping):
        pairs = [(str(name), _resolve(method)) for name, method in methods.items()]
    else:
        pairs = [(_name(method), method) for method in map(_resolve, methods)]
    named = dict(pairs)
    if len(named) < len(pairs):
        raise ValueError(
            f"methods share a name in {[name for name, _ in pairs]}; name them with a dict, "
            "such as {'weak': PCS(0.5), 'strong': PCS(2.0)}"
        )
    if type(named.get("ols", OLS())) is not OLS:
        raise ValueError("the name 'ols' is kept for OLS, which every method is measured against")
    return {"ols": OLS(), **named}


def method_of(contender: Any) -> Method | None:
    """The method itself, the one that an oracle wraps, or None for a plain function."""
    method = contender.method if isinstance(contender, Oracle) else contender
    return method if isinstance(method, Method) else None


def _resolve(method: Any) -> Contender:
    if isinstance(method, str):
        one_of("method", method, [prefix + n for prefix in ("", _PREFIX) for n in named_methods()])
        if method.startswith(_PREFIX):
            return Oracle(method.removeprefix(_PREFIX))
    if isinstance(method, Oracle) or (callable(method) and not isinstance(method, type)):
        return method
    return resolve(method)


def _name(contender: Contender) -> str:
    if (method := method_of(contender)) is not None:
        return _PREFIX * isinstance(contender, Oracle) + method_name(method)
    function = getattr(contender, "func", contender)  # of a functools.partial
    return getattr(function, "__name__", type(function).__name__)
