"""Which method predicts a table's held-out rows best."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pcs_jax._cells.dispersion import evidence_of_dispersion
from pcs_jax._methods.registry import named_methods, resolve
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.labels.frames import as_table
from pcs_jax._tables.labels.layout import Problems, describe_left_out
from pcs_jax._tables.model.estimation import estimate
from pcs_jax._tables.model.outcomes import check_events, pearson, recognise
from pcs_jax._tables.options import Columns, Options, takes_clusters
from pcs_jax._tables.read import folds as folding
from pcs_jax._tables.read.levels import with_factors
from pcs_jax._tables.read.reading import Reading
from pcs_jax._tables.read.rows import read_rows
from pcs_jax._tables.results.comparison import RAW, Comparison
from pcs_jax._tables.results.prediction import predict_cells
from pcs_jax._text.display import counted
from pcs_jax._text.names import MethodName, VarianceRule, WeightType

Choice = MethodName | Method


def compare(
    data: Any,
    y: str,
    groups: str | list[str],
    *,
    methods: Choice | Iterable[Choice] | Mapping[str, Choice] | None = None,
    by: str | list[str] | None = None,
    weights: str | None = None,
    weight_type: WeightType = "relative",
    cluster: str | None = None,
    folds: int = 5,
    seed: int = 0,
    variance: VarianceRule = "auto",
    trials: str | None = None,
    exposure: str | None = None,
    target: str | list[str] | None = None,
    levels: str | list[str] | None = None,
    ordered: str | list[str] | None = None,
) -> Comparison:
    """The cross-validated squared error of each method, beside that of the raw means.

    Args:
        methods: names or ``Method``s, or a dict from your own names to them; by default every
            method that applies. The raw means, ``ols``, are always among them.
        cluster: a column whose rows with one label stay in one fold.
        folds: the number of parts, each of which is predicted from the others.
        seed: decides which rows or clusters go in which fold.

    The other arguments and the methods' names are those of ``fit``, and the table may be lazy.

    Returns:
        A ``Comparison``: a table of ``method, error, relative_error, relative_error_se``, best
        first, with ``tidy``, ``best``, ``remarks`` and ``plot``.

    Example:
        >>> import numpy as np, polars as pl, pcs_jax as pcs
        >>> noise = np.random.default_rng(0).normal(size=40)
        >>> data = pl.DataFrame({"shop": np.arange(40) % 4, "sales": noise})
        >>> pcs.compare(data, "sales", "shop", methods=["pcs"]).best
        'pcs'
    """
    arguments, table = dict(locals()), as_table(data)
    for name, value, least in (("folds", folds, 2), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    columns = Columns.named(table, arguments)
    raw = _options(resolve(RAW), dataclasses.replace(columns, target=[], cluster=None), variance)
    chosen = None if methods is None else _chosen(methods)
    for method in (chosen or {}).values():
        _options(method, columns, variance)
    for option, able in (("ordered", "accepts_order"), ("levels", "accepts_levels")):
        if (
            getattr(columns, option)
            and chosen
            and not any(getattr(x, able) for x in chosen.values())
        ):
            raise ValueError(
                f"none of these methods can use {option}; leave that out, or add multilevel"
            )

    whole = read_rows(table, columns.with_default_factors())
    check_events(whole.statistics, whole.layout, raw)
    rng = np.random.default_rng(seed)
    dealing = "cell" if variance == "auto" and _overdispersed(whole, columns) else variance
    blocks = folding.cut(table, columns, whole.statistics, dealing, int(folds), rng)
    training = folding.training(whole, blocks, int(folds))
    place = blocks.fold * len(whole.statistics.count) + blocks.cell
    scored = training.layout.problems.total(training.statistics.count)[place] > 0
    weight = scored * blocks.sums.total() / blocks.sums.total().max()
    # With no cell in two clusters, the clusters can only make up the folds.
    nested = columns.cluster is not None and np.bincount(blocks.cell).max() == 1
    # Events that were dealt at random can show no dispersion.
    rule = "pooled" if blocks.dealt_events else variance
    for_raw = training
    if whole.statistics.count.max() == 1 and not columns.counted:
        # Single rows give no variance, and the raw means need none to predict.
        equal = dataclasses.replace(
            training.statistics, square=np.ones_like(training.statistics.mean)
        )
        for_raw = dataclasses.replace(training, statistics=equal, given="equal variances")
        raw = dataclasses.replace(raw, variance="auto")

    def attempt(name: str, method: Method) -> np.ndarray | str:
        """The method's share of its error in each unit, or why it could not be fitted."""
        try:
            options = raw if name == RAW else _options(method, columns, rule, nested)
            gap = (
                blocks.sums.mean
                - _predictions(for_raw if name == RAW else training, options)[place]
            )
        except ValueError as error:
            # The folds are by groups only to the solver.
            cause = str(error).removeprefix("cannot shrink any by group: ")
            if chosen is not None or name == RAW:
                raise ValueError(f"cannot fit {name} with a fold held out: {cause}") from None
            return cause.split(";")[0]
        return np.bincount(blocks.unit, weight * (blocks.sums.square + gap**2)) / weight.sum()

    rivals = {RAW: raw.method} | (_applicable(whole, columns) if chosen is None else chosen)
    tried = dict(zip(rivals, map(attempt, rivals, rivals.values()), strict=True))
    found = {name: losses for name, losses in tried.items() if not isinstance(losses, str)}
    unclustered = [
        name
        for name in found
        if name != RAW
        and _options(rivals[name], columns, rule, nested).columns.cluster != columns.cluster
    ]
    informed = columns.target or any(rivals[name].accepts_levels for name in found)
    if not (training.statistics.count[place].any() or informed):
        raise ValueError(
            "nothing was tested, since each cell lies within one fold; use coarser groups or finer "
            "clusters, or for one row to a cell give whole events with trials or exposure, and no "
            "weights"
        )

    used = counted(int(whole.statistics.count.sum()), "row")
    remarks = [
        f"Squared error in predicting {columns.y}, over {folds} folds of {blocks.held_out}.",
        f"{used} used, {describe_left_out(whole.left_out)}.",
    ]
    if not scored.all():
        remarks.append(
            "A by group that lies within one fold cannot be predicted, and is not scored."
        )
    if unclustered:
        remarks.append(
            "Fitted as if rows were independent, since they cannot use these clusters, here or in "
            f"fit: {', '.join(unclustered)}."
        )
    remarks += [
        f"Left out {name}: {reason}." for name, reason in tried.items() if name not in found
    ]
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


