"""Linear combinations of cells, with the OLS interval and p-value."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels.codes import Codes, cross, distinct_labels
from pcs_jax._tables.labels.frames import build_frame, text_column
from pcs_jax._tables.labels.layout import Problems, TableLayout
from pcs_jax._tables.labels.matching import find
from pcs_jax._tables.model.cautions import FEWEST_CR2_DOF
from pcs_jax._tables.model.covariance import sparse_matrix
from pcs_jax._tables.model.findings import Findings, Notes
from pcs_jax._text.choices import one_of

Term = tuple[np.ndarray, float]  # some cells [C], and the coefficient on their average


class Terms(NamedTuple):
    """A contrast as a user asked for it."""

    averages: list[Term]
    # For a difference in differences, the labels [C] whose effects must cancel. The first two are
    # the units and the periods.
    factors: Sequence[Codes] = ()


class Contrast(NamedTuple):
    """A linear combination of the cells in each problem."""

    weight: np.ndarray  # [C]
    lacking: np.ndarray  # [P], it needs a cell that has no rows
    rebalanced: np.ndarray  # [P], its weights were changed to make up for missing cells


def contrast_terms(layout: TableLayout, coefficients: Any) -> Terms:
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
    return Terms(terms)


def did_terms(layout: TableLayout, treated: Any, post: Any) -> Terms:
    """The four terms of a difference in differences."""
    for name, choice in (("treated", treated), ("post", post)):
        if not isinstance(choice, Mapping) or not choice:
            raise TypeError(f"{name} must be a dict from a column of {layout.groups} to its label")
    if treated.keys() & post.keys():
        raise ValueError("treated and post must use different columns")
    select = _Selector(layout)
    arm, late = select(treated), select(post)
    terms: list[Term] = [(arm & late, 1), (arm & ~late, -1), (~arm & late, -1), (~arm & ~late, 1)]
    others = [[name] for name in layout.groups if name not in {*treated, *post}]
    factors = [select.crossed(names) for names in (list(treated), list(post), *others)]
    return Terms(terms, factors)


class _Selector:
    """Finds the cells that have given labels."""

    def __init__(self, layout: TableLayout) -> None:
        self.columns = {
            name: distinct_labels(layout.keys.get_column(name)) for name in layout.groups
        }

    def __call__(self, choice: Mapping[str, Any]) -> np.ndarray:
        masks = []
        for name, wanted in choice.items():
            places, labels = self.columns[one_of("groups column", name, self.columns)]
            wanted = _listed(wanted)
            if not wanted:
                raise ValueError(f"no label of {name!r} is given")
            found = np.asarray(find(name, wanted, labels))
            if (found < 0).any():
                one_of(f"{name} label", wanted[int(found.argmin())], labels)
                raise ValueError(f"unknown {name} label {wanted[int(found.argmin())]!r}")
            masks.append(np.isin(places, found))
        return np.all(masks, 0)

    def crossed(self, names: list[str]) -> Codes:
        """A code for each cell's labels in these columns."""
        columns = (self.columns[name] for name in names)
        return cross([Codes(places, len(labels)) for places, labels in columns])


def _listed(wanted: Any) -> list[Any]:
    """One label, or any collection or column of them, as a list."""
    if isinstance(wanted, np.ndarray):
        return list(wanted.ravel())
    if (series := nw.from_native(wanted, series_only=True, pass_through=True)) is not wanted:
        return series.to_list()
    for convert in ("to_pylist", "tolist"):
        if np.ndim(wanted) == 1 and hasattr(wanted, convert):
            return getattr(wanted, convert)()
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes)
    return list(wanted) if several else [wanted]


def _combine(terms: Terms, observed: np.ndarray, problems: Problems) -> Contrast:
    """The weights that the terms give to the cells that have a mean."""
    weight, lacking = np.zeros(len(observed)), np.zeros(problems.size, bool)
    for chosen, coefficient in terms.averages:
        chosen = chosen & observed
        size = problems.sum(chosen)
        weight += chosen * problems.expand(coefficient / np.maximum(size, 1))
        lacking |= size == 0
    if not terms.factors:
        return Contrast(weight, lacking, np.zeros(problems.size, bool))

    # With a cell missing, equal weights leave the effect of its unit or period in the result.
    result, pending = weight.copy(), ~lacking
    for factors in (terms.factors, terms.factors[:2]):
        balanced = _cancel_effects(weight * problems.expand(pending), factors, observed, problems)
        effect = problems.sum(balanced * terms.averages[0][0])
        solved = pending & (effect > 1e-6)
        scaled = balanced / problems.expand(np.where(solved, effect, 1))
        result, pending = np.where(problems.expand(solved), scaled, result), pending & ~solved
    rebalanced = problems.sum(np.abs(result - weight)) > 1e-9
    return Contrast(
        np.where(problems.expand(rebalanced), result, weight), lacking | pending, rebalanced
    )


