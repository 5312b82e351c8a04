"""Check each array function and a study on this device against the CPU's float64; time them."""

import argparse
import statistics
import sys
from functools import partial
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

import pcs_jax as pcs
from benchmarks.gpu.functions import EVERY_FUNCTION, Case
from benchmarks.timing import timed

HEADER = (
    "| float32 | Largest error | Agrees | First call, s | Warm, ms | One pass, ms | Passes |\n"
    "|---|--:|---|--:|--:|--:|--:|"
)
_CHECKED_PROBLEMS = 1000
_TOLERANCE = 2e-3


def _time(run: Any) -> tuple[float, float, Any]:
    first, result = timed(run)
    return first, statistics.median(timed(run)[0] for _ in range(5)), result


def _error(case: Case, inputs: list[np.ndarray], result: Any) -> float:
    """Relative to the largest value. A near tie can tip a solver, so 1 in 200 may differ."""
    some = min(len(inputs[0]), _CHECKED_PROBLEMS)
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        parts = [x[:some] if x.ndim > 1 else x for x in inputs]
        wide = [x.astype(float) if x.dtype.kind == "f" else x for x in parts]
        exact = np.asarray(jax.tree.leaves(jax.jit(case.function)(*wide))[0]).reshape(some, -1)
    found = np.asarray(jax.tree.leaves(result)[0])[:some].reshape(some, -1)
    return float(np.quantile(np.abs(found - exact).max(1), 0.995) / np.abs(exact).max())


def _function(name: str, case: Case, scale: float) -> bool:
    if case.problems == 1:
        case = case._replace(rows=max(int(case.rows * scale), 20 * case.cells))
    inputs = case.inputs(max(int(case.problems * scale), 1))
    placed = jax.device_put(inputs)
    first, warm, result = _time(partial(jax.jit(case.function), *placed))
    one_pass = _time(partial(jax.jit(lambda *arrays: sum(arrays)), *placed))[1]
    error = _error(case, inputs, result)
    agrees = error < _TOLERANCE
    times = f"{first:.1f} | {1000 * warm:.2f} | {1000 * one_pass:.2f} | {warm / one_pass:.1f}"
    print(f"| {name} | {error:.1e} | {'yes' if agrees else '**no**'} | {times} |", flush=True)
    return agrees


def _study(scale: float) -> bool:
    """Float32 and float64 have different draws, so they agree within Monte Carlo error."""
    replications = max(int(2**24 * scale), 10_000)

    def run(dtype: Any, replications: int) -> Any:
        design = pcs.Design(np.array([0, 0, 0, 0.1], dtype), 1.0, 400)
        return pcs.simulate(design, ["pcs"], replications, progress=False)

    first, warm, found = _time(partial(run, np.float32, replications))
    generator, truth, size = np.random.default_rng(0), np.array([0, 0, 0, 0.1]), 400_000
    count = generator.multinomial(400, [0.25] * 4, size)
    mean = truth + generator.standard_normal(count.shape) / np.sqrt(count)
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        cells = pcs.Cells(mean, generator.chisquare(count - 1) / (count - 1), count)
        loss = 100 * ((np.asarray(pcs.shrink(cells).estimate) - truth) ** 2).sum(1)
    gap = abs(float(found.risk["pcs"]) - loss.mean())
    agrees = bool(gap < 4.5 * np.hypot(found.risk_se["pcs"], loss.std() / size**0.5))
    name, verdict = f"a study of {replications:,}", "yes" if agrees else "**no**"
    print(f"| {name} | {gap / loss.mean():.1e} | {verdict} | {first:.1f} | {1000 * warm:.2f} | | |")
    return agrees


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks gpu-check", description=__doc__)
    parser.add_argument("--scale", type=float, help="of the inputs; 1 on a GPU, 0.01 on a CPU")
    scale = parser.parse_args(arguments).scale or (0.01 if jax.default_backend() == "cpu" else 1)
    versions = ", ".join(f"{name} {version(name)}" for name in ("pcs_jax", "jax", "jaxlib"))
    print(f"{jax.device_count()} × {jax.devices()[0].device_kind}, {versions}, scale {scale}\n")
    print(HEADER)
    verdicts = [_function(name, case, scale) for name, case in EVERY_FUNCTION.items()]
    if not all([*verdicts, _study(scale)]):
        sys.exit("Some results differ from the CPU's. Please send us this table.")
