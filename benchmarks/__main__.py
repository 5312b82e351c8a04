"""Print a table of speed ratios. The commands gpu-plan and gpu-check have help of their own."""

import argparse
import importlib
import sys
from collections.abc import Callable
from typing import Any

# Imported only when asked for, since most bring peers of their own.
WORKLOADS = {
    "S": "arrays.shrink",
    "W": "arrays.weights",
    "R": "arrays.regression",
    "P": "arrays.panels",
    "L": "arrays.long_table",
    "G": "arrays.gradients",
    "spelling": "spellings.spellings",
    "K": "solved.kernel",
    "E": "solved.empirical_bayes",
    "rates": "rates.rates",
    "flights": "multilevel.flights",
    "levels": "multilevel.growth",
    "M": "studies.lognormal",
    "N": "studies.normal",
    "U": "studies.own",
    "T": "tables.fit",
    "stream": "streaming.streaming",
    "growth": "arrays.growth",
    "figure": "cold.figure",
    "memory": "cold.memory",
    "first": "cold.first_answers",
}
COMMANDS = {"gpu-plan": "gpu.plan.main", "gpu-check": "gpu.check.main"}


def _load(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), name)


def main() -> None:
    if sys.argv[1:2] and sys.argv[1] in COMMANDS:
        return _load(COMMANDS[sys.argv[1]])(sys.argv[2:])
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", help=f"any of {' '.join(WORKLOADS)}; by default all"
    )
    parser.add_argument("--write", action="store_true", help="put this run in docs/benchmarks.md")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {' '.join(WORKLOADS)}")

    import jax

    from benchmarks import page

    jax.config.update("jax_enable_x64", True)
    print(page.machine(), "", page.HEADER, sep="\n")
    rows = []
    for name in options.workloads or WORKLOADS:
        for row in _load(WORKLOADS[name])():
            print(page.line(row), flush=True)
            rows.append(row)
    if options.write:
        page.write(rows)


main()
