"""The one predictor: for cells, for the rows of a table in memory, and as a lazy join."""

from collections.abc import Iterator
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels.codes import Column, distinct_labels, look_up
from pcs_jax._tables.labels.engines import collect, with_plain_names, with_result
from pcs_jax._tables.labels.frames import (
    Frame,
    LazyFrame,
    column_names,
    lazy_numbers,
    read_numbers,
    take_rows,
)
from pcs_jax._tables.labels.joins import attach
from pcs_jax._tables.model.findings import Findings
from pcs_jax._tables.read.statistics import quotient
from pcs_jax._tables.results import levels
from pcs_jax._tables.results.paths import Path, paths_of
from pcs_jax._tables.results.terms import Effect, Slope, target_terms

NAME = "estimate"


def predict_cells(found: Findings) -> tuple[np.ndarray, np.ndarray]:
    """What each cell [C] gets, with or without rows, and a new cell in each problem [P]."""
    return _estimates(found), np.clip(_from_link(found, _centres(found)[:-1]), *found.limits)


def predict_eager(found: Findings, frame: Frame) -> Any:
    """A native column, with the index of ``frame`` if that has one."""
    layout = found.layout
    column_names(frame, "data", layout.by + layout.groups + found.covariates)
    known = _known(found)
    cell, peer = look_up(known, frame, layout.by + layout.groups, layout.by)
    problem = np.append(layout.problems.index, -1)[peer]
    result = _centres(found)[problem]

    unseen = np.flatnonzero((cell < 0) & (problem >= 0))
    if len(unseen) and (terms := _unseen_terms(found, np.unique(problem[unseen]))):
        names = column_names(frame, "data", list(dict.fromkeys(x for t in terms for x in t.names)))
        new = take_rows(frame, list(dict.fromkeys(layout.by + names)), unseen)
        for term in terms:
            if isinstance(term, Slope):
                result[unseen] += _along(term, new, problem[unseen])
            elif isinstance(term, Path):
                result[unseen] += term.at(new, known)
            else:
                (same,) = look_up(known | term.labels, new, layout.by + term.names)
                result[unseen] += np.append(term.effect, 0)[same]
    result = np.where(cell < 0, _from_link(found, result), _estimates(found)[cell])
    for slope in _covariate_slopes(found):
        result += _along(slope, frame, problem)
    low, high = found.limits
    result = np.clip(result, np.append(low, -np.inf)[problem], np.append(high, np.inf)[problem])

    series = nw.new_series(NAME, result, backend=frame.implementation).to_native()
    if (index := nw.maybe_get_index(frame)) is not None:
        series.index = index
    return series


def predict_lazy(found: Findings, table: LazyFrame) -> Any:
    """The native table with one more column. Only ordered factors make it run a query."""
    layout, problems = found.layout, found.layout.problems
    terms = _unseen_terms(found, np.arange(problems.size))
    slopes = list(_covariate_slopes(found))
    for name in layout.by + layout.groups + [x for term in terms + slopes for x in term.names]:
        column_names(table, "data", name)
    table, plain = with_plain_names(table)
    if NAME in plain:
        raise ValueError(f"the table already has a column {NAME!r}; rename or drop it")
    known, schema, centres = _known(found), table.collect_schema(), _centres(found)
    by = {name: known[name] for name in layout.by}
    of_problem = {"centre": centres[:-1], "low": found.limits[0], "high": found.limits[1]}

    parts: list[nw.Expr] = []
    part: nw.Expr
    for k, term in enumerate(terms + slopes):
        if isinstance(term, Slope):
            of_problem |= {f"slope{k}": term.slope, f"centre{k}": term.centre}
            x = lazy_numbers(term.name, plain[term.name], schema[plain[term.name]])
            part = nw.when(x.is_finite()).then(nw.col(f"slope{k}") * (x - nw.col(f"centre{k}")))
        else:
            if isinstance(term, Path):
                labels, values = _tabulated(term, table, plain, known)
            else:
                labels, values = by | term.labels, term.effect
            if not len(values):
                parts.append(nw.lit(0.0))
                continue
            table = attach(table, plain, labels, {f"effect{k}": values})
            part = nw.col(f"effect{k}")
        parts.append(part.fill_null(0.0))
    table = attach(table, plain, by, {k: problems.expand(x) for k, x in of_problem.items()})
    table = attach(table, plain, known, {"own": _estimates(found)})

    unseen = sum(parts[: len(terms)], nw.col("centre").fill_null(float(centres[-1])))
    if _link_of(found) is not None:
        unseen = 1 / (1 + (0 - unseen).exp()) if _link_of(found) == "share" else unseen.exp()
    result = sum(parts[len(terms) :], nw.coalesce(nw.col("own"), unseen))
    if np.isfinite(found.limits).any():
        result = result.clip(nw.col("low").fill_null(-np.inf), nw.col("high").fill_null(np.inf))
    return with_result(table, plain, NAME, result).to_native()


