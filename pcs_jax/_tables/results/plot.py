"""A fit as a figure."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pcs_jax._plots.canvas import MAX_PANELS
from pcs_jax._plots.means import Panel, plot_means
from pcs_jax._plots.paths import Axis, Paths, plot_paths
from pcs_jax._protocol.method import method_name
from pcs_jax._tables.labels import matching
from pcs_jax._tables.labels.codes import Codes, cross, densify, distinct_labels
from pcs_jax._tables.model.findings import Findings
from pcs_jax._tables.read.levels import Levels


def plot_fit(found: Findings, by: Any = None) -> Any:
    """A panel for each of the chosen problems."""
    layout, problems, cells = found.layout, found.layout.problems, found.cells
    chosen = range(problems.size) if by is None else _chosen(found, by)
    if len(chosen) > MAX_PANELS:
        raise ValueError(
            f"a plot is limited to {MAX_PANELS} by groups, and there are {len(chosen):,}; "
            "choose them with plot(by=[...]), or fit only those"
        )
    keys, split = layout.keys.rows(), len(layout.by)
    spans = [slice(problems.starts[k], problems.starts[k] + problems.sizes[k]) for k in chosen]
    titles = [
        ", ".join(
            f"{name} = {label}" for name, label in zip(layout.by, keys[own.start], strict=False)
        )
        for own in spans
    ]
    numbers = (found.mean, cells.estimate, cells.lower, cells.upper)
    words = _axis_title(found), method_name(found.method), found.level
    if found.levels is not None and found.levels.ordered:
        axis, position, series, names = _along(found, found.levels)
        paths = [
            Paths(title, *(x[own] for x in (series, position, *numbers)))
            for title, own in zip(titles, spans, strict=True)
        ]
        return plot_paths(paths, names, axis, *words)
    panels = [
        Panel(
            title,
            [", ".join(map(str, key[split:])) for key in keys[own]],
            *(x[own] for x in (*numbers, cells.fitted)),
        )
        for title, own in zip(titles, spans, strict=True)
    ]
    return plot_means(panels, *words)


def _chosen(found: Findings, by: Any) -> list[int]:
    """The problems with these ``by`` labels."""
    if (keys := found.layout.problem_keys()) is None:
        raise ValueError("plot(by=...) chooses among by groups, and this fit has none")
    names = found.layout.by
    one = not isinstance(by, Iterable) or isinstance(by, str if len(names) == 1 else str | tuple)
    columns, chosen = [distinct_labels(keys.get_column(name)) for name in names], []
    for key in [by] if one else by:
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) != len(names):
            raise ValueError(f"each of plot's by groups needs a label for each of {names}: {key!r}")
        same = [
            places == matching.find(name, [part], labels)[0]
            for name, part, (places, labels) in zip(names, parts, columns, strict=True)
        ]
        if not (where := np.all(same, 0)).any():
            raise ValueError(f"this fit has no by group {key!r}")
        chosen.append(int(where.argmax()))
    if not chosen:
        raise ValueError("plot's by must list at least one by group")
    return chosen


def _axis_title(found: Findings) -> str:
    if found.per is not None:
        share = (found.limits[1] == 1).all()
        return f"{'share' if share else 'rate'}: {found.outcome} per {found.per}"
    return f"share of {found.outcome}" if (found.limits[1] == 1).all() else str(found.outcome)


def _along(found: Findings, levels: Levels) -> tuple[Axis, np.ndarray, np.ndarray, list[str]]:
    """The ordered column with most labels, each cell's position and series [C], and their names."""
    name = max(levels.ordered, key=lambda x: len(levels.labels[x]))
    labels, position = levels.labels[name], levels.positions(name)
    kind, ticks = matching.kind_of(labels[0]), {}
    if (levels.orders or {})[name] is not None or kind in (matching.OTHER, matching.CLOCK):
        ticks = dict(zip(position, map(str, labels), strict=True))
    elif kind in (matching.MOMENT, matching.INSTANT):
        position = np.rint(position * matching.DAY / 1000).astype(np.int64).astype("M8[us]")
    title = f"{name} (days)" if kind == matching.DURATION and not ticks else str(name)

    # A line joins the cells that differ only along the axis, even if the model shares a path.
    keys, places = found.layout.keys, levels.places[name]
    columns = {x: distinct_labels(keys.get_column(x)) for x in found.layout.groups}
    others = {
        x: (own, known)
        for x, (own, known) in columns.items()
        if len(np.unique(own * len(labels) + places)) > len(np.unique(places))
    }
    codes = [Codes(own, len(known)) for own, known in others.values()]
    series, example = densify(cross([Codes(np.zeros_like(places), 1), *codes]))
    names = [
        ", ".join(f"{x} = {known[own[cell]]}" for x, (own, known) in others.items())
        for cell in example
    ]
    return Axis(title, ticks), position[places], series, names
