"""A user's code that the stored pickles name, and the uses to which their objects are put."""

import equinox as eqx
import jax

import pcs_jax as pcs

FUNCTIONS = """summarize merge shrink weights penalties intervals risk_estimate asymptotic_risk
simulate fit fit_summary""".split()  # noqa: SIM905


class Partway(pcs.Method):
    share: float

    def fit(self, problem):
        return pcs.Smoother(lambda mean: mean + self.share * (problem.project(mean) - mean))


class LabelledBayes(pcs.EmpiricalBayes):
    label: str = eqx.field(static=True)

    def __init__(self, label):
        super().__init__(max_steps=40)
        self.label = label


def draw(key):
    truth = pcs.Cells([0, 0, 0.1, 0.3], 1.0, 10.0)
    return pcs.Cells(truth.mean + jax.random.normal(key, (4,)) / 10**0.5, 1.0, 10.0), truth


def estimate(objects, name):
    method = objects["methods"][name]
    if name == "bare_multilevel":
        method = method.with_levels([[0], [0], [1], [1]])
    kind = {"beta_binomial": "trials", "gamma_poisson": "exposure"}.get(name, "plain")
    return pcs.shrink(objects["cells"][kind], method).estimate


def use_cells(objects, name):
    cells = objects["cells"][name]
    return pcs.shrink(pcs.merge(cells, cells) if name in ("plain", "weighted") else cells).estimate


def run_design(objects, name):
    design = objects["designs"][name]
    design = design.design if name == "figure" else design
    return pcs.simulate(design, {"oracle": objects["oracle"]}, 64).risk["oracle"]


USES = {"methods": estimate, "cells": use_cells, "designs": run_design}


def answers(objects):
    found = {kind: {x: use(objects, x) for x in objects[kind]} for kind, use in USES.items()}
    return found | {"tidy": objects["simulation"].tidy()}
