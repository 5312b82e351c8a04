"""Rare events over many cells: ``python rare_events.py [REPLICATIONS]``.

Two hundred clinics see 20 to 200 patients each, and about 2% have a complication. The clinics' true
rates are drawn anew in each replication, and are not of the beta law that beta_binomial assumes.
"""

import sys

import jax
import numpy as np
from scipy import special

import pcs_jax as pcs

PATIENTS = np.geomspace(20, 200, 200).round()


def draw(key: jax.Array) -> tuple[pcs.Cells, pcs.Cells]:
    rates, events = jax.random.split(key)
    rate = jax.nn.sigmoid(special.logit(0.02) + 0.5 * jax.random.normal(rates, PATIENTS.shape))
    sample = pcs.Cells.from_counts(jax.random.binomial(events, PATIENTS, rate), trials=PATIENTS)
    return sample, pcs.Cells(rate, rate * (1 - rate), PATIENTS)


replications = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
design = pcs.Design.from_function(draw)
result = pcs.simulate(design, ["pcs", "eb", "beta_binomial"], replications, level=0.95)
print(result, "Coverage in the 20 smallest and the 20 largest clinics:", sep="\n")
for name, coverage in result.coverage.items():
    print(f"  {name:<13}  {coverage[:20].mean():.3f}  {coverage[-20:].mean():.3f}")