def _overdispersed(whole: Reading, columns: Columns) -> bool:
    """Whether a row's events come in clumps, so that the folds must hold whole rows."""
    statistics, together = whole.statistics, Problems(np.array([len(whole.statistics.count)]))
    outcome = recognise(statistics, together, columns.counted)
    return bool(evidence_of_dispersion(*pearson(statistics, outcome, together))[0] > 3)


def _applicable(whole: Reading, columns: Columns) -> dict[str, Method]:
    """The methods that suit this kind of outcome, these factors and this target."""
    outcome = recognise(
        whole.statistics, Problems(np.array([len(whole.layout.keys)])), columns.counted
    )
    kind = None
    if outcome.events.all():
        kind = "share" if outcome.share.all() else "count"
    shares_levels = bool(columns.levels or columns.ordered) or len(columns.groups) > 1
    return {
        name: method()
        for name, method in named_methods().items()
        if name != RAW
        and method.outcome in (None, kind)
        and (shares_levels or not method.accepts_levels or bool(columns.target and method.outcome))
        and (method.accepts_target or not columns.target)
        and (method.max_cells is None or whole.layout.problems.sizes.max() <= method.max_cells)
    }


def _options(method: Method, columns: Columns, variance: str, nested: bool = False) -> Options:
    """The options without the clusters and levels that this method cannot use."""
    clustered = method.accepts_covariance or (takes_clusters(method) and not nested)
    usable = dataclasses.replace(
        columns if method.accepts_levels else columns.without_factors(),
        cluster=columns.cluster if clustered else None,
    )
    return Options(
        columns=with_factors(usable, method), method=method, level=None, variance=variance
    )


def _predictions(training: Reading, options: Options) -> np.ndarray:
    """What ``predict`` would give each training cell."""
    columns = options.columns
    reading = dataclasses.replace(
        training,
        target=training.target if columns.target else None,
        levels=training.levels if columns.levels else None,
    )
    return predict_cells(estimate(reading, options))[0]
