"""Which method predicts a table's held-out rows best."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pcs_jax._engine.task import check_options
from pcs_jax._methods.registry import named_methods, resolve
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.fit import factors, read
from pcs_jax._tables.labels.frames import Table, as_table
from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.model.estimation import estimate
from pcs_jax._tables.model.outcomes import recognise, refuse_impossible_counts
from pcs_jax._tables.options import Options
from pcs_jax._tables.read import folds as folding
from pcs_jax._tables.read.reading import Columns, Reading, named_columns
from pcs_jax._tables.read.statistics import quotient
from pcs_jax._tables.read.target import Levels
from pcs_jax._tables.results.comparison import RAW, Comparison
from pcs_jax._text.display import counted


def compare(
    data: Any,
    y: str,
    groups: str | list[str],
    *,
    methods: Any = None,
    by: str | list[str] | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    folds: int = 5,
    seed: int = 0,
    variance: str = "auto",
    trials: str | None = None,
    exposure: str | None = None,
    target: str | list[str] | None = None,
    levels: str | list[str] | None = None,
) -> Comparison:
    """The cross-validated squared error of each method, beside that of the raw means.

    Args:
        methods: names or ``Method``s, or a dict from your own names to them; by default every
            method that applies. The raw means, ``ols``, are always among them.
        cluster: a column whose rows with one label stay in one fold.
        folds: the number of parts, each of which is predicted from the others.
        seed: decides which rows or clusters go in which fold.

    The other arguments are those of ``fit``, and the table may be lazy.

    Returns:
        A table of ``method, error, relative_error, relative_error_se``, best first, with
        ``tidy``, ``best``, ``remarks`` and ``plot``.
    """
    table = as_table(data)
    for name, value, least in (("folds", folds, 2), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    columns = named_columns(
        table,
        y,
        groups=groups,
        by=by,
        weights=weights,
        trials=trials,
        exposure=exposure,
        cluster=cluster,
        target=target,
        levels=levels,
    )
    raw = _options(resolve(RAW), dataclasses.replace(columns, target=[], cluster=None), variance)
    chosen = None if methods is None else _chosen(methods)
    for method in (chosen or {}).values():
        _options(method, columns, variance)
    if columns.levels and chosen and not any(one.accepts_levels for one in chosen.values()):
        raise ValueError("none of these methods can use levels; leave them out, or add multilevel")

    whole = read(table, dataclasses.replace(columns, levels=columns.levels or columns.groups))
    if raw.counted:
        refuse_impossible_counts(whole.statistics, whole.layout, columns.y, columns.trials)
    blocks = _blocks(table, columns, whole, variance, int(folds), np.random.default_rng(seed))
    training = _training(whole, blocks, int(folds))
    place = blocks.fold * len(whole.statistics.count) + blocks.cell
    problems = training.layout.problems
    scored = (problems.sum(training.statistics.count) > 0)[problems.index[place]]
    weight = scored * blocks.weight / blocks.weight.max()

    def losses(options: Options) -> np.ndarray:
        gap = blocks.sums.mean - _predictions(training, options, columns)[place]
        return np.bincount(blocks.unit, weight * (blocks.sums.square + gap**2)) / weight.sum()

    found, left_out, unclustered = {}, {}, []
    rivals = _applicable(whole, columns, raw) if chosen is None else chosen
    for name, method in ({RAW: raw.method} | rivals).items():
        try:
            options = raw if name == RAW else _options(method, columns, variance)
            found[name] = losses(options)
        except ValueError as error:
            # The folds are by groups only to the solver.
            cause = str(error).removeprefix("cannot shrink any by group: ")
            if chosen is not None or name == RAW:
                raise ValueError(f"cannot fit {name} with a fold held out: {cause}") from None
            left_out[name] = cause.split(";")[0]
        else:
            if name != RAW and options.cluster != columns.cluster:
                unclustered.append(name)

    used = counted(int(whole.statistics.count.sum()), "row")
    remarks = [
        f"Squared error in predicting {columns.y}, over {folds} folds of {blocks.held_out}.",
        f"{used} used, {whole.rows.describe()}.",
    ]
    if not scored.all():
        remarks.append(
            "A by group that lies within one fold cannot be predicted, and is not scored."
        )
    if unclustered:
        remarks.append(
            "Fitted as if rows were independent, since they cannot use cluster, here or in fit: "
            f"{', '.join(unclustered)}."
        )
    remarks += [f"Left out {name}: {reason}." for name, reason in left_out.items()]
    return Comparison(found, remarks, str(columns.y), whole.layout.keys.implementation)


def _chosen(methods: Any) -> dict[str, Method]:
    """The user's methods by name, without the raw means."""
    if isinstance(methods, Mapping):
        named = [(str(name), resolve(method)) for name, method in methods.items()]
    else:
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        resolved = map(resolve, methods if several else [methods])
        named = [(method_name(method), method) for method in resolved]
    if not named:
        raise ValueError("methods must name at least one method")
    chosen = dict(named)
    if len(chosen) < len(named):
        raise ValueError("two methods have the same name; give a dict from names to methods")
    if RAW in chosen and method_name(chosen.pop(RAW)) != RAW:
        raise ValueError(f"the name {RAW!r} is kept for the raw means")
    return chosen


