"""Print a table of speed ratios."""

import argparse

import jax

from benchmarks import arrays, cold, page, studies, tables

WORKLOADS = {
    "S": arrays.shrink,
    "W": arrays.weights,
    "P": arrays.panels,
    "L": arrays.long_table,
    "K": arrays.kernel,
    "E": arrays.empirical_bayes,
    "M": studies.lognormal,
    "N": studies.normal,
    "T": tables.fit,
    "growth": arrays.growth,
    "figure": cold.figure,
    "memory": cold.memory,
    "first": cold.first_answers,
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("workloads", nargs="*", help=f"any of {' '.join(WORKLOADS)}; by default all")
parser.add_argument("--write", action="store_true", help="regenerate docs/benchmarks.md")
options = parser.parse_args()
if unknown := set(options.workloads) - set(WORKLOADS):
    parser.error(f"unknown workloads {sorted(unknown)}; choose from {' '.join(WORKLOADS)}")
if options.write and options.workloads:
    parser.error("--write needs one run of every workload")

jax.config.update("jax_enable_x64", True)
print(page.machine(), "", page.HEADER, sep="\n")
rows = []
for name in options.workloads or WORKLOADS:
    for row in WORKLOADS[name]():
        print(page.line(row), flush=True)
        rows.append(row)
if options.write:
    page.write(rows)
