"""Cells, methods, and the results of the array functions."""

from pcs_jax._pickles.formats import Format

FORMAT = Format(
    records={"rows": "_cells.cells.RowRecord", "weight sums": "_cells.moments.WeightSums"},
    former_modules=[
        "_base.status",
        "_risk.asymptotic",
        "_risk.intervals",
        "_risk.limits",
        "_risk.stein",
        "_risk.theorem",
    ],
    former_records={
        "_cells.cells.RowRecord": ("rows", None),
        "_cells.moments.WeightSums": ("weight sums", "total concentration tilt"),
    },
)
