"""Fits, comparisons and encoders."""

import functools
from typing import Any

import numpy as np

from pcs_jax._pickles.formats import Format, State
from pcs_jax._pickles.plain import TAG

_RECORDS = {
    "instant": "labels.matching.Instant",
    "segments": "labels.layout.Segments",
    "problems": "labels.layout.Problems",
    "table layout": "labels.layout.TableLayout",
    "target": "read.target.Target",
    "levels": "read.levels.Levels",
    "findings": "model.findings.Findings",
    "notes": "model.findings.Notes",
    "raw errors": "model.findings.RawErrors",
    "cell results": "model.programs.CellResults",
    "problem results": "model.programs.ProblemResults",
    "correlated": "model.sandwich.Correlated",
    "covariance": "model.covariance.Covariance",
    "slopes": "model.covariates.Slopes",
    "pair cr2": "model.cr2.PairCR2",
    "slope cr2": "model.cr2_slopes.SlopeCR2",
    "inverse root": "model.cr2_slopes.InverseRoot",
}


class FormerObject:
    """Takes the attributes of any private object in a fit of version 0."""

    def __getattr__(self, name: str) -> Any:
        if name != "contrast_dof":
            raise AttributeError(name)
        # Some fits hold this bound method, of which only the owner matters.
        return self


class FormerTuple(tuple[Any, ...]):
    """Takes the items of any private named tuple."""

    def __new__(cls, *items: Any) -> "FormerTuple":
        return super().__new__(cls, items)


class FormerDict(dict[str, Any]):
    """Takes the items and attributes of a private dict."""


_FORMER = {
    "FormerObject": """findings.Findings findings.Notes layout.Layout layout.Problems
        layout.RowFilter layout.Segments target.Target covariance.Blocks covariance.Correlated
        adjusted_clusters.AdjustedClusters adjusted_clusters._InverseRoot clusters._contrast_dof""",
    "FormerTuple": """batches.CellResults batches.ProblemResults findings.RawErrors
        covariance.Slopes covariance.Clustering clusters._Adjusted""",
    "FormerDict": "target.Levels",
}


def _record(tag: str, names: str = "", values: Any = (), **fields: Any) -> State:
    """A record of ``fields``, and of the attributes or items of ``values`` under ``names``."""
    if isinstance(values, FormerObject):
        values = [getattr(values, name) for name in names.split()]
    return {TAG: tag} | dict(zip(names.split(), values, strict=False)) | fields


def _fit(state: State) -> State:
    old: State = dict(vars(state["_found"]))
    layout, target, levels = old["layout"], old["target"], old.get("levels")
    cells = _record(
        "cell results", "se dof estimate lower upper fitted unseen effects", old["cells"]
    )
    cells.setdefault("unseen", cells["fitted"])
    unlimited = np.full(layout.problems.size, np.inf)
    # What 869c94d did not yet have.
    found: State = {
        "rows_used": int(old["rows"].kept.sum()),
        "cautions": {},
        "limits": (-unlimited, unlimited),
        "scored": unlimited < 0,
    }
    same = "outcome method variance_source level count mean problem_dof covariates"
    found |= {name: old[name] for name in (*same.split(), *found) if name in old}
    found |= {name: _record("notes", "texts codes", old[name]) for name in ("notes", "trouble")}
    problems = _record("problems", "index size sizes starts", layout.problems)
    keys = layout.keys.to_native()
    found |= {
        "layout": _record("table layout", "by groups", layout, keys=keys, problems=problems),
        "left_out": old["rows"].left_out,
        "cells": cells,
        "raw": _record("raw errors", "se dof", old.get("raw", old["cells"])),
        "problems": _record(
            "problem results",
            "residual_dof tau2 factor_variances",
            old["problems"][2:],
            status=old["problems"][0],
        ),
        "target": target and _record("target", "values labels design", target),
        "levels": levels and _record("levels", places=dict(levels), labels=levels.labels),
        "correlated": old["correlated"] and _correlated(old),
    }
    return {"_found": _record("findings", **found)}


def _correlated(found: State) -> State:
    """Version 0 held each covariance whole. Its square root serves as the units' effects."""
    from scipy import sparse

    old, sizes = vars(found["correlated"]), found["layout"].problems.sizes
    roots = []
    for size, entries in zip(sizes, np.split(old["entries"], np.cumsum(sizes**2)), strict=False):
        matrix = np.nan_to_num(entries.reshape(size, size))
        scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
        values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        roots.append(np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale)
    none, effects = np.zeros((sizes.sum(), 0)), sparse.csr_array(sparse.block_diag(roots))
    return _record(
        "correlated",
        covariance=_record(
            "covariance", own=none.sum(1), effects=effects, offset=none, shared=none
        ),
        slopes=_record("slopes", "slope centre", old["slopes"]),
        clustered=found.get("clustered", old.get("clustering") is not None),
        cr2=_cr2(old.get("contrast_dof")),
    )


def _cr2(old: Any) -> State | None:
    if old is None:
        return None
    cell, unit, units, *_ = old.args[1] if isinstance(old, functools.partial) else old.clustering
    units = _record("segments", "index size", units)
    if isinstance(old, functools.partial):
        items = (*old.args[0][1:], cell, unit, units, old.args[2])
        return _record("pair cr2", "plain weighted norm cell unit units concentration", items)
    root = _record("inverse root", "kernel gram terms correction", old.inverse_root)
    names = "column unit owner cell_scale slope_scale offset kernel"
    return _record("slope cr2", names, old, units=units, inverse_root=root)


def _comparison(state: State) -> State:
    return state | {"_backend": state["_backend"].value}


def _encoder(state: State) -> State:
    # 869c94d had no weight_type, and kept the times of Polars and Arrow without their zone.
    known = {name: value for name, value in state.items() if name != "_sklearn_version"}
    zones = known.pop("_format", 1) > 1
    return {"weight_type": "auto", "_keeps_zones": zones} | known


FORMAT = Format(
    records={tag: f"_tables.{path}" for tag, path in _RECORDS.items()},
    former_modules=["_tables.result", "_tables.comparison"],
    renamed={"_tables.matching.Instant": f"_tables.{_RECORDS['instant']}"}
    | {
        f"_tables.{old}": f"_pickles.formats.tables.{new}"
        for new, names in _FORMER.items()
        for old in names.split()
    },
    upgrades={("Fit", 0): _fit, ("Comparison", 0): _comparison, ("ShrinkageEncoder", 0): _encoder},
)
