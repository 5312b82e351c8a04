"""What is known of each raw mean beyond the variance that a method weighs it by."""

from typing import Any, NamedTuple


class Sampling(NamedTuple):
    """The range and the sampling law of each raw mean [J], in NumPy or JAX arrays."""

    low: Any  # 0, or −inf if the outcome has no range
    high: Any  # 1 or inf
    variance: Any  # the mean's own variance, or 0 to use the method's
    dof: Any  # of that variance
    dispersion: Any  # φ if a true mean μ gives the variance φμ(1 − μ/high), and otherwise 0
    exact: Any  # whether φ is known, and so needs no t quantile
    follows: Any  # whether the own variance is also the better guide for a shrunk estimate
    residual: Any  # whether all that a model leaves is taken for noise, so that there is no τ²

    @classmethod
    def within(cls, low: Any, high: Any) -> "Sampling":
        """For means [J] of which only the range is known."""
        zeros = low.__array_namespace__().zeros_like(low)
        return cls(low, high, zeros, zeros + float("inf"), zeros, *[zeros > 0] * 3)
