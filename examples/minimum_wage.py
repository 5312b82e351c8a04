"""Table 7.1: Card and Krueger's (1994) minimum wage study, from the summaries of Table A.1."""

import polars as pl

import pcs_jax as pcs
from pcs_jax import paper

summaries = pl.DataFrame(paper.table_a_1())
result = pcs.fit_summary(
    summaries, "mean", ["state", "period"], var="variance", count="count", by="chain"
)
print(result)
effects = result.did({"state": "NJ"}, {"period": "after"})
print(effects.select("chain", "raw", "estimate", "lower", "upper", "p_value"))