def _applicable(whole: Reading, columns: Columns, raw: Options) -> dict[str, Method]:
    """The methods that suit this kind of outcome, these factors and this target."""
    outcome = recognise(whole.statistics, Problems(np.array([len(whole.layout.keys)])), raw.counted)
    kind = None
    if outcome.events.all():
        kind = "share" if outcome.share.all() else "count"
    shares_levels = bool(columns.levels) or len(columns.groups) > 1
    return {
        name: method()
        for name, method in named_methods().items()
        if name != RAW
        and method.outcome in (None, kind)
        and (shares_levels or not method.accepts_levels)
        and (method.accepts_target or not columns.target)
        and (method.max_cells is None or whole.layout.problems.sizes.max() <= method.max_cells)
    }


def _options(method: Method, columns: Columns, variance: str) -> Options:
    check_options(method, target=bool(columns.target))
    return Options(
        outcome=columns.y,
        method=method,
        level=None,
        variance=variance,
        cluster=columns.cluster if method.accepts_covariance else None,
        trials=columns.trials,
        exposure=columns.exposure,
    )


def _blocks(
    table: Table,
    columns: Columns,
    whole: Reading,
    variance: str,
    folds: int,
    rng: np.random.Generator,
) -> folding.Blocks:
    if columns.cluster is not None:
        return folding.cluster_blocks(table, columns, folds, rng)
    trials = columns.trials is not None
    modelled = columns.size is not None and columns.weights is None
    modelled = modelled and variance in ("auto", "pooled")
    if modelled and folding.can_be_thinned(whole.statistics, trials):
        return folding.event_blocks(whole.statistics, trials, folds, rng)
    if (rows := int(whole.statistics.count.sum())) < folds:
        raise ValueError(f"{folds} folds need as many rows, but {rows} can be used")
    return folding.row_blocks(table, columns, folds, rng)


def _training(whole: Reading, blocks: folding.Blocks, folds: int) -> Reading:
    """Every fold's training cells as further problems of one batch, so that it compiles once."""
    layout, target = whole.layout, whole.target
    cells = np.tile(np.arange(len(layout.keys)), folds)
    problems = Problems(np.tile(layout.problems.sizes, folds))
    levels = Levels()
    levels.update({name: codes[cells] for name, codes in (whole.levels or {}).items()})
    return Reading(
        statistics=folding.training_sums(blocks, whole.statistics, folds),
        layout=dataclasses.replace(layout, keys=layout.keys[cells], problems=problems),
        rows=whole.rows,
        target=None if target is None else dataclasses.replace(target, design=target.design[cells]),
        levels=levels,
    )


def _predictions(training: Reading, options: Options, columns: Columns) -> np.ndarray:
    """What ``predict`` would give each training cell, with or without rows."""
    method, sums, problems = options.method, training.statistics, training.layout.problems
    found = estimate(
        sums if options.cluster is not None else dataclasses.replace(sums, pairs=None),
        training.layout,
        options,
        rows=training.rows,
        target=training.target if method.accepts_target else None,
        levels=training.levels if method.accepts_levels and factors(method, columns) else None,
    )
    overall = quotient(problems.sum(sums.count * sums.mean), problems.sum(sums.count))
    new = np.where(np.isnan(found.cells.fitted), problems.to_rows(overall), found.cells.fitted)
    raw = np.where(sums.count > 0, sums.mean, new)
    return np.where(np.isnan(found.cells.estimate), raw, found.cells.estimate)
