"""The wait for a first answer, and peak memory, each in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Row
from pcs_jax._methods.registry import named_methods

PCS_JAX = (sys.executable, "-m", "pcs_jax")
FLOOR = "import jax, polars"
IMPORTS = (sys.executable, "-c", FLOOR)
AGAIN = """
import sys, time, jax, polars, pcs_jax as pcs
earlier, table = map(polars.read_csv, sys.argv[1:3])
pcs.fit(earlier, "y", ["a", "b"], method=sys.argv[3]).tidy()
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
start = time.perf_counter()
pcs.fit(table, "y", ["a", "b"], method=sys.argv[3]).tidy()
print(time.perf_counter() - start, sum("backend_compile" in name for name in events))
"""
LME4 = """
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
rows <- read.csv(given[1])
fit <- function() fitted(lmer(y ~ (1 | a) + (1 | b) + (1 | a:b), rows))
invisible(fit())
if (length(given) > 1) cat(median(replicate(5, system.time(fit())[["elapsed"]])))
"""
KERNEL = """
import time, jax, pcs_jax as pcs
cells = pcs.Cells([0.0, 0.1, 0.3, 0.2], [1.0, 2.0, 1.0, 3.0], [100, 90, 110, 100])
start = time.perf_counter()
jax.block_until_ready(pcs.shrink(cells, "kernel"))
print(time.perf_counter() - start)
"""
FIGURE = """
import pcs_jax as pcs, pcs_jax.paper
study = pcs_jax.paper.figure_6_1()
pcs.simulate(study.design, study.methods, 5000, progress=False)
"""
STUDY = (
    "import pcs_jax as p; p.simulate(p.Design([0, 0, 0, 0.1], 1, 400), 'pcs', {}, progress=False)"
)
# A child's ru_maxrss starts from its parent's, so the child reads its own peak.
PEAK = "\nimport re; print(re.findall(r'VmHWM:\\s+(\\d+)', open('/proc/self/status').read())[0])"


def _run(*command: Any, cache: Any = 0) -> tuple[float, str]:
    """The seconds and output of a process whose only stored programs are those in ``cache``."""
    environment = os.environ | {"PCS_JAX_CACHE": str(cache)}
    for unusual in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(unusual, None)
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, env=environment
    )
    return time.perf_counter() - start, done.stdout


def _in_turns(*commands: Sequence[Any], cache: Any = 0) -> list[float]:
    samples = [[_run(*command, cache=cache)[0] for command in commands] for _ in range(3)]
    return list(map(statistics.median, zip(*samples, strict=True)))


def _write_table(path: Path, districts: int, rows: int) -> Path:
    rng = np.random.default_rng(rows)
    a, b = rng.integers(districts, size=rows), rng.integers(5, size=rows)
    effects = rng.normal(size=(districts, 1)) + rng.normal(size=5) + rng.normal(size=(districts, 5))
    y = 0.3 * effects[a, b] + rng.normal(size=rows)
    lines = (f"{x:.5f},{int(x > 0)},a{i},b{j}\n" for x, i, j in zip(y, a, b, strict=True))
    path.write_text("y,event,a,b\n" + "".join(lines))
    return path


def _command(name: str, table: Path, method: str | None = None) -> list[Any]:
    y, groups, options = "y", "a,b", []
    if method is not None:
        kind = named_methods()[method]
        y, groups = "event" if kind.outcome else y, "b" if kind.max_cells else groups
        options = ["--method", method]
    return [*PCS_JAX, name, table, "--y", y, "--groups", groups, *options]


def _lme4(folder: str, table: Path) -> tuple[list[Any], float] | None:
    """The command that fits the table in R, and the seconds of a fit once R is running."""
    script = Path(folder, "fit.R")
    script.write_text(LME4)
    try:
        return ["Rscript", script, table], float(_run("Rscript", script, table, "again")[1])
    except (FileNotFoundError, subprocess.CalledProcessError):
        print("lme4 is left out. Debian has it as r-cran-lme4.", file=sys.stderr)
        return None


def first_answers() -> Iterator[Row]:
    """A table of 900 rows in 45 cells, after one of 800 rows in 40, and with nothing cached."""
    yield Row("first", "pcs-jax --help", *_in_turns([*PCS_JAX, "--help"]))
    with tempfile.TemporaryDirectory() as folder:
        earlier = _write_table(Path(folder, "earlier.csv"), 8, 800)
        table = _write_table(Path(folder, "table.csv"), 9, 900)
        in_r, again_in_r = _lme4(folder, table) or (None, None)

        for method in ("pcs", "eb", "multilevel"):
            seconds, compiled = _run(sys.executable, "-c", AGAIN, earlier, table, method)[1].split()
            case = f"fit again, on a table of another shape, {method}: {compiled} compilations"
            peer = "lme4" if in_r else None
            yield Row("first", case, float(seconds), None, None, peer, again_in_r)

        cache = Path(folder, "programs")
        for name, method, most in (
            ("fit", "pcs", 2),
            ("fit", "multilevel", 2),
            ("compare", None, 4),
        ):
            first = _run(*_command(name, earlier, method), cache=cache)[0]
            commands = [_command(name, table, method), IMPORTS, *filter(None, [in_r])]
            ours, imports, *others = _in_turns(*commands, cache=cache)
            case = f"pcs-jax {name}{f' with {method}' if method else ''}, after a similar table"
            yield Row("first", case, ours, first, None, FLOOR, imports, 1 / most)
            if in_r and name == "fit":
                yield Row("first", case, ours, first, None, "lme4, with R's start", *others)
        ours, imports = _in_turns(_command("compare", table), IMPORTS)
        # Half of the 19 that it took before programs were shared.
        yield Row(
            "first",
            "pcs-jax compare, with nothing cached",
            ours,
            None,
            None,
            FLOOR,
            imports,
            1 / 9.5,
        )
    seconds = statistics.median(float(_run(sys.executable, "-c", KERNEL)[1]) for _ in range(3))
    yield Row("first", "the kernel's first call", seconds, target=5)


def first_by_method(*methods: str) -> Iterator[Row]:
    """``pcs-jax fit`` with every method, after a similar table."""
    with tempfile.TemporaryDirectory() as folder:
        earlier = _write_table(Path(folder, "earlier.csv"), 8, 800)
        table = _write_table(Path(folder, "table.csv"), 9, 900)
        for method in methods or named_methods():
            first = _run(*_command("fit", earlier, method), cache=folder)[0]
            ours, imports = _in_turns(_command("fit", table, method), IMPORTS, cache=folder)
            case = f"pcs-jax fit with {method}, after a similar table"
            yield Row("first_by_method", case, ours, first, None, FLOOR, imports, 1 / 2)


def _with_peak(workload: str, case: str, code: str, target: float | None = None) -> Row:
    linux = os.path.exists("/proc/self/status")
    seconds, output = _run(sys.executable, "-c", code + PEAK if linux else code)
    return Row(workload, case, seconds, None, int(output) / 1024 if linux else None, target=target)


def figure() -> Iterator[Row]:
    yield _with_peak("figure", "all of Figure 6.1", FIGURE, target=60)


def memory() -> Iterator[Row]:
    for label, replications in (("10⁷", 10**7), ("10⁸", 10**8)):
        yield _with_peak("memory", f"N at {label} replications", STUDY.format(replications))
