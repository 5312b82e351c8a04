"""Compile for an H100 that is not there, and count what the programs would do. Nothing is timed."""

import argparse
import json
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.gpu import h100, hlo

LIMITS = Path(__file__).with_name("limits.json")
PAGE = Path(__file__).parents[2] / "docs" / "gpu.md"
HEADER = (
    "| float32 | Kernels | Traffic | Scratch | Open loops | Library calls | Target | |\n"
    "|---|--:|--:|--:|--:|---|---|---|"
)
# What the docs show, and in what words.
ON_THE_PAGE = {
    "S, J = 4": "PCS estimates, J = 4",
    "S, J = 50": "PCS estimates, J = 50",
    "G through S, J = 4": "their gradient, J = 4",
    "W, J = 4": "PCS weights, J = 4",
    "R, p = 3": "PCS toward a regression on 3 columns",
    "P, J = 4": "from panels of 400 rows to PCS",
    "L, J = 3000": "from 1.5·10⁷ rows in 3,000 cells to PCS",
    "N, 1,048,576 at a time": "a study with normal errors",
} | {name: f"`{name}`" for name in ("eb", "ridge", "kernel", "beta_binomial", "multilevel")}
# A recorded limit leaves this much room for another release of the compiler.
_ROOM = 1.15
_STUDY_MEMORY = 20 * 10**9


class Plan(NamedTuple):
    name: str
    counts: hlo.Counts
    target: str = ""
    met: bool | None = None
    # A study has next to no inputs, so its bytes count by the replication.
    replications: int | None = None

    @property
    def figures(self) -> dict[str, float]:
        counts = self.counts
        unit = self.replications or counts.inputs + counts.outputs
        return {"traffic": counts.moved / unit, "scratch": counts.scratch / unit}

    def shown(self) -> list[str]:
        unit = " B" if self.replications else ""
        return [
            str(self.counts.kernels),
            *(f"{x:,.0f}{unit}" if x >= 100 else f"{x:.2f}{unit}" for x in self.figures.values()),
            str(self.counts.open_loops),
        ]

    def line(self) -> str:
        calls = ", ".join(sorted(self.counts.library_calls))
        verdict = {True: "met", False: "**missed**", None: ""}[self.met]
        return f"| {' | '.join([self.name, *self.shown(), calls, self.target, verdict])} |"


def _count(case: Any, device: Any, problems: int | None = None) -> hlo.Counts:
    import jax

    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = case.shapes(problems or case.problems)
    arguments = [jax.ShapeDtypeStruct(*x, sharding=sharding) for x in shapes]
    return hlo.count(jax.jit(case.function, keep_unused=True).lower(*arguments).compile())


