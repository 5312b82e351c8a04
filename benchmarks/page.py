"""The results as a Markdown table and a chart, written into the docs."""

import datetime
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.timing import Row

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
HEADER = (
    "| Workload | Case | Ours, ms | First call, s | Peak, MB | Peer | Peer, ms | Ratio "
    "| Target | |\n"
    "|---|---|--:|--:|--:|---|--:|--:|--:|---|"
)


def line(row: Row) -> str:
    def shown(value: float | None, form: str, scale: float = 1) -> str:
        return "" if value is None else format(value * scale, form)

    target = shown(row.target, ".3g")
    fields = (
        row.workload,
        row.case,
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
        f"Python {platform.python_version()}, {versions}."
    )


def write(rows: list[Row]) -> None:
    """Replace the page's results, and its chart."""
    start, end = "<!-- results -->", "<!-- end of results -->"
    before, rest = PAGE.read_text().split(start)
    table = "\n".join([machine(), "", HEADER, *map(line, rows)])
    PAGE.write_text(f"{before}{start}\n{table}\n{end}{rest.split(end)[1]}")
    _chart([row for row in rows if row.ratio and row.workload != "growth"])


def _chart(rows: list[Row]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 1 + 0.2 * len(rows)), layout="constrained")
    colours = {True: "#0072B2", False: "#D55E00", None: "#999999"}
    for place, row in enumerate(rows):
        axes.barh(place, (row.ratio or 1) - 1, left=1, color=colours[row.met])
        if row.target:
            axes.plot(row.target, place, "k|", markersize=9)
    labels = [f"{row.workload}: {row.case}; {row.peer}" for row in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", ylim=(len(rows), -1), xlabel="the peer's time over ours")
    axes.set_title("Ticks are targets: blue is met, orange missed, grey has none", fontsize=9)
    figure.savefig(PAGE.with_suffix(".png"), dpi=100)
