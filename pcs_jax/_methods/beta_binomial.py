"""Empirical Bayes for events out of trials."""

from typing import ClassVar

from pcs_jax._methods.rates.method import ConjugateRate


class BetaBinomial(ConjugateRate):
    """The posterior mean share, for k_j events in n_j trials and shares that are Beta(α, β).

        μ̂_j = (k_j + α)/(n_j + α + β)

    α and β maximise Π_j B(k_j + α, n_j − k_j + β)/B(α, β). The cells come from
    ``Cells.from_counts`` with ``trials``, or summarise rows of 0 and 1. ``shrink`` returns the
    prior's variance as ``.tau2``, and an empty cell takes its mean.

    Args:
        alpha, beta: positive scalars or [...], a prior to use in place of the fitted one.
    """

    name: ClassVar[str] = "beta_binomial"
    outcome: ClassVar[str] = "share"
    _kernels: ClassVar[dict[str, str]] = {
        x: f"beta_binomial.{x}" for x in ("estimates", "search", "misfits")
    }
