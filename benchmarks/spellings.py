"""Other spellings of S and P, and odd cells, each against the plain batch call."""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pcs_jax as pcs
from benchmarks.inputs import TOLERANCE, estimates, from_rows, random_cells, random_panels
from benchmarks.timing import Peer, Row, close, compare, timed

ODD_CELLS = {"empty": (np.nan, np.nan, 0), "exact": (0.1, 0, 100), "invalid": (0.1, -1, 100)}


def _against(plain: Any, case: str, spelled: Any, limit: float, check: Any = None) -> list[Row]:
    rival = Peer("the plain call", plain, 1 / limit, checked=check is not None)
    return compare("spelling", case, spelled, [rival], check)


def _of_cells(size: int, dtype: Any) -> Iterator[Row]:
    host = random_cells(2**24 // size, size, dtype)
    cells, shape, same = pcs.Cells(*host), f"J = {size}, {dtype.__name__}", close(TOLERANCE[dtype])
    against = partial(_against, partial(estimates, cells))
    yield from against(
        f"vmap of S, {shape}", partial(jax.jit(jax.vmap(estimates)), cells), 1.25, same
    )
    for column, values in zip(host, zip(*ODD_CELLS.values(), strict=True), strict=True):
        column[: len(values), 0] = values
    yield from against(f"odd cells, {shape}", partial(estimates, pcs.Cells(*host)), 1.25)
    yield from against(f"james_stein, {shape}", partial(estimates, cells, "james_stein"), 1.5)
    yield from against(f"risk_estimate, {shape}", partial(pcs.risk_estimate, cells), 1.5)
    yield from against(f"intervals, {shape}", partial(pcs.intervals, cells), 3)


def _of_rows(dtype: Any) -> Iterator[Row]:
    rows, run = list(map(jnp.asarray, random_panels(4, dtype))), partial(from_rows, cells=4)
    plain, mapped = (partial(jax.jit(f), *rows) for f in (run, jax.vmap(run)))
    case = f"vmap of P, J = 4, {dtype.__name__}"
    yield from _against(plain, case, mapped, 1.25, close(TOLERANCE[dtype]))


def _on_two_devices() -> Iterator[Row]:
    """The number of devices is fixed for a process, so each side gets a process of its own."""

    def times(devices: int) -> dict[str, float]:
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        text = subprocess.check_output([sys.executable, "-m", __name__], env=environment, text=True)
        return {case: float(x) for case, x in (line.split("\t") for line in text.splitlines())}

    plain = times(1)
    for case, seconds in times(2).items():
        baseline = plain[case.replace(", sharded", "")]
        yield Row(
            "spelling",
            f"two devices, {case}",
            seconds,
            peer="the plain call",
            peer_seconds=baseline,
            target=1 / 1.5,
        )


def spellings() -> Iterator[Row]:
    for dtype in TOLERANCE:
        for size in (3, 4, 6, 50):
            yield from _of_cells(size, dtype)
        yield from _of_rows(dtype)
    yield from _on_two_devices()


def _print_times() -> None:
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (jax.sharding.AxisType.Auto,))
    placements = {"": jax.devices()[0]}
    if jax.device_count() > 1:
        placements[", sharded"] = jax.NamedSharding(mesh, jax.P("batch"))
    for dtype in TOLERANCE:
        jobs = {
            "S": (lambda *data: estimates(pcs.Cells(*data)), random_cells(2**22, 4, dtype)),
            "P": (partial(from_rows, cells=4), random_panels(4, dtype)),
        }
        for name, (function, host) in jobs.items():
            for how, place in placements.items():
                run = partial(jax.jit(function), *jax.device_put(list(host), place))
                seconds = statistics.median([timed(run)[0] for _ in range(12)][1:])
                print(f"{name}{how}, {dtype.__name__}", seconds, sep="\t")


if __name__ == "__main__":
    _print_times()
