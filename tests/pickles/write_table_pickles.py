"""Pickles fits, a comparison and an encoder, each beside its answers, with the release on the path.

A stored fixture is never written again: ``python write_table_pickles.py tables_NEW.pickle``.
"""

import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl

import pcs_jax as pcs

NEW = {
    "m": [0, 1, 0, 1, 7],
    "a": ["x", "z", "new", "y", "x"],
    "b": [0, 1, 1, 5, 0],
    "t": [0.1, 0.3, 0.7, 0.2, 0.1],
    "x": [0.0, 1.0, -1.0, 0.5, 2.0],
}


def answers(made):
    """What a user gets from a fit, a comparison or an encoder, as lists."""

    def columns(table, prefix=""):
        return {prefix + name: table[name].to_list() for name in table.columns}

    if hasattr(made, "transform"):
        return {"encoded": made.transform(pl.DataFrame(NEW).select("a", "b")).ravel().tolist()}
    found = columns(made.tidy()) | {"remarks": made.remarks[:2]}
    if hasattr(made, "predict"):
        found |= columns(made.did({"a": "x"}, {"b": 1}), "did ")
        found["predicted"] = made.predict(pl.DataFrame(NEW)).to_list()
    return found


def make():
    rng, size = np.random.default_rng(0), 96
    rows = {
        "m": np.repeat([0, 1], 48),
        "a": np.tile(list("xxyyzz"), 16),
        "b": np.tile([0, 1], 48),
        "t": np.tile([0.1, 0.5, 0.2, 0.9, 0.4, 0.3], 16),
        "c": rng.integers(10, size=size),
        "x": rng.normal(size=size),
        "n": rng.integers(5, 20, size),
    }
    rows["events"] = rng.binomial(rows["n"], 0.2 + 0.2 * rows["b"])
    rows["y"] = np.append(np.nan, rng.normal(rows["b"] + rows["t"] + rows["x"] / 2)[1:])
    table, groups = pl.DataFrame(rows), ["a", "b"]

    def fit(data=table, y="y", **options):
        return pcs.fit(data, y, groups, by="m", **options)

    made = {
        "weights": fit(pd.DataFrame(rows), weights="n"),
        "target": fit(method="eb", target="t"),
        "cluster": fit(cluster="c"),
        "covariates": fit(covariates="x"),
        "cluster and covariates": fit(cluster="c", covariates="x"),
        "summary": pcs.fit_summary(fit().tidy(), "mean", groups, se="se", by="m"),
        "encoder": pcs.ShrinkageEncoder().fit(table.select(groups), rows["t"] + rows["x"] / 9),
    }
    if hasattr(pcs, "compare"):
        made["multilevel"] = fit(method="multilevel")
        made["trials"] = fit(y="events", trials="n", method="beta_binomial")
        made["CR1"] = fit(cluster="c", cluster_type="CR1")
        made["comparison"] = pcs.compare(table, "y", groups, methods=["pcs"], folds=2)
    if hasattr(pcs, "Fit"):
        made["eb with clusters"] = fit(method="eb", cluster="c", covariates="x")
        made["ordered"] = fit(method="multilevel", ordered="b")
        made["logit"] = fit(y="events", trials="n", method="multilevel_binomial")
    return {name: (pickle.dumps(one), answers(one)) for name, one in made.items()}


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        pickle.dump(make(), file)
