"""Linear combinations of cells, with the OLS interval and p-value."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from pcs_jax._tables.findings import Findings, Notes
from pcs_jax._tables.frames import build_frame, text_column
from pcs_jax._tables.labels import distinct_labels
from pcs_jax._tables.layout import Layout
from pcs_jax._text.choices import one_of

Term = tuple[np.ndarray, float]  # some cells [C], and the coefficient on their average


def contrast_terms(layout: Layout, coefficients: Any) -> list[Term]:
    """The terms of a dict from a cell's labels to its coefficient."""
    if not isinstance(coefficients, Mapping) or not coefficients:
        raise TypeError("coefficients must be a dict from a cell's labels to a number")
    terms, select = [], _Selector(layout)
    for key, coefficient in coefficients.items():
        labels = key if isinstance(key, tuple) else (key,)
        if len(labels) != len(layout.groups):
            raise ValueError(f"a cell is named by its labels in {layout.groups}, got {key!r}")
        if not isinstance(coefficient, numbers.Real) or not np.isfinite(float(coefficient)):
            raise ValueError(f"the coefficient of {key!r} must be a finite number")
        if coefficient:
            terms.append(
                (select(dict(zip(layout.groups, labels, strict=True))), float(coefficient))
            )
    if not terms:
        raise ValueError("coefficients are all zero")
    return terms


def did_terms(layout: Layout, treated: Any, post: Any) -> list[Term]:
    """The four terms of a difference in differences."""
    for name, choice in (("treated", treated), ("post", post)):
        if not isinstance(choice, Mapping) or not choice:
            raise TypeError(f"{name} must be a dict from a column of {layout.groups} to its label")
    if treated.keys() & post.keys():
        raise ValueError("treated and post must use different columns")
    select = _Selector(layout)
    arm, late = select(treated), select(post)
    return [(arm & late, 1), (arm & ~late, -1), (~arm & late, -1), (~arm & ~late, 1)]


class _Selector:
    """Finds the cells that have given labels."""

    def __init__(self, layout: Layout) -> None:
        self.columns = {
            name: distinct_labels(layout.keys.get_column(name)) for name in layout.groups
        }

    def __call__(self, choice: Mapping[str, Any]) -> np.ndarray:
        masks = []
        for name, wanted in choice.items():
            places, labels = self.columns[one_of("groups column", name, self.columns)]
            wanted = list(wanted) if isinstance(wanted, list | tuple | set | range) else [wanted]
            for label in wanted:
                if label not in labels:
                    one_of(f"{name} label", label, labels)
            masks.append(np.isin(places, [labels.index(label) for label in wanted]))
        return np.all(masks, 0)


@np.errstate(divide="ignore", invalid="ignore")
def evaluate(found: Findings, terms: list[Term]) -> Any:
    """A native frame with the contrast in each problem."""
    from scipy import special

    layout, problems, cells = found.layout, found.layout.problems, found.cells
    weight, lacking = np.zeros(len(found.mean)), np.zeros(problems.size, bool)
    for chosen, coefficient in terms:
        chosen = chosen & np.isfinite(found.mean)
        size = problems.sum(chosen)
        weight += chosen * problems.to_rows(coefficient / np.maximum(size, 1))
        lacking |= size == 0
    if lacking.all():
        raise ValueError(
            "the contrast needs a cell that has no rows" + " in every by group" * bool(layout.by)
        )

    def add(values: np.ndarray) -> np.ndarray:
        return np.where(lacking, np.nan, problems.sum(np.where(weight != 0, values, 0)))

    parts = (weight * cells.se) ** 2
    variance = add(parts)
    # Welch and Satterthwaite's rule, which cannot exceed what the whole problem holds.
    dof = variance**2 / add(np.where(parts > 0, parts**2 / cells.dof, 0))
    if found.correlated is not None:
        blocks = found.correlated.blocks
        rows = np.bincount(blocks.row, found.correlated.entries * weight[blocks.column])
        variance = np.where(np.isnan(variance), np.nan, np.maximum(add(weight * rows), 0))
        if found.clustered:
            dof = add(cells.dof)
    dof = np.where(lacking, np.nan, np.fmin(dof, found.problem_dof))

    notes = Notes(problems.size)
    notes.inherit(found.trouble, np.arange(problems.size))
    notes.set(lacking, "a cell of the contrast has no rows")
    vanishes = variance <= 1e-14 * add(parts)
    notes.set(vanishes, "the standard error is zero, so there is no test")
    raw, se = add(weight * found.mean), np.sqrt(variance)
    margin = -special.stdtrit(dof, (1 - found.level) / 2) * se
    backend = layout.keys.implementation
    columns = {
        "raw": raw,
        "estimate": add(weight * cells.estimate),
        "se": se,
        "dof": dof,
        "lower": raw - margin,
        "upper": raw + margin,
        "p_value": np.where(vanishes, np.nan, 2 * special.stdtr(dof, -np.abs(raw) / se)),
        "note": text_column(notes.texts, notes.codes, backend),
    }
    return build_frame(layout.problem_keys(), columns, backend)