def _cancel_effects(
    weight: np.ndarray, factors: Sequence[Codes], observed: np.ndarray, problems: Problems
) -> np.ndarray:
    """The nearest weights [C] that sum to zero over each label of each factor in each problem."""
    labels = [cross([Codes(problems.index, problems.size), factor]) for factor in factors]
    if all(np.abs(np.bincount(label.values, weight)).max() < 1e-12 for label in labels):
        return weight
    from scipy import sparse
    from scipy.sparse.linalg import lsmr

    cells = np.arange(len(weight))
    dummies = sparse.hstack(
        [
            sparse_matrix(observed / np.sqrt(np.bincount(x)[x]), cells, x, (len(cells), size))
            for x, size in labels
        ]
    )
    effects = lsmr(dummies, weight, atol=1e-15, btol=1e-15, maxiter=10_000)[0]
    balanced = weight - dummies @ effects
    return np.where(np.abs(balanced) > 1e-11, balanced, 0)


@np.errstate(divide="ignore", invalid="ignore")
def evaluate(found: Findings, terms: Terms) -> Any:
    """A native frame with the contrast in each problem."""
    from scipy import special

    layout, problems, cells = found.layout, found.layout.problems, found.cells
    weight, lacking, rebalanced = _combine(terms, np.isfinite(found.mean), problems)
    if lacking.all():
        scope = " in every by group" if layout.by else ""
        advice = "; both arms need rows in one period before and one after" if terms.factors else ""
        raise ValueError(f"the contrast needs a cell that has no rows{scope}{advice}")

    def add(values: np.ndarray) -> np.ndarray:
        return np.where(lacking, np.nan, problems.sum(np.where(weight != 0, values, 0)))

    notes = {}
    parts = (weight * found.raw.se) ** 2
    variance = add(parts)
    # Welch and Satterthwaite's rule.
    dof = variance**2 / add(np.where(parts > 0, parts**2 / found.raw.dof, 0))
    if (correlated := found.correlated) is not None:
        spread = add(weight * correlated.covariance.times(weight, problems))
        variance = np.where(np.isnan(variance), np.nan, np.maximum(spread, 0))
        if correlated.cr2 is not None:
            dof = correlated.cr2.contrast_dof(weight, problems)
            notes["too few clusters in an arm: the test is approximate"] = dof < FEWEST_CR2_DOF
        elif correlated.clustered:
            dof = add(found.raw.dof)
    # No rule can give more than the whole problem holds.
    dof = np.where(lacking, np.nan, np.fmin(dof, found.problem_dof))

    vanishes = variance <= 1e-14 * add(parts)
    notes["cells are missing: compared over the periods and labels that both arms have"] = (
        rebalanced
    )
    notes |= found.trouble.causes(np.arange(problems.size))
    notes["a cell of the contrast has no rows"] = lacking
    notes["the standard error is zero, so there is no test"] = vanishes
    raw, se = add(weight * found.mean), np.sqrt(variance)
    margin = -special.stdtrit(dof, (1 - found.level) / 2) * se
    below = above = margin
    if (unvaried := vanishes & found.scored).any():
        # With no events the cells' score intervals still have a width; add those as Newcombe does.
        down, up = weight * (found.mean - cells.lower), weight * (cells.upper - found.mean)
        below = np.where(unvaried, np.sqrt(add(np.where(weight > 0, down, up) ** 2)), margin)
        above = np.where(unvaried, np.sqrt(add(np.where(weight > 0, up, down) ** 2)), margin)
    backend = layout.keys.implementation
    columns = {
        "raw": raw,
        "estimate": add(weight * cells.estimate),
        "se": se,
        "dof": dof,
        "lower": raw - below,
        "upper": raw + above,
        "p_value": np.where(vanishes, np.nan, 2 * special.stdtr(dof, -np.abs(raw) / se)),
        "note": text_column(*Notes.of(problems.size, notes), backend),
    }
    return build_frame(layout.problem_keys(), columns, backend)
