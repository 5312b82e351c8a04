"""Shrink noisy group means toward each other, millions of problems at a time.

Pairwise cross-smoothing and its relatives, after Heiler and Mareckova (2018), "Shrinkage for
Categorical Regressors". Equation numbers in this package are theirs.
"""

import importlib as _importlib
import typing as _typing

from pcs_jax._pickles import former as _former
from pcs_jax._version import __version__ as __version__

_former.answer_for_former_modules()

# Names load on first use, so that the command line can answer --help without JAX.
_HOMES = {
    "Cells": "_cells.cells",
    "summarize": "_cells.summarize",
    "merge": "_cells.summarize",
    "shrink": "_engine.shrink",
    "weights": "_engine.shrink",
    "penalties": "_engine.shrink",
    "intervals": "_inference.intervals",
    "risk_estimate": "_inference.stein",
    "log_likelihood": "_engine.likelihood",
    "asymptotic_risk": "_theory.asymptotic",
    "Design": "_montecarlo.designs.design",
    "StudentT": "_montecarlo.designs.errors",
    "Oracle": "_montecarlo.contenders",
    "simulate": "_montecarlo.simulate",
    "fit": "_tables.fit",
    "compare": "_tables.compare",
    "fit_summary": "_tables.fit_summary",
    "Fit": "_tables.results.fit",
    "Comparison": "_tables.results.comparison",
    "Simulation": "_montecarlo.result",
    "Shrinkage": "_engine.solution",
    "Intervals": "_inference.intervals",
    "ShrinkageEncoder": "_encoder",
    "Status": "_arrays.status",
    "Method": "_protocol.method",
    "Smoother": "_protocol.method",
    "Problem": "_protocol.problem",
    "OLS": "_methods.ols",
    "PCS": "_methods.pcs",
    "Fixed": "_methods.fixed",
    "Ridge": "_methods.ridge",
    "GeneralizedRidge": "_methods.generalized_ridge",
    "Kernel": "_methods.kernel",
    "Mallows": "_methods.mallows",
    "JamesStein": "_methods.james_stein",
    "EmpiricalBayes": "_methods.empirical_bayes",
    "SURE": "_methods.sure",
    "TrendEmpiricalBayes": "_methods.trend",
    "Multilevel": "_methods.multilevel",
    "BinomialMultilevel": "_methods.multilevel_rates",
    "PoissonMultilevel": "_methods.multilevel_rates",
    "BetaBinomial": "_methods.beta_binomial",
    "GammaPoisson": "_methods.gamma_poisson",
}
_SUBMODULES = ("paper", "theory")

# The encoder is left out, or "import *" would need scikit-learn.
__all__ = sorted(_HOMES.keys() - {"ShrinkageEncoder"})


def __getattr__(name: str) -> _typing.Any:
    if name in _SUBMODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*_HOMES, *_SUBMODULES, "__version__"]
