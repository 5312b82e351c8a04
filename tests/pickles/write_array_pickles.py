"""How the fixtures arrays_<commit>.pickle were written, each by that commit. Never write one again.

Each holds the objects, and the plain answers that its commit gave with them.
"""

import functools
import pickle
import sys

import jax
import numpy as np

import pcs_jax as pcs
from pcs_jax import paper, theory

sys.path.insert(0, __file__.rpartition("pickles/")[0])
import own_pickled

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
group = np.arange(24) % 4
y, weights = rng.normal(0.5 * group), rng.uniform(1, 2, 24)
plain = pcs.summarize(y, group, 4)
cells = {
    "plain": plain,
    "weighted": pcs.summarize(y, group, 4, weights=weights),
    "correlated": pcs.Cells.from_covariance(plain.mean, 0.1 * np.eye(4) + 0.02),
}
methods = {
    "ols": pcs.OLS(),
    "pcs": pcs.PCS(0.7),
    "fixed": pcs.Fixed(np.full((4, 4), 0.5), first_stage=np.arange(4.0)),
    "ridge": pcs.Ridge(max_steps=30),
    "grr": pcs.GeneralizedRidge(jax.numpy.full(4, 0.5)),
    "kernel": pcs.Kernel([0.1, 0.2, 0.3, 0.4]),
    "mallows": pcs.Mallows(),
    "james_stein": pcs.JamesStein(),
    "eb": pcs.EmpiricalBayes(),
    "sure": pcs.SURE(),
    "own": own_pickled.Partway(0.25),
    "own_eb": own_pickled.LabelledBayes("mine"),
}
designs = {
    "t": pcs.Design([[0, 0, 0.1, 0.3], [0, 0, 0.3, 0.9]], 1.0, 40, errors=pcs.StudentT(5.0)),
    "figure": paper.figure_2_1([0.5]),
}
options = {}
if hasattr(pcs, "Multilevel"):
    cells["trials"] = pcs.Cells.from_counts([1, 9, 20, 4], trials=[30, 40, 50, 60.0])
    cells["exposure"] = pcs.Cells.from_counts([1, 9, 20, 4], exposure=[30, 40, 50, 60.0])
    methods |= {
        "eb_trend": pcs.TrendEmpiricalBayes(),
        "multilevel": pcs.Multilevel(np.array([[0], [0], [1], [1]])),
        "bounded_multilevel": pcs.Multilevel(np.array([[0], [0], [1], [1]]), num_levels=[2]),
        "bare_multilevel": pcs.Multilevel(),
        "beta_binomial": pcs.BetaBinomial(),
        "gamma_poisson": pcs.GammaPoisson(),
    }
    designs["own"] = pcs.Design.from_function(own_pickled.draw)
    options = {"level": 0.9, "contrast": [1, -1, -1, 1]}

oracle = pcs.Oracle(pcs.PCS(0.7))
objects = {
    "cells": cells,
    "methods": methods,
    "designs": designs,
    "oracle": oracle,
    "status": pcs.Status.NO_DATA,
    "shrinkage": pcs.shrink(plain, "eb"),
    "intervals": pcs.intervals(plain),
    "simulation": pcs.simulate(designs["t"], ["pcs", oracle], 64, **options),
    "check": theory.check_theorem([0, 1, 2, 3.0], [1, 1, 2, 2.0], draws=500),
    "function": functools.partial(pcs.intervals, level=0.9),
    "functions": [getattr(pcs, name) for name in own_pickled.FUNCTIONS] + [theory.mse],
}
answers = jax.tree.map(np.asarray, own_pickled.answers(objects))
with open(sys.argv[1], "wb") as file:
    pickle.dump((objects, answers), file)
