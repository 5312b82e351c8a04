"""The table of risk by J in the manual: ``python risk_by_cells.py [J ...]``."""

import sys

import numpy as np
from scipy import stats

import pcs_jax as pcs

METHODS = ["pcs", "ridge", "james_stein", "eb", "sure"]
SPREADS, ROWS_IN_A_CELL = np.array([0, 1, 3]), 50

print(f"| J | spread | {' | '.join(METHODS)} | largest se |\n|{'--:|' * (len(METHODS) + 3)}")
for size in map(int, sys.argv[1:] or (4, 8, 20, 100, 1000)):
    pattern = stats.zscore(stats.norm.ppf((np.arange(size) + 0.5) / size))
    mean = np.outer(SPREADS, pattern) / ROWS_IN_A_CELL**0.5
    design = pcs.Design(mean, 1, ROWS_IN_A_CELL * size, pooled=True)
    result = pcs.simulate(design, METHODS, max(500, 100_000 // size))
    for i, spread in enumerate(SPREADS):
        risks = " | ".join(f"{result.relative_risk[name][i]:.3f}" for name in METHODS)
        error = max(result.relative_risk_se[name][i] for name in METHODS)
        print(f"| {size} | {spread} | {risks} | {error:.3f} |", flush=True)
