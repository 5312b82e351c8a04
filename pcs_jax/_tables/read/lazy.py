"""Reading a lazy table: its engine sums the rows, and only the cells come back.

One pass sums powers of each row's distance d from an origin near the data. A second pass, about
each cell's own mean, follows under weights, whose shares need the cells' totals, and where a cell
lies so far from the origin that its spread would lose digits.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels.codes import distinct_labels, encode
from pcs_jax._tables.labels.engines import (
    Aggregate,
    aggregate,
    collect,
    require_rereadable,
    with_plain_names,
)
from pcs_jax._tables.labels.frames import Frame, LazyFrame, is_numeric, lazy_numbers, read_numbers
from pcs_jax._tables.labels.joins import attach
from pcs_jax._tables.labels.layout import Placement, RowFilter, describe_row, lay_out
from pcs_jax._tables.options import Columns
from pcs_jax._tables.read.reading import Reading
from pcs_jax._tables.read.screening import Rule, infinite, rules
from pcs_jax._tables.read.statistics import CellStatistics, Pairs, from_sums, row_terms, sum_pairs
from pcs_jax._tables.read.target import varies

_ORIGIN_ROWS = 1024
# The most that a cell's squared distance from the origin may exceed its variance by.
_FARTHEST = 1e5
_FOR_PAIRS = ("share", "concentration", "residual")


@dataclasses.dataclass(frozen=True)
class _Query:
    """The rows with our columns added, and what to ask of each group of them."""

    table: LazyFrame  # y, w, t and repeats are null in a row that is left out
    plain: dict[str, str]  # each of the user's columns' name in the table
    keys: list[str]  # the user's columns to group by
    screens: dict[str, Aggregate]  # the aggregates that count and check rows
    rules: list[Rule]  # rule0, rule1, ... count the rows left after each, or those at fault


@dataclasses.dataclass(frozen=True)
class _Sums:
    """What came back: a group for each combination of the keys, and the cell of each one kept."""

    numbers: Frame
    placed: Placement

    def of_groups(self, name: str) -> np.ndarray:
        return self.placed.rows.apply(read_numbers(self.numbers, name))

    def total(self, name: str) -> np.ndarray:
        return self.placed.cells.sum(self.of_groups(name))

    def extreme(self, name: str, pick: np.ufunc) -> np.ndarray:
        return self.placed.cells.extreme(pick, self.of_groups(name))


def read_lazy(table: LazyFrame, columns: Columns) -> Reading:
    """What ``read_eager`` would give on the collected table."""
    if columns.covariates:
        raise ValueError(
            "covariates need the rows themselves, so a lazy table cannot have them; "
            "collect it first"
        )
    query, d = _query(table, columns), nw.col("d")
    weighted = columns.weights is not None and columns.weight_type != "frequency"
    if not weighted and columns.size is None:
        origin, terms = _origin(query.table), dict(row_terms(d))
        first = _run(query, query.table.with_columns(d=nw.col("y") - origin), terms, columns)
        statistics = _statistics(first, first, terms, origin, None, columns)
        varied = statistics.high > statistics.low
        if (varied & ((statistics.mean - origin) ** 2 > _FARTHEST * statistics.square)).any():
            sums = _run_again(query, first, columns, {"origin": statistics.mean}, terms)
            statistics = _statistics(first, sums, terms, statistics.mean, None, columns)
    else:
        terms = {"total": nw.col("w"), "weighted": nw.col("w") * nw.col("y")}
        first = _run(query, query.table, terms, columns)
        total, share = first.total("total"), nw.col("w") / nw.col("whole")
        cells = {"origin": first.total("weighted") / total, "whole": total}
        both = weighted and columns.size is not None
        terms = dict(row_terms(d, share, nw.col("t") if both else None))
        for_pairs = {} if columns.cluster is None else {"share": share, "residual": d}
        sums = _run_again(query, first, columns, cells, terms | for_pairs)
        statistics = _statistics(first, sums, terms, cells["origin"], total, columns)
    placed = first.placed._replace(frame=_with_numeric_targets(first, query, columns))
    return Reading.of(statistics, placed, columns)


def _query(table: LazyFrame, columns: Columns) -> _Query:
    table, plain = with_plain_names(table)
    schema = table.collect_schema()
    clusters = [] if columns.cluster is None else [columns.cluster]
    labelled = [name for name in columns.target if not is_numeric(schema[plain[name]])]
    keys = list(dict.fromkeys(columns.by + columns.groups + clusters + columns.levels + labelled))
    targets = [name for name in columns.target if name not in keys]
    table = table.with_columns(
        lazy_numbers(name, plain[name], schema[plain[name]]).alias(f"number_{plain[name]}")
        for name in dict.fromkeys(columns.numbers + targets)
    )
    number = {name: nw.col(f"number_{plain[name]}") for name in columns.numbers + targets}

    if columns.weights is None and columns.size is None:
        # The count and the range of y tell all that its rules ask, at less cost.
        table, asked = table.with_columns(y=number[columns.y]), list(rules(columns, number))[:1]
        screens = {"rule0": Aggregate("count", "y")}
    else:
        asked = list(rules(columns, number))
        table = table.with_columns(**_screened(asked, columns, number))
        screens = {f"rule{k}": Aggregate("count", f"rule{k}") for k in range(len(asked))}

    y = nw.col("y")
    screens |= {how: Aggregate(how, "y") for how in ("len", "min", "max")}
    if columns.size is not None or not schema[plain[columns.y]].is_integer():
        table = table.with_columns(fraction=(y - y.round()).abs())
        screens["fraction"] = Aggregate("max", "fraction")
    for name in targets:
        used = f"target_{plain[name]}"
        table = table.with_columns(nw.when(~y.is_null()).then(number[name]).alias(used))
        screens |= {f"{used}_{how}": Aggregate(how, used) for how in ("min", "max", "count")}
    return _Query(table, plain, keys, screens, asked)


def _screened(
    asked: list[Rule], columns: Columns, number: dict[str, nw.Expr]
) -> dict[str, nw.Expr]:
    """The columns y, w and t under weights or a size, and one to count for each rule."""
    added, kept = {}, nw.lit(True)
    for k, rule in enumerate(asked):
        if rule.reason is not None:
            kept = kept & ~rule.rows.fill_null(False)
        added[f"rule{k}"] = nw.when(kept if rule.fault is None else kept & rule.rows).then(True)
    weight, size = (
        nw.lit(1.0, nw.Float64) if name is None else number[name]
        for name in (columns.weights, columns.size)
    )
    size = nw.when(kept).then(size)
    if columns.weight_type == "frequency":
        added["repeats"], weight = nw.when(kept).then(weight), nw.lit(1.0, nw.Float64)
    return added | {"y": number[columns.y] / size, "w": weight * size, "t": size}


def _origin(table: LazyFrame) -> float:
    """A typical outcome among the first rows."""
    y = read_numbers(collect(table.select("y").head(_ORIGIN_ROWS)), "y")
    y = np.sort(y[np.isfinite(y)])
    return float(y[len(y) // 2]) if len(y) else 0.0


def _run_again(
    query: _Query,
    first: _Sums,
    columns: Columns,
    cells: dict[str, np.ndarray],
    terms: dict[str, nw.Expr],
) -> _Sums:
    """The second pass, in which each row knows the values of its cell."""
    known = {x.name: distinct_labels(x) for x in first.placed.layout.keys.iter_columns()}
    table = attach(query.table, query.plain, known, cells, keep_order=False)
    table = table.with_columns(d=nw.col("y") - nw.col("origin"))
    sums = _run(query, table, terms, columns, screen=False)
    if not np.array_equal(sums.total("count"), first.total("count")):
        raise different_rows()
    return sums


def different_rows() -> ValueError:
    """The error for two passes that disagree."""
    return ValueError(
        "the lazy table gave different rows when it was read again; "
        "seed any sampling in it, or collect it first"
    )


def _run(
    query: _Query,
    table: LazyFrame,
    terms: dict[str, nw.Expr],
    columns: Columns,
    screen: bool = True,
) -> _Sums:
    """One pass, which sums ``terms`` in each group."""
    keys = [query.plain[name] for name in query.keys]
    if columns.weight_type == "frequency":
        repeats = nw.col("repeats")
        terms = {name: term * repeats for name, term in terms.items()} | {"repeats": repeats}
    asked = {name: Aggregate("sum", name) for name in terms} | {"count": Aggregate("count", "y")}
    if screen:
        asked |= query.screens
    numbers = aggregate(table.with_columns(**terms), keys, asked)
    if screen:
        require_rereadable(query.table)
    labels = numbers.select(keys).rename(dict(zip(keys, query.keys, strict=True)))

    count = read_numbers(numbers, "count").astype(np.int64)
    rows = RowFilter(len(numbers), counts=count)
    if screen:
        rows.left_out = _apply_rules(query.rules, numbers, labels, columns)
    if columns.cluster is not None:
        missing = encode(labels.get_column(columns.cluster)).values < 0
        rows.drop(missing, f"with no {columns.cluster}")
    return _Sums(numbers, lay_out(labels, columns.by, columns.groups, rows))


def _apply_rules(
    asked: list[Rule], numbers: Frame, labels: Frame, columns: Columns
) -> dict[str, int]:
    """Raise for the first fault, or return how many rows were left out for each reason."""

    def refuse(wrong: Any, fault: str) -> None:
        if wrong.any():
            cell = describe_row(labels, columns.by + columns.groups, wrong.argmax())
            raise ValueError(f"{fault} where {cell}")

    left_out, before = {}, int(read_numbers(numbers, "len").sum())
    for k, (_, reason, fault) in enumerate(asked):
        found = read_numbers(numbers, f"rule{k}")
        if fault is not None:
            refuse(found > 0, fault)
        elif lost := before - int(found.sum()):
            left_out[str(reason)], before = lost, before - lost
    ends = [read_numbers(numbers, end) for end in ("min", "max")]
    refuse(np.isinf(ends).any(0), infinite(columns.y))
    return left_out


def _statistics(
    first: _Sums, sums: _Sums, terms: Iterable[str], origin: Any, total: Any, columns: Columns
) -> CellStatistics:
    """The statistics from the ``terms`` about the ``origin``. ``total`` is Σw, or else None."""
    counter = "repeats" if columns.weight_type == "frequency" else "count"
    count, pairs = sums.total(counter), None
    whole = np.ones(len(count), bool)
    if "fraction" in first.numbers.columns:
        whole = first.extreme("fraction", np.maximum) == 0
    if columns.cluster is not None:
        frame, rows, _, cells, _ = sums.placed
        size, score = sums.of_groups(counter), sums.of_groups("first")
        if total is None:
            each = cells.expand(1 / count)
            share, concentration, residual, score = size * each, size * each**2, score, score * each
        else:
            share, concentration, residual = map(sums.of_groups, _FOR_PAIRS)
        shift = cells.expand(cells.sum(score))
        score, residual = score - share * shift, residual - size * shift
        cluster = rows.codes(encode(frame.get_column(columns.cluster))).values
        pairs, _ = sum_pairs(
            Pairs(cells.index, cluster, size, share, concentration, score, residual)
        )
    return from_sums(
        {name: sums.total(name) for name in terms},
        origin,
        count,
        total,
        low=first.extreme("min", np.minimum),
        high=first.extreme("max", np.maximum),
        whole=whole,
        size=None if columns.size is None else total,
        pairs=pairs,
    )


def _with_numeric_targets(sums: _Sums, query: _Query, columns: Columns) -> Frame:
    """The groups' labels, and their value in each numeric target: NaN if a row has none."""
    (frame, rows, layout, cells, _), count = sums.placed, read_numbers(sums.numbers, "count")
    for name in columns.target:
        if name not in query.keys:
            low, high, given = (
                read_numbers(sums.numbers, f"target_{query.plain[name]}_{part}")
                for part in ("min", "max", "count")
            )
            if (varying := rows.apply(low < high)).any():
                raise varies("target", name, layout, cells.index[varying.argmax()])
            values = np.where(given == count, low, np.nan)
            frame = frame.with_columns(nw.new_series(name, values, backend=frame.implementation))
    return frame
