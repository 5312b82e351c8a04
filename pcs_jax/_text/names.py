"""The names that options take, as types, so that a checker finds a misspelt one."""

from typing import Literal

MethodName = Literal[
    "beta_binomial",
    "eb",
    "eb_trend",
    "gamma_poisson",
    "grr",
    "james_stein",
    "kernel",
    "mallows",
    "multilevel",
    "multilevel_binomial",
    "multilevel_poisson",
    "ols",
    "pcs",
    "ridge",
    "sure",
]
VarianceRule = Literal["cell", "pooled", "moderated", "auto"]
WeightType = Literal["relative", "frequency", "precision"]
ClusterType = Literal["CR2", "CR1"]
