"""A user's estimator and statistics, for the studies that are timed and compiled for a GPU."""

from typing import Any

import jax.numpy as jnp


def pretest(cells: Any) -> Any:
    """The common mean, unless Wald's statistic is two standard deviations above its own mean."""
    precision, dof = cells.count / cells.variance, len(cells.mean) - 1
    pooled = (precision * cells.mean).sum() / precision.sum()
    wald = (precision * (cells.mean - pooled) ** 2).sum()
    return jnp.where(wald > dof + 2 * (2 * dof) ** 0.5, cells.mean, pooled)


def _rejects(r: Any) -> Any:
    variance = r.cells.variance / r.cells.count
    return (r.estimate[0] - r.estimate[-1]) ** 2 > 1.96**2 * (variance[0] + variance[-1])


STATISTICS = {"rejects": _rejects, "largest_error": lambda r: abs(r.estimate - r.truth.mean).max()}
