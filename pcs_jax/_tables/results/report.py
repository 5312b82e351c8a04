"""A fit in words and as a table for people to read."""

import html
from collections.abc import Callable, Sequence

import numpy as np

from pcs_jax._protocol.method import method_name
from pcs_jax._tables.labels.frames import free_names
from pcs_jax._tables.labels.layout import describe_left_out
from pcs_jax._tables.model.findings import Findings
from pcs_jax._tables.results import levels
from pcs_jax._text.display import counted, decimals_for, html_table, number, printable, text_table

_MANY_CELLS = 20
_ROWS_SHOWN = 40


def remarks(found: Findings) -> list[str]:
    """What a user should know before relying on the estimates."""
    layout, problems = found.layout, found.layout.problems
    scope = f" in {counted(problems.size, 'by group')}" if layout.by else ""
    lines = [
        f"{method_name(found.method)} on {found.outcome}: "
        f"{counted(len(found.mean), 'cell')}{scope}, {found.variance_source}.",
        f"{counted(found.rows_used, 'row')} used, {describe_left_out(found.left_out)}.",
        *_shrinkage(found),
        f"lower and upper are {100 * found.level:g}% {_promise(found)}.",
        *_cautions(found),
    ]
    for message, times in found.trouble.tally().items():
        lines.append(
            f"In {counted(times, 'by group')}, {message}." if layout.by else f"Warning: {message}."
        )
    if (strength := found.method._pcs_strength()) is not None:
        lines += _advice_on_pcs(found, strength)
    shown = free_names(layout.keys.columns, [*found.columns(), "note"])
    for name, free in zip(layout.keys.columns, shown, strict=True):
        if free != name:
            lines.append(f"Your column {name!r} is shown as {free!r}, since a result has its name.")
    return [printable(line) for line in lines]


def _shrinkage(found: Findings) -> list[str]:
    """How far the means moved, and the variances that moved them."""
    results, lines = found.problems, []
    factors = results.factor_variances
    if len(moved := found.moved()):
        toward = "the target" if found.target else "their common mean"
        if factors is not None:
            toward = "the fit of their levels"
        elif (np.abs(found.cells.unseen - found.cells.fitted) > 0).any():
            toward = "the target"
        typical = " in the median cell" if np.ptp(moved) > 1e-3 else ""
        lines.append(f"The means moved {np.median(moved):z.1%} of the way to {toward}{typical}.")
    if factors is not None:
        lines += levels.remarks(found)
    elif len(results.tau2) == 1 and np.isfinite(tau2 := results.tau2[0]):
        lines.append(f"The variance of the true means about it is estimated at {tau2:.6g}.")
    return lines


def _promise(found: Findings) -> str:
    method = found.method
    if method.interval == "own":
        return method.interval_promise or "intervals that cover on average over the cells"
    if method.interval == "robust" and getattr(method, "tau2", None) is not None:
        return "posterior intervals under the given τ², which cover on average over the cells"
    if method.interval == "robust":
        return "robust empirical Bayes intervals, which cover on average over the cells"
    if found.scored.all():
        kind = "shares" if (found.limits[1] == 1).all() else "counts"
        return f"score intervals for {kind}, which cover each cell and contain the raw mean"
    if found.scored.any():
        return "OLS intervals, or score intervals for shares and counts, which cover each cell"
    return "OLS intervals, which cover each cell and are centred on the raw mean"


def _cautions(found: Findings) -> list[str]:
    layout, lines = found.layout, []
    for message, where in found.cautions.items():
        where = where & (found.trouble.codes == 0)
        if not where.any():
            continue
        scope = ""
        if (keys := layout.problem_keys()) is not None:
            first = zip(layout.by, keys[[int(where.argmax())]].rows()[0], strict=True)
            labels = ", ".join(f"{name} = {label!r}" for name, label in first)
            scope = f" for {counted(int(where.sum()), 'by group')} (the first has {labels})"
        lines.append(f"Caution{scope}: {message}.")
    return lines


def _advice_on_pcs(found: Findings, strength: float) -> list[str]:
    solved = found.problems.status == 0
    dof = found.problems.residual_dof[solved]

    def where(mask: np.ndarray) -> str:
        return f" ({counted(int(mask.sum()), 'by group')})" if found.layout.by else ""

    lines = []
    if (few := dof < 3).any():
        size = "three cells beyond the target's columns" if found.target else "four cells"
        lines.append(
            f"With fewer than {size}{where(few)}, PCS has no guarantee of beating the raw means; "
            "use the method ols, or more cells."
        )
    if (many := dof + 1 >= _MANY_CELLS * max(strength, 1)).any():
        lines.append(
            f"With this many cells{where(many)}, PCS can gain little, at most about "
            f"{2 * strength / (dof[many].min() + 1):.1%} of the risk; use the method eb, "
            "or see which suits these data with pcs.compare (pcs-jax compare)."
        )
    return lines


def _table(found: Findings, render: Callable[..., str], limit: int | None) -> str:
    size = len(found.mean)
    cut = limit is not None and size > limit
    shown = np.r_[: _ROWS_SHOWN // 2, size - _ROWS_SHOWN // 2 : size] if cut else np.arange(size)
    keys, numbers = found.layout.keys[shown], {k: x[shown] for k, x in found.columns().items()}
    decimals = decimals_for(numbers["se"] if (numbers["se"] > 0).any() else numbers["mean"] / 100)
    columns: dict[str, Sequence[str]] = {
        name: [f"{x:.10g}" if name == "count" else number(x, decimals) for x in values]
        for name, values in numbers.items()
        if name != "count" or not np.isnan(values).all()
    }
    numeric = [False] * len(keys.columns) + [True] * len(columns)
    if found.notes.codes[shown].any():
        columns["note"] = [found.notes.texts[code] for code in found.notes.codes[shown]]
        numeric.append(False)
    header = [*map(str, free_names(keys.columns, [*numbers, "note"])), *columns]
    values = zip(*columns.values(), strict=True)
    rows = [[*map(str, key), *row] for key, row in zip(keys.rows(), values, strict=True)]
    if cut:
        rows.insert(_ROWS_SHOWN // 2, ["..."] * len(header))
    return render(header, rows, numeric)


def as_text(found: Findings, limit: int | None = _ROWS_SHOWN) -> str:
    """The table alone, without its middle if it has more than ``limit`` rows."""
    return _table(found, text_table, limit)


def as_html(found: Findings) -> str:
    """The table and the remarks, for a notebook."""
    lines = "<br>".join(map(html.escape, remarks(found)))
    table = _table(found, html_table, _ROWS_SHOWN)
    return f'{table}<p class="tex2jax_ignore mathjax_ignore">{lines}</p>'
