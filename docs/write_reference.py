"""Write reference.md from the docstrings: ``python docs/write_reference.py``."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pcs_jax as pcs

INTRODUCTION = """# Reference

Every public name, from its docstring. `help(pcs.fit)` and the like describe each argument. Shapes
are in brackets: `...` is any batch, and J the cells. Equations are Heiler and Mareckova's (2018).
"""
# A name's section follows from the package that defines it.
SECTIONS = {
    "Tables": ("_tables", "_encoder"),
    "Arrays": ("_cells", "_engine", "_inference", "_arrays"),
    "Methods": ("_methods",),
    "Monte Carlo": ("_montecarlo", "paper"),
    "Theory": ("_theory",),
    "Writing a method": ("_protocol",),
}
NEVER_CALLED = {"Fit", "Comparison", "Simulation", "Shrinkage", "Intervals", "Status", "Problem"}
NEVER_CALLED |= {"theory.TheoremCheck"}


def public_names() -> Iterator[tuple[str, Any]]:
    for name in dir(pcs):
        value = getattr(pcs, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{x}", getattr(value, x)) for x in value.__all__)
        elif callable(value):
            yield name, value


def arguments(function: Any) -> str:
    """Their names. An optional one ends in =, with its default if that is a plain value."""
    shown = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = parameter.default
        if name == "self" or name.startswith("_"):
            continue
        if parameter.kind == parameter.VAR_POSITIONAL:
            shown.append(f"*{name}")
        elif default is parameter.empty:
            shown.append(name)
        else:
            shown.append(
                f"{name}={default!r}" if isinstance(default, str | float | int) else f"{name}="
            )
    return f"({', '.join(shown)})".replace("'", '"')


def entry(name: str, value: Any) -> str:
    called = callable(value) and name not in NEVER_CALLED
    summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split()).replace("``", "`")
    return f"- `{name}{arguments(value) if called else ''}` {summary}"


def members(kind: type) -> Iterator[str]:
    """Its functions and properties. What a method inherits stands once, under ``Method``."""
    for name in vars(kind):
        value = getattr(kind, name, None)
        is_code = inspect.isroutine(value) or isinstance(value, property)
        inherited = kind is not pcs.Method and issubclass(kind, pcs.Method)
        # scikit-learn adds a set_..._request for each of the encoder's methods.
        if is_code and not name.startswith(("_", "set_")) and not inherited:
            yield f"  {entry(f'.{name}', value)}"


def page() -> str:
    section_of = {package: title for title, packages in SECTIONS.items() for package in packages}
    lines: dict[str, list[str]] = {title: [] for title in SECTIONS}
    for name, value in sorted(public_names(), key=lambda x: ("." in x[0], x[0].lower())):
        section = lines[section_of[value.__module__.split(".")[1]]]
        section += [entry(name, value), *(members(value) if inspect.isclass(value) else ())]
    return INTRODUCTION + "".join(f"\n## {x}\n\n" + "\n".join(lines[x]) + "\n" for x in lines)


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), "utf-8")
