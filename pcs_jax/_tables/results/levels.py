"""What a fit says of the factors whose levels its cells share."""

import numpy as np

from pcs_jax._tables.model.findings import Findings
from pcs_jax._tables.results.terms import Effect


def factor_variances(found: Findings) -> dict[str, np.ndarray]:
    """For each factor, its effects' variance in each problem [P]."""
    names = found.levels.places if found.levels else ()
    return {name: found.problems.factor_variances[:, k].copy() for k, name in enumerate(names)}


def remarks(found: Findings) -> list[str]:
    """The variances of the effects, in words."""
    factors, tau2 = found.problems.factor_variances, found.problems.tau2
    names = list(factor_variances(found)) or [f"factor {k + 1}" for k in range(factors.shape[1])]
    variances = np.median(np.column_stack([factors, tau2])[np.isfinite(tau2)], 0)
    listed = ", ".join(
        f"{name} {variance:.4g} (sd {variance**0.5:.3g})"
        for name, variance in zip([*names, "cell"], variances, strict=True)
    )
    scope = ", as medians over the by groups" if len(factors) > 1 else ""
    return [f"The variances of the effects{scope}: {listed}."]


def unseen_terms(found: Findings) -> list[Effect]:
    """What each factor adds to a cell that was never seen."""
    if (levels := found.levels) is None:
        return []
    effects = np.where(np.isnan(found.cells.unseen), 0, found.cells.effects.T)
    return [
        Effect(name, (places, levels.labels[name]), effect)
        for (name, places), effect in zip(levels.places.items(), effects, strict=True)
    ]
