"""The results as Markdown: every row for the terminal, and one for each job in the docs."""

import datetime
import os
import platform
import re
from collections import defaultdict
from dataclasses import replace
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
# What the page calls a workload's rows. The cases of any other say it themselves.
JOBS = {
    "S": "PCS estimates",
    "W": "PCS weights",
    "R": "PCS toward a regression",
    "P": "From panels' rows to PCS",
    "L": "From 2·10⁷ rows to PCS",
    "G": "Gradient",
    "M": "Study of PCS, log-normal errors",
    "N": "Study, normal errors",
    "U": "Study of your own design",
    "T": "`fit` and `tidy`",
    "multilevel": "multilevel",
    "county_panel": "multilevel with `ordered`",
}
# These guard against slow corners, and would not help a reader to choose.
NOT_ON_THE_PAGE = {
    "spelling",
    "growth",
    "ordered_growth",
    "shared_levels",
    "first_by_method",
    "memory",
}
# Rows that time a new process from start to end, and so have no warm time.
_COLD = re.compile(r"^(figure|streaming) |first call|nothing cached|--help")
HEADLINE = {
    ("S", "J = 4, float32"): "Shrink 4 million problems of 4 cells",
    ("P", "J = 4, float32"): "Summarise and shrink 50,000 panels of 400 rows",
    ("G", "through PCS, J = 4, float32"): "Differentiate through 2 million problems",
    ("methods", "eb, J = 20, float64"): "Empirical Bayes for 52,000 problems of 20 cells",
    ("methods", "kernel, J = 4, float64"): "Tune the smoothing kernel for 16,000 problems",
    ("multilevel", "flights, 327,346 rows, warm"): "Fit four random effects to 327,346 flights",
    ("M", "float32"): "Simulate 65,536 log-normal samples of 400",
    ("T", "10⁷ rows, text labels"): "Fit a table of 10⁷ rows with text labels",
}
_SHAPE = re.compile(r"J = \S+|float\d\d")


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else format(1000 * seconds, ",.1f" if seconds < 0.01 else ",.0f")


def _two_digits(ratio: float | None) -> str:
    return "" if ratio is None else f"{float(f'{ratio:.2g}'):,g}"


def _table_row(*fields: str) -> str:
    return f"| {' | '.join(fields)} |"


def line(row: Row) -> str:
    """A row in full, with its target."""
    target = _shown(row.target, ".3g")
    return _table_row(
        row.workload,
        row.case + (f" ({1e6 * row.seconds / row.items:.3g} µs each)" if row.items else ""),
        _milliseconds(row.seconds),
        _shown(row.first_seconds, ".1f"),
        _shown(row.peak_mb, ",.0f"),
        row.peer or "",
        _milliseconds(row.peer_seconds),
        _shown(row.ratio, ".3g"),
        target and (f"≥ {target}" if row.peer else f"≤ {target} s"),
        {True: "met", False: "**missed**", None: ""}[row.met],
    )


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "numba", "polars"))
    return (
        f"Measured on {datetime.date.today()}: {os.cpu_count()} cores of "
        f"{names[0] if names else platform.machine()}, JAX on {jax.devices()[0].device_kind}, "
        f"Python {platform.python_version()}, {versions}; {describe_route()}."
    )


def _strongest(rows: list[Row]) -> dict[tuple[str, str], Row]:
    """Each case beside its fastest peer. Importing JAX is a yardstick, so any rival goes first."""

    def strength(row: Row) -> tuple[bool, float]:
        return (row.peer or "").startswith("import"), row.ratio or float("inf")

    by_case = defaultdict(list)
    for row in rows:
        by_case[row.workload, row.case].append(row)
    best = {case: min(found, key=strength) for case, found in by_case.items()}
    # A job whose first call has a row of its own takes it in.
    for workload, case in list(best):
        cold = (workload, case.removesuffix("warm") + "first call")
        if case.endswith("warm") and cold in best:
            best[workload, case] = replace(
                best[workload, case], first_seconds=best.pop(cold).seconds
            )
    return best


def _job_and_shape(row: Row) -> tuple[str, str]:
    parts = row.case.removesuffix(", warm").split(", ")
    job = [JOBS.get(row.workload), *(x for x in parts if not _SHAPE.fullmatch(x))]
    shape = [row.items and f"{row.items:,} problems", *filter(_SHAPE.fullmatch, parts)]
    return ", ".join(filter(None, job)), ", ".join(filter(None, shape))


def results(rows: list[Row]) -> str:
    """One row for each job: the shape with the median ratio, and the range over all shapes."""
    jobs = defaultdict(list)
    for row in _strongest([x for x in rows if x.workload not in NOT_ON_THE_PAGE]).values():
        jobs[_job_and_shape(row)[0]].append(row)
    lines = [
        "| Job | Shape | First call, s | Warm, ms | Strongest peer | Peer, ms | Ratio "
        "| At all shapes |",
        "|---|---|--:|--:|---|--:|--:|--:|",
    ]
    for shapes in jobs.values():
        shapes.sort(key=lambda row: row.ratio or 0)
        row, ends = shapes[(len(shapes) - 1) // 2], (shapes[0].ratio, shapes[-1].ratio)
        ours = _shown(row.first_seconds, ".1f"), _milliseconds(row.seconds)
        if _COLD.search(f"{row.workload} {row.case}"):
            ours = f"{row.seconds:.1f}", ""
        theirs = row.peer or "", _milliseconds(row.peer_seconds), _two_digits(row.ratio)
        spread = " to ".join(map(_two_digits, ends)) if len(shapes) > 1 and row.ratio else ""
        lines.append(_table_row(*_job_and_shape(row), *ours, *theirs, spread))
    return "\n".join(lines)


def headline(rows: list[Row]) -> str:
    """A few jobs in words, for someone who is choosing a library."""
    lines = ["| Job | First call | Warm | Speed against the strongest peer |", "|---|--:|--:|---|"]
    strongest = _strongest(rows)
    for case, job in HEADLINE.items():
        if row := strongest.get(case):
            first = "" if row.first_seconds is None else f"{row.first_seconds:.1f} s"
            against = f"{_two_digits(row.ratio)}× {row.peer}" if row.ratio else ""
            lines.append(_table_row(job, first, f"{_milliseconds(row.seconds)} ms", against))
    return "\n".join(lines)


def write(rows: list[Row]) -> None:
    """Replace the page's results, and the README's headline figures."""
    _replace(PAGE, "results", f"{machine()}\n\n{results(rows)}")
    _replace(PAGE.parents[1] / "README.md", "headline", headline(rows))


def _replace(page: Path, name: str, text: str) -> None:
    start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, rest = page.read_text("utf-8").split(start)
    page.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", "utf-8")
