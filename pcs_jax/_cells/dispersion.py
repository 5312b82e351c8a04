"""Pearson's dispersion: the variance of rows of events over their binomial or Poisson one."""

from typing import Any

# With fewer degrees of freedom, only a dispersion that chance would seldom give is believed.
_FEW_DOF = 4


def evidence_of_dispersion(pearson: Any, dof: Any) -> Any:
    """Wilson and Hilferty's normal form of Pearson's χ²."""
    return (pearson ** (1 / 3) - 1) * (4.5 * dof) ** 0.5


def believed_dispersion(pearson: Any, dof: Any) -> Any:
    """The φ ≥ 1 that multiplies the variances, in NumPy or JAX arrays."""
    believed = (dof >= _FEW_DOF) | (evidence_of_dispersion(pearson, dof) > 2)
    return pearson.__array_namespace__().where(believed & (pearson > 1), pearson, 1)
