"""Empirical Bayes for events per unit of exposure."""

from typing import ClassVar

from pcs_jax._methods.rates.method import ConjugateRate


class GammaPoisson(ConjugateRate):
    """The posterior mean rate, for k_j events in exposure n_j and rates that are Gamma(α, β).

        μ̂_j = (k_j + α)/(n_j + β)

    α and β maximise Π_j Γ(k_j + α)/Γ(α) · β^α/(n_j + β)^(k_j + α). The cells come from
    ``Cells.from_counts``, or summarise rows of counts. Rows that are overdispersed count for less,
    by Pearson's dispersion. ``shrink`` returns the prior's variance as ``.tau2``, and an empty cell
    takes its mean.

    Args:
        alpha, beta: positive scalars or [...], a prior to use in place of the fitted one.
    """

    name: ClassVar[str] = "gamma_poisson"
    outcome: ClassVar[str] = "count"
    _kernels: ClassVar[dict[str, str]] = {
        x: f"gamma_poisson.{x}" for x in ("estimates", "search", "misfits")
    }
