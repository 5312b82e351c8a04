"""The wait for a first answer, and peak memory, each in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.timing import Row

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


def _run(*arguments: str) -> tuple[float, str]:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True)
    return time.perf_counter() - start, done.stdout


def _median(*arguments: str) -> float:
    return statistics.median(_run(*arguments)[0] for _ in range(5))


def first_answers() -> Iterator[Row]:
    yield Row("first", "pcs-jax --help", _median("-m", "pcs_jax", "--help"))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "rows.csv")
        y = np.random.default_rng(0).normal(size=800)
        file.write_text("y,group\n" + "".join(f"{x:.5f},g{i % 4}\n" for i, x in enumerate(y)))
        command = ("-m", "pcs_jax", "fit", str(file), "--y", "y", "--groups", "group")
        yield Row("first", "pcs-jax fit, 800 rows", _median(*command), target=3)
        yield Row("first", "the same with eb", _median(*command, "--method", "eb"))
    seconds = statistics.median(float(_run("-c", KERNEL)[1]) for _ in range(3))
    yield Row("first", "the kernel's first call", seconds, target=5)


def _with_peak(workload: str, case: str, code: str, target: float | None = None) -> Row:
    linux = os.path.exists("/proc/self/status")
    seconds, output = _run("-c", code + PEAK if linux else code)
    return Row(workload, case, seconds, None, int(output) / 1024 if linux else None, target=target)


def figure() -> Iterator[Row]:
    yield _with_peak("figure", "all of Figure 6.1", FIGURE, target=60)


def memory() -> Iterator[Row]:
    for label, replications in (("10⁷", 10**7), ("10⁸", 10**8)):
        yield _with_peak("memory", f"N at {label} replications", STUDY.format(replications))
