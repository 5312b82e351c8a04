"""Print a table of speed ratios. The commands gpu-plan and gpu-check have help of their own."""

import argparse
import ast
import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

SHORT_NAMES = {
    "arrays.shrink": "S",
    "arrays.weights": "W",
    "arrays.regression": "R",
    "arrays.panels": "P",
    "arrays.long_table": "L",
    "arrays.gradients": "G",
    "spellings.spellings": "spelling",
    "multilevel.growth": "levels",
    "studies.lognormal": "M",
    "studies.normal": "N",
    "studies.own": "U",
    "tables.fit": "T",
    "streaming.streaming": "stream",
    "cold.first_answers": "first",
}
COMMANDS = {"gpu-plan": "gpu.plan.main", "gpu-check": "gpu.check.main"}


def find_workloads() -> dict[str, str]:
    """Each workload's name and path. One is a public function here that returns ``Iterator[Row]``.

    The files are read and not imported, since most bring peers of their own.
    """
    found: dict[str, str] = {}
    for file in sorted(Path(__file__).parent.glob("[!_]*.py")):
        for node in ast.parse(file.read_text("utf-8")).body:
            public = isinstance(node, ast.FunctionDef) and not node.name.startswith("_")
            if public and node.returns and ast.unparse(node.returns) == "Iterator[Row]":
                path = f"{file.stem}.{node.name}"
                name = SHORT_NAMES.get(path, node.name)
                found[path if name in found else name] = path
    return found


def _load(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), name)


def main() -> None:
    os.environ["PCS_JAX_CACHE"] = "0"  # A first call is timed with its compilation.
    if sys.argv[1:2] and sys.argv[1] in COMMANDS:
        return _load(COMMANDS[sys.argv[1]])(sys.argv[2:])
    known = find_workloads()
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "workloads",
        nargs="*",
        help=f"any of {' '.join(known)}; by default all. For a part: methods:kernel,float32,20",
    )
    parser.add_argument("--write", action="store_true", help="put this run in docs/benchmarks.md")
    options = parser.parse_args()
    asked = [text.replace(":", ",").split(",") for text in options.workloads or known]
    if unknown := {name for name, *_ in asked} - set(known):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {' '.join(known)}")

    import jax

    from benchmarks import page

    jax.config.update("jax_enable_x64", True)
    print(page.machine(), "", page.HEADER, sep="\n")
    rows = []
    for name, *part in asked:
        for row in _load(known[name])(*part):
            print(page.line(row), flush=True)
            rows.append(row)
    if options.write:
        page.write(rows)


main()
