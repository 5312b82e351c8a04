"""Multilevel models for shares and counts."""

from typing import ClassVar

from pcs_jax._methods.factors.quasi_likelihood import RateMultilevel


class BinomialMultilevel(RateMultilevel):
    """``Multilevel`` for the logits of shares [..., J], by penalised quasi-likelihood.

    The cells come from ``Cells.from_counts(events, trials=)``, or from rows of 0 and 1. The
    arguments are those of ``Multilevel``. The target, the effects and their variances are on the
    logit scale, and estimates and intervals are shares.
    """

    name: ClassVar[str] = "multilevel_binomial"
    outcome: ClassVar[str] = "share"


class PoissonMultilevel(RateMultilevel):
    """``Multilevel`` for the logs of rates [..., J], by penalised quasi-likelihood.

    The cells come from ``Cells.from_counts(events, exposure=)``, or from rows of counts, whose
    dispersion within cells is allowed for. The arguments are those of ``Multilevel``. The target,
    the effects and their variances are on the log scale, and estimates and intervals are rates.
    """

    name: ClassVar[str] = "multilevel_poisson"
    outcome: ClassVar[str] = "count"