def _tabulated(
    path: Path, table: LazyFrame, plain: dict[str, str], known: dict[str, Column]
) -> tuple[dict[str, Column], np.ndarray]:
    """The combinations of labels in a lazy table, which no join could foresee, and the path."""
    names = list(dict.fromkeys(path.found.layout.by + path.names))
    distinct = collect(table.select(plain[name] for name in names).unique())
    distinct = distinct.rename({plain[name]: name for name in names})
    columns = {name: distinct_labels(distinct.get_column(name)) for name in names}
    whole = np.all([places >= 0 for places, _ in columns.values()], 0)
    labels = {name: (places[whole], labels) for name, (places, labels) in columns.items()}
    return labels, path.at(distinct, known)[whole]


def _link_of(found: Findings) -> str | None:
    """The kind of outcome, if the method's effects add up on the scale of its link."""
    return found.method.outcome if found.method.accepts_levels else None


def _to_link(found: Findings, values: np.ndarray) -> np.ndarray:
    if (link := _link_of(found)) is None:
        return values
    tiny = np.finfo(float).tiny
    rest = np.maximum(1 - values, np.finfo(float).epsneg) if link == "share" else 1
    return np.log(np.maximum(values, tiny) / rest)


def _from_link(found: Findings, values: np.ndarray) -> np.ndarray:
    if (link := _link_of(found)) is None:
        return values
    return np.exp(-np.logaddexp(0, -values) if link == "share" else values)


def _known(found: Findings) -> dict[str, Column]:
    keys = found.layout.keys
    return {name: distinct_labels(keys.get_column(name)) for name in keys.columns}


def _estimates(found: Findings) -> np.ndarray:
    """Each cell's prediction [C]: its estimate, else its raw mean, else its problem's centre."""
    own = np.where(np.isnan(found.cells.estimate), found.mean, found.cells.estimate)
    centres = _from_link(found, _centres(found)[:-1])
    return np.where(np.isnan(own), found.layout.problems.expand(centres), own)


def _without_own_rows(found: Findings) -> np.ndarray:
    """What a new cell with each cell's target would get [C], or else that cell's raw mean.

    This, the centres and the terms are on the scale of the method's link, if it has one.
    """
    values = np.where(np.isnan(found.cells.unseen), found.mean, found.cells.unseen)
    if (unknown := np.isnan(values)).any():
        total = found.layout.problems.total
        average = quotient(total(np.nan_to_num(values)), total(1.0 * ~unknown), np.nanmean(values))
        values = np.where(unknown, average, values)
    return _to_link(found, values)


def _centres(found: Findings) -> np.ndarray:
    """What an unseen cell starts from in each problem, and last in an unseen problem [P + 1]."""
    values, problems = _without_own_rows(found), found.layout.problems
    return np.append(problems.sum(values) / problems.sizes, values.mean())


def _unseen_terms(found: Findings, needed: np.ndarray) -> list[Slope | Effect | Path]:
    """What the target and the levels add to an unseen cell, in the ``needed`` problems."""
    terms, problems = [], found.layout.problems
    if found.target is not None:
        terms = target_terms(found.target, problems, _without_own_rows(found), needed)
    return [*terms, *levels.unseen_terms(found), *paths_of(found)]


def _covariate_slopes(found: Findings) -> Iterator[Slope]:
    for k, name in enumerate(found.covariates):
        assert found.correlated is not None
        slope, centre = found.correlated.slopes
        yield Slope(name, slope[:, k], centre[:, k])


def _along(term: Slope, frame: Frame, problem: np.ndarray) -> np.ndarray:
    """What a numeric column adds to each row. With no value, or in no known problem, nothing."""
    gap = read_numbers(frame, term.name) - term.centre[problem]
    return term.slope[problem] * np.where(np.isfinite(gap) & (problem >= 0), gap, 0)
