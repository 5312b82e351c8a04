"""Designs, and the results of Monte Carlo studies."""

from pcs_jax._pickles.formats import Format

FORMAT = Format(
    former_modules=["_montecarlo.design", "_montecarlo.errors"],
    renamed={"_montecarlo.design.FunctionDesign": "_montecarlo.designs.design.FunctionDesign"},
)
