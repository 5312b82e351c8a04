"""Methods with levels."""

from pcs_jax._pickles.formats import Format

FORMAT = Format(
    records={"factor layout": "_methods.factors.layout.FactorLayout"},
    former_records={"_methods.factors.layout.Layout": ("factor layout", "sizes nested crossed")},
)
