"""The results as Markdown tables, written into the docs."""

import datetime
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.timing import Row
from pcs_jax._kernels.library import describe_route

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
HEADER = (
    "| Workload | Case | Ours, ms | First call, s | Peak, MB | Peer | Peer, ms | Ratio "
    "| Target | |\n"
    "|---|---|--:|--:|--:|---|--:|--:|--:|---|"
)
HEADLINE = {
    ("S", "J = 4, float32"): "Shrink 4 million problems of 4 cells",
    ("P", "J = 4, float32"): "Summarise and shrink 50,000 panels of 400 rows",
    ("G", "through S, J = 4, float32"): "Differentiate through 2 million problems",
    ("methods", "eb, J = 20, float64"): "Empirical Bayes for 52,000 problems of 20 cells",
    ("multilevel", "warm"): "Fit four random effects to 327,346 flights",
    ("M", "float32"): "Simulate 65,536 log-normal samples of 400",
}


def line(row: Row) -> str:
    def shown(value: float | None, form: str, scale: float = 1) -> str:
        return "" if value is None else format(value * scale, form)

    target = shown(row.target, ".3g")
    fields = (
        row.workload,
        row.case + (f" ({1e6 * row.seconds / row.items:.3g} µs each)" if row.items else ""),
        shown(row.seconds, ",.1f" if row.seconds < 0.01 else ",.0f", 1000),
        shown(row.first_seconds, ".1f"),
        shown(row.peak_mb, ",.0f"),
        row.peer or "",
        shown(row.peer_seconds, ",.1f" if (row.peer_seconds or 0) < 0.01 else ",.0f", 1000),
        shown(row.ratio, ".3g"),
        target and (f"≥ {target}" if row.peer else f"≤ {target} s"),
        {True: "met", False: "**missed**", None: ""}[row.met],
    )
    return f"| {' | '.join(fields)} |"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "numba", "polars"))
    return (
        f"Measured on {datetime.date.today()}: {os.cpu_count()} cores of "
        f"{names[0] if names else platform.machine()}, JAX on {jax.devices()[0].device_kind}, "
        f"Python {platform.python_version()}, {versions}; {describe_route()}."
    )


def headline(rows: list[Row]) -> str:
    """A few jobs in words, for someone who is choosing a library."""
    lines = ["| Job | Time | Against |", "|---|--:|---|"]
    for (workload, case), job in HEADLINE.items():
        found = [row for row in rows if row.workload == workload and case in row.case]
        if not found:
            continue
        ratios = [f"{float(f'{x.ratio:.2g}'):,g}× {x.peer}" for x in found if x.ratio]
        lines.append(f"| {job} | {1000 * found[0].seconds:,.0f} ms | {', '.join(ratios)} |")
    return "\n".join(lines)


def write(rows: list[Row]) -> None:
    """Replace the page's results, and its headline figures there and in the README."""
    _replace(PAGE, "results", "\n".join([machine(), "", HEADER, *map(line, rows)]))
    for page in (PAGE, PAGE.parents[1] / "README.md"):
        _replace(page, "headline", headline(rows))


def _replace(page: Path, name: str, text: str) -> None:
    start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, rest = page.read_text("utf-8").split(start)
    page.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", "utf-8")
