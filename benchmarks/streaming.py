"""The command on files that it must not hold in memory, each run in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.cold import PEAK
from benchmarks.timing import Row

CELLS = 1000
ROWS_AT_ONCE = 10**6
COMMAND = """
import sys
from pcs_jax.__main__ import main
sys.argv[1:] = ["fit", sys.argv[1], *"--y y --groups store --method {} -o".split(), sys.argv[2]]
try:
    main()
except SystemExit as stop:
    assert not stop.code, stop.code
"""
GROUP_BY = """
import sys, polars as pl
y = pl.col("y")
stores = pl.scan_parquet(sys.argv[1]).group_by("store")
cells = stores.agg(count=y.count(), mean=y.mean(), var=y.var())
cells.collect(engine="streaming").write_csv(sys.argv[2])
"""


def _sales(seed: int, length: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    store = rng.integers(CELLS, size=length)
    return pl.DataFrame(
        {
            "order": seed * length + np.arange(length),
            "store": pl.Series([f"store {i}" for i in range(CELLS)]).gather(store),
            "y": (50 + np.sin(store) + 10 * rng.normal(size=length)).round(2),
            "weight": rng.random(length).round(4),
        }
    )


def write_csv(path: Path, size: int) -> None:
    with path.open("wb") as file:
        file.write(b"Sales by store\n\n")
        seed = 0
        while file.tell() < size:
            file.write(_sales(seed, ROWS_AT_ONCE).write_csv(include_header=seed == 0).encode())
            seed += 1


def write_parquet(path: Path, length: int) -> None:
    seeds = range(max(length // ROWS_AT_ONCE, 1))
    schema = _sales(0, 1).schema
    parts = [
        pl.defer(lambda seed=seed: _sales(seed, ROWS_AT_ONCE), schema=schema) for seed in seeds
    ]
    pl.concat(parts).sink_parquet(path, compression="snappy")


def run(code: str, path: Path) -> tuple[float, float | None, pl.DataFrame]:
    """The seconds from start to exit, the peak memory in MB where Linux tells it, and the cells."""
    linux, cells = os.path.exists("/proc/self/status"), path.with_name("cells.csv")
    command = [sys.executable, "-c", code + PEAK if linux else code, path, cells]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    assert done.returncode == 0, done.stderr
    return seconds, int(done.stdout) / 1024 if linux else None, pl.read_csv(cells).sort("store")


def middle_run(code: str, path: Path) -> tuple[float, float | None, pl.DataFrame]:
    return sorted((run(code, path) for _ in range(3)), key=lambda found: found[0])[1]


def streaming(scale: float = 1) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sales")
        write_csv(path, int(1e9 * scale))
        seconds, peak, _ = run(COMMAND.format("eb"), path)
        size = path.stat().st_size / 2**20
        yield Row("streaming", f"eb on {size:,.0f} MB of CSV", seconds, peak_mb=peak)

        for label, length, target in (("10⁷", 10**7, None), ("10⁸", 10**8, 1 / 2.5)):
            write_parquet(path, int(length * scale))
            peer_seconds, _, expected = middle_run(GROUP_BY, path)
            for method in ("pcs", "eb"):
                seconds, peak, cells = middle_run(COMMAND.format(method), path)
                np.testing.assert_array_equal(cells["count"], expected["count"])
                np.testing.assert_allclose(cells["mean"], expected["mean"], rtol=1e-10)
                case, peer = f"{method} on {label} rows of Parquet", "Polars' group-by"
                yield Row("streaming", case, seconds, None, peak, peer, peer_seconds, target)
