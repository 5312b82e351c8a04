"""What each extra is for, tried where nothing else is installed: ``uses.py CLONE USE...``."""

import json
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np

import pcs_jax as pcs

CLONE = Path(sys.argv[1])


def output(*command: str, **options: object) -> str:
    return subprocess.check_output(command, text=True, **options)


def core() -> None:
    text = output("python", "-m", "pcs_jax.demo")
    assert "22.25" in text and "1,000,000 resampled panels" in text, text
    study = pcs.simulate(pcs.Design([0, 0, 0, 0], 1, 400), "pcs", 2000)
    assert 0.68 < study.relative_risk["pcs"] < 0.76


def _route() -> str:
    from pcs_jax._kernels.library import describe_route

    return describe_route()


def kernels() -> None:
    assert _route().startswith("route: CPU kernels"), _route()


def no_kernels() -> None:
    assert "were not built" in _route(), _route()


def cli() -> None:
    rows = (f"{s},{t},{i + 3 * (s == 'a') * t}\n" for s in "ab" for t in (0, 1) for i in range(9))
    Path("rows.csv").write_text("state,t,y\n" + "".join(rows))
    options = "--y y --groups state,t --did state=a,t=1 --format json"
    (effect,) = json.loads(output("pcs-jax", "fit", "rows.csv", *options.split()))
    assert abs(effect["raw"] - 3) < 1e-9, effect
    assert "route: " in output("pcs-jax", "--version")


def plot() -> None:
    os.environ["MPLBACKEND"] = "agg"
    design = pcs.Design(np.outer([0, 0.1], [0, 0, 0, 1]), 1, 400)
    pcs.simulate(design, "pcs", 200).plot().savefig("risk.png")
    assert Path("risk.png").stat().st_size > 5000


def sklearn() -> None:
    labels = np.arange(200)[:, None] % 10
    encoded = pcs.ShrinkageEncoder().fit_transform(labels, labels[:, 0] + np.sin(np.arange(200)))
    assert np.abs(encoded - labels).max() < 1


def bench() -> None:
    """From a folder that holds the benchmarks and not the package's source."""
    Path("benchmarks").symlink_to(CLONE / "benchmarks")
    modules = (f"benchmarks.{file.stem}" for file in (CLONE / "benchmarks").glob("[!_]*.py"))
    output("python", "-c", f"import {', '.join(modules)}")
    assert "| NumPy |" in output("python", "-m", "benchmarks", "R")


def cuda() -> None:
    """Its gigabytes could not run without a GPU, so check only that JAX offers what it names."""
    (wanted,) = (line for line in metadata.requires("pcs_jax") if "cuda" in line)
    extra = wanted.partition("[")[2].partition("]")[0]
    assert extra in metadata.metadata("jax").get_all("Provides-Extra"), wanted


assert CLONE not in Path(pcs.__file__).parents
for use in sys.argv[2:]:
    globals()[use]()
    print("works:", use, flush=True)
