"""The paper's propositions and theorems as functions that can be run and checked."""

from pcs_jax._theory.limits import limit_draws, limit_weights, mse
from pcs_jax._theory.theorem import TheoremCheck, check_theorem, risk_integrand, theorem_matrices

__all__ = [
    "TheoremCheck",
    "check_theorem",
    "limit_draws",
    "limit_weights",
    "mse",
    "risk_integrand",
    "theorem_matrices",
]