def workloads(device: Any) -> Iterator[Plan]:
    from benchmarks.gpu.functions import panels, shrink, weights

    def plain(size: int) -> Any:
        return shrink("pcs", size, 2**24 // size)

    cases = [
        *((f"S, J = {j}", plain(j), 2.7 if j < 16 else 2.1) for j in (3, 4, 6, 16, 50, 256)),
        *((f"W, J = {j}", weights(j), 2.5) for j in (3, 4, 6, 50)),
        *((f"G through S, J = {j}", plain(j).with_gradient(), 5) for j in (3, 4, 6, 50)),
        *((f"P, J = {j}", panels(j, 50_000, 400), 3.5) for j in (3, 4, 6)),
        *((f"P, J = {j}, shared", panels(j, 10_000, 2000, True), 5) for j in (40, 50)),
        *((f"L, J = {j}", panels(j, 1, 2 * 10**7), 6) for j in (50, 1000)),
        ("L, J = 3000", panels(3000, 1, 15 * 10**6), 6),
    ]
    for name, case, most in cases:
        counts = _count(case, device)
        yield Plan(name, counts, f"≤ {most}", counts.traffic <= most)
    for width in (3, 8):
        counts = _count(shrink("pcs", 20, 10**5, width), device)
        yield Plan(f"R, p = {width}", counts, "no library call", not counts.library_calls)
    yield from _studies(device)


def _studies(device: Any) -> Iterator[Plan]:
    import numpy as np

    import pcs_jax as pcs
    from benchmarks.own_estimator import STATISTICS, pretest
    from pcs_jax._montecarlo.running.step import make_step
    from pcs_jax._montecarlo.simulate import make_study

    for name, errors, method, statistics in (
        ("M", "lognormal", "pcs", None),
        ("N", "normal", "pcs", None),
        ("N with your estimator and two statistics", "normal", pretest, STATISTICS),
    ):
        design = pcs.Design(np.float32([0, 0, 0, 0.1]), 1.0, 400, errors=errors)
        study = make_study(design, [method], statistics=statistics)
        step = make_step(study, [device], 10**7, memory=_STUDY_MEMORY)
        block, counts = step.layout.block, hlo.count(step.compiled)
        met = block >= 2**18 and not counts.open_loops
        yield Plan(f"{name}, {block:,} at a time", counts, "≥ 2¹⁸ at a time", met, block)


def functions(device: Any) -> Iterator[Plan]:
    from benchmarks.gpu.functions import EVERY_FUNCTION

    for name, case in EVERY_FUNCTION.items():
        yield Plan(name, _count(case, device))
        yield Plan(f"{name}: gradient", _count(case.with_gradient(), device))


def _growth(device: Any) -> Iterator[str]:
    """Scratch may grow no faster than the inputs, in the cells or in the problems."""
    from benchmarks.gpu.functions import panels, shrink

    pairs = {
        "a target's cells": [shrink("pcs", j, 10**4, 3) for j in (100, 1000)],
        "cells": [shrink("pcs", j, 100) for j in (10**4, 10**5)],
        "rows": [panels(1000, 1, n) for n in (10**6, 10**7)],
        "Mallows' problems": [shrink("mallows", 9, n) for n in (10**4, 10**5)],
    }
    for name, cases in pairs.items():
        small, large = (_count(case, device) for case in cases)
        if large.scratch / large.inputs > _ROOM * small.scratch / small.inputs + 0.01:
            yield f"scratch grows faster than the inputs with {name}"


def _breaches(plans: list[Plan]) -> Iterator[str]:
    limits = json.loads(LIMITS.read_text("utf-8"))
    for plan in plans:
        if plan.replications and plan.counts.open_loops:
            yield f"{plan.name}: the step asks the host whether to go on"
        for figure, value in plan.figures.items():
            if value > (limit := limits.get(plan.name, {}).get(figure, -1)):
                yield f"{plan.name}: {figure} is {value:.2f}, and its limit is {limit}"


def _record(plans: list[Plan]) -> None:
    def limits(plan: Plan) -> dict[str, float]:
        return {key: math.ceil(100 * _ROOM * x + 5) / 100 for key, x in plan.figures.items()}

    lines = (f"{json.dumps(plan.name)}: {json.dumps(limits(plan))}" for plan in plans)
    LIMITS.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    by_name = {plan.name: plan for plan in plans}
    rows = (f"| {job} | {' | '.join(by_name[name].shown())} |" for name, job in ON_THE_PAGE.items())
    header = "| In float32 | Kernels | Traffic | Scratch | Open loops |\n|---|--:|--:|--:|--:|"
    table = "\n".join([header, *rows])
    page = re.sub(
        r"(?s)(<!-- counts -->\n).*(<!-- end of counts -->)",
        lambda found: f"{found[1]}{table}\n{found[2]}",
        PAGE.read_text("utf-8"),
    )
    PAGE.write_text(page, "utf-8")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks gpu-plan", description=__doc__)
    parser.add_argument("--install", action="store_true", help="fetch the GPU compiler if need be")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--check", action="store_true", help="all functions; fail past limits.json")
    mode.add_argument("--write", action="store_true", help="all functions; record limits and docs")
    options = parser.parse_args(arguments)
    if options.install and not h100.PLUGIN.is_dir():
        h100.install()
    device = h100.absent_device()

    print(HEADER)
    plans = []
    for group in (workloads, functions) if options.check or options.write else (workloads,):
        for plan in group(device):
            print(plan.line(), flush=True)
            plans.append(plan)
    if options.write:
        _record(plans)
    if options.check and (faults := [*_breaches(plans), *_growth(device)]):
        sys.exit("\n".join(faults))
