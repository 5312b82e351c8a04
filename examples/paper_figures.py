"""Draw Figures 2.1 and 6.1: ``python paper_figures.py [REPLICATIONS]``."""

import sys

import pcs_jax as pcs
from pcs_jax import paper

replications = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
for name, study in (("figure_2_1", paper.figure_2_1()), ("figure_6_1", paper.figure_6_1())):
    result = pcs.simulate(study.design, study.methods, replications, grid=study.grid)
    result.plot(study.delta, xlabel="δ", titles=study.titles).savefig(f"{name}.png", dpi=90)
    print(result, f"Wrote {name}.png", sep="\n")
