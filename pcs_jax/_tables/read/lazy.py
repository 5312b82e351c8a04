"""Reading a lazy table: its engine sums the rows, and only the cells come back.

One pass sums powers of each row's distance d from an origin near the data. A second pass, about
each cell's own mean, follows under weights, whose shares need the cells' totals, and where a cell
lies so far from the origin that its spread would lose digits.
"""

import dataclasses
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels.codes import Codes, cross, densify, distinct_labels, encode
from pcs_jax._tables.labels.engines import Aggregate, aggregate, collect, with_plain_names
from pcs_jax._tables.labels.frames import Frame, LazyFrame, read_numbers
from pcs_jax._tables.labels.joins import attach
from pcs_jax._tables.labels.layout import Layout, RowFilter, Segments, describe_row, lay_out
from pcs_jax._tables.read.reading import Columns, Reading
from pcs_jax._tables.read.statistics import LEAST_REMAINDER, CellStatistics, Pairs, Weighted
from pcs_jax._tables.read.target import read_levels, read_target, varies

_ORIGIN_ROWS = 1024
# The most that a cell's squared distance from the origin may exceed its variance by.
_FARTHEST = 1e5


@dataclasses.dataclass(frozen=True)
class _Query:
    """The rows with our columns added, and what to ask of each group of them."""

    table: LazyFrame  # y, w and t are null in a row that is left out
    plain: dict[str, str]  # each of the user's columns' name in the table
    keys: list[str]  # the user's columns to group by
    screens: dict[str, Aggregate]  # the aggregates that count and check rows
    reasons: list[str]  # for leaving rows out; kept0, kept1, ... count the rows left after each


@dataclasses.dataclass(frozen=True)
class _Sums:
    """What came back: a group for each combination of the keys, and the cell of each one kept."""

    labels: Frame
    numbers: Frame
    rows: RowFilter
    layout: Layout
    cells: Segments
    example: np.ndarray

    def of_groups(self, name: str) -> np.ndarray:
        return self.rows.apply(read_numbers(self.numbers, name))

    def total(self, name: str) -> np.ndarray:
        return self.cells.sum(self.of_groups(name))

    def extreme(self, name: str, pick: np.ufunc) -> np.ndarray:
        result = read_numbers(self.numbers, name)[self.example]
        pick.at(result, self.cells.index, self.of_groups(name))
        return result


def read_lazy(table: LazyFrame, columns: Columns) -> Reading:
    """What ``read_eager`` would give on the collected table."""
    if columns.covariates:
        raise ValueError(
            "covariates need the rows themselves, so a lazy table cannot have them; "
            "collect it first"
        )
    query = _query(table, columns)
    if columns.weights is None and columns.size is None:
        origin = _origin(query.table)
        about = query.table.with_columns(d=nw.col("y") - origin)
        first = sums = _run(query, about, _powers(), columns)
        statistics = _statistics(first, first, origin, columns)
        varied = statistics.high > statistics.low
        if (varied & ((statistics.mean - origin) ** 2 > _FARTHEST * statistics.square)).any():
            sums = _run_again(query, first, columns, {"origin": statistics.mean}, _powers())
            statistics = _statistics(first, sums, statistics.mean, columns)
    else:
        terms = {"total": nw.col("w"), "weighted": nw.col("w") * nw.col("y")}
        first = _run(query, query.table, terms, columns)
        total = first.total("total")
        cells = {"origin": first.total("weighted") / total, "whole": total}
        sums = _run_again(query, first, columns, cells, _weighted_terms(columns))
        statistics = _statistics(first, sums, cells["origin"], columns)

    described = _with_numeric_targets(first, query, columns)
    place = first.layout, first.cells, first.example, first.rows
    return Reading(
        statistics=statistics,
        layout=first.layout,
        rows=first.rows,
        target=read_target(described, columns.target, *place),
        levels=read_levels(described, columns.levels, *place),
    )


def lazy_numbers(name: str, plain: str, dtype: nw.dtypes.DType) -> nw.Expr:
    """The column in float64, null where it is missing."""
    if not _is_numeric(dtype):
        raise TypeError(
            f"column {name!r} must hold numbers, but has the type {dtype}; "
            "cast it, or collect the table first"
        )
    column = nw.col(plain).cast(nw.Float64)
    return column.fill_nan(None) if dtype.is_float() else column


def _is_numeric(dtype: nw.dtypes.DType) -> bool:
    return dtype.is_numeric() or dtype == nw.Boolean


def _query(table: LazyFrame, columns: Columns) -> _Query:
    table, plain = with_plain_names(table)
    schema = table.collect_schema()
    clusters = [] if columns.cluster is None else [columns.cluster]
    labelled = [name for name in columns.target if not _is_numeric(schema[plain[name]])]
    keys = list(dict.fromkeys(columns.by + columns.groups + clusters + columns.levels + labelled))
    targets = [name for name in columns.target if name not in keys]
    table = table.with_columns(
        lazy_numbers(name, plain[name], schema[plain[name]]).alias(f"number_{plain[name]}")
        for name in dict.fromkeys(columns.numbers + targets)
    )
    number = {name: nw.col(f"number_{plain[name]}") for name in columns.numbers + targets}

    if columns.weights is None and columns.size is None:
        added, reasons = {"y": number[columns.y]}, [f"with no {columns.y}"]
        screens = {"kept0": Aggregate("count", "y")}
    else:
        added, screens, reasons = _screened(columns, number)
    table = table.with_columns(**added)

    y = nw.col("y")
    screens |= {how: Aggregate(how, "y") for how in ("len", "min", "max")}
    if columns.size is not None or not schema[plain[columns.y]].is_integer():
        table = table.with_columns(fraction=(y - y.round()).abs())
        screens["fraction"] = Aggregate("max", "fraction")
    for name in targets:
        used = f"target_{plain[name]}"
        table = table.with_columns(nw.when(~y.is_null()).then(number[name]).alias(used))
        screens |= {f"{used}_{how}": Aggregate(how, used) for how in ("min", "max", "count")}
    return _Query(table, plain, keys, screens, reasons)


def _screened(
    columns: Columns, number: dict[str, nw.Expr]
) -> tuple[dict[str, nw.Expr], dict[str, Aggregate], list[str]]:
    """The columns y, w and t under weights or a size, the checks on them, and the reasons."""
    y, one = number[columns.y], nw.lit(1.0, nw.Float64)
    weight = one if columns.weights is None else number[columns.weights]
    size = one if columns.size is None else number[columns.size]
    drops = {} if columns.weights is None else {"with weight 0": (weight == 0).fill_null(False)}
    drops |= {f"with no {name}": number[name].is_null() for name in columns.numbers}
    complete = ~nw.any_horizontal(*drops.values(), ignore_nulls=True)
    if columns.size is not None:
        drops[columns.empty_reason()] = (size == 0).fill_null(False)

    checks: dict[str, tuple[str, nw.Expr]] = {}
    kept = nw.lit(True)
    for k, dropped in enumerate(drops.values()):
        kept = kept & ~dropped
        checks[f"kept{k}"] = "count", nw.when(kept).then(True)
    for k, name in enumerate(columns.numbers):
        checks[f"largest{k}"] = "max", nw.when(complete).then(number[name].abs())
    if columns.weights is not None:
        checks["least_weight"] = "min", weight
    if columns.size is not None:
        checks["least_size"] = "min", nw.when(complete).then(size)
        checks["events_in_none"] = "max", nw.when(complete & (size == 0)).then(y.abs())
    used = nw.when(kept).then(size)
    added = {"y": y / used, "w": weight * used, "t": used}
    added |= {name: values for name, (_, values) in checks.items()}
    return added, {name: Aggregate(how, name) for name, (how, _) in checks.items()}, list(drops)


def _origin(table: LazyFrame) -> float:
    """A typical outcome among the first rows."""
    y = read_numbers(collect(table.select("y").head(_ORIGIN_ROWS)), "y")
    y = np.sort(y[np.isfinite(y)])
    return float(y[len(y) // 2]) if len(y) else 0.0


def _powers() -> dict[str, nw.Expr]:
    d = nw.col("d")
    return {"first": d, "second": d * d, "third": d * d * d}


def _weighted_terms(columns: Columns) -> dict[str, nw.Expr]:
    d, share = nw.col("d"), nw.col("w") / nw.col("whole")
    score = share * d
    # Clipping skips a null on some engines, but the score keeps it.
    hidden = score / (1 - share).clip(lower_bound=LEAST_REMAINDER)
    terms = {name: share * power for name, power in _powers().items()}
    terms |= {"share": share, "concentration": share * share, "tilt": share * score}
    terms |= {"sandwich": score * score, "jackknife": hidden * hidden, "residual": d}
    if columns.size is not None:
        terms["inverse_size"] = share * share / nw.col("t")
    return terms


def _run_again(
    query: _Query,
    first: _Sums,
    columns: Columns,
    cells: dict[str, np.ndarray],
    terms: dict[str, nw.Expr],
) -> _Sums:
    """The second pass, in which each row knows the values of its cell."""
    known = {x.name: distinct_labels(x) for x in first.layout.keys.iter_columns()}
    table = attach(query.table, query.plain, known, cells, keep_order=False)
    table = table.with_columns(d=nw.col("y") - nw.col("origin"))
    sums = _run(query, table, terms, columns, screen=False)
    if not np.array_equal(sums.total("count"), first.total("count")):
        raise ValueError(
            "the lazy table gave different rows when it was read again; "
            "seed any sampling in it, or collect it first"
        )
    return sums


def _run(
    query: _Query,
    table: LazyFrame,
    terms: dict[str, nw.Expr],
    columns: Columns,
    screen: bool = True,
) -> _Sums:
    """One pass, which sums ``terms`` in each group."""
    keys = [query.plain[name] for name in query.keys]
    asked = {name: Aggregate("sum", name) for name in terms} | {"count": Aggregate("count", "y")}
    if screen:
        asked |= query.screens
    numbers = aggregate(table.with_columns(**terms), keys, asked)
    labels = numbers.select(keys).rename(dict(zip(keys, query.keys, strict=True)))

    count = read_numbers(numbers, "count").astype(np.int64)
    rows = RowFilter(len(numbers), counts=count)
    if screen:
        _refuse_bad_numbers(numbers, labels, columns)
        stages = ["len", *(f"kept{k}" for k in range(len(query.reasons)))]
        lost = -np.diff([int(read_numbers(numbers, stage).sum()) for stage in stages])
        rows.left_out = {why: int(n) for why, n in zip(query.reasons, lost, strict=True) if n}
    if columns.cluster is not None:
        missing = encode(labels.get_column(columns.cluster)).values < 0
        rows.drop(missing, f"with no {columns.cluster}")
    return _Sums(labels, numbers, rows, *lay_out(labels, columns.by, columns.groups, rows))


def _refuse_bad_numbers(numbers: Frame, labels: Frame, columns: Columns) -> None:
    def read(name: str) -> np.ndarray:
        return read_numbers(numbers, name)

    faults: dict[str, Any] = {}
    if columns.weights is not None:
        fault = f"column {columns.weights!r} must be zero or more, as weights, but is negative"
        faults[fault] = read("least_weight") < 0
    for k, name in enumerate(columns.numbers):
        ends = [f"largest{k}"] if "largest0" in numbers.columns else ["min", "max"]
        infinite = np.isinf([read(end) for end in ends]).any(0)
        faults[f"column {name!r} must be finite, but is infinite"] = infinite
    if columns.size is not None:
        negative, impossible = columns.size_faults()
        faults |= {negative: read("least_size") < 0, impossible: read("events_in_none") > 0}
    for fault, wrong in faults.items():
        if wrong.any():
            cell = describe_row(labels, columns.by + columns.groups, wrong.argmax())
            raise ValueError(f"{fault} where {cell}")


def _statistics(
    first: _Sums, sums: _Sums, origin: np.ndarray | float, columns: Columns
) -> CellStatistics:
    """Sums about the ``origin``, moved to each cell's mean."""
    count = sums.total("count")
    plain = columns.weights is None and columns.size is None
    shift, second, third = (sums.total(name) / (count if plain else 1) for name in _powers())
    whole = np.ones(len(count), bool)
    if "fraction" in first.numbers.columns:
        whole = first.extreme("fraction", np.maximum) == 0
    weighted = size = None
    if not plain:
        concentration = sums.total("concentration")
        sandwich = sums.total("sandwich") - shift * (2 * sums.total("tilt") - shift * concentration)
        total = first.total("total")
        weighted = Weighted(total, concentration, np.maximum(sandwich, 0), sums.total("jackknife"))
        if columns.size is not None:
            size = total if columns.weights is None else 1 / sums.total("inverse_size")
    return CellStatistics(
        count=count,
        mean=origin + shift,
        square=np.maximum(second - shift**2, 0),
        cube=third - shift * (3 * second - 2 * shift**2),
        low=first.extreme("min", np.minimum),
        high=first.extreme("max", np.maximum),
        whole=whole,
        weighted=weighted,
        size=size,
        pairs=None if columns.cluster is None else _pairs(sums, columns.cluster, shift, plain),
    )


def _pairs(sums: _Sums, cluster: str, shift: np.ndarray, plain: bool) -> Pairs:
    cells, clusters = sums.cells, sums.rows.codes(encode(sums.labels.get_column(cluster)))
    index, example = densify(cross([Codes(cells.index, cells.size), clusters]))
    cell = cells.index[example]

    def total(name: str) -> np.ndarray:
        return np.bincount(index, sums.of_groups(name))

    count = total("count")
    residual = total("first" if plain else "residual") - count * shift[cell]
    if plain:
        each = 1 / sums.total("count")[cell]
        share, concentration, score = count * each, count * each**2, residual * each
    else:
        share, concentration = total("share"), total("concentration")
        score = total("first") - share * shift[cell]
    return Pairs(
        cell=cell,
        cluster=clusters.values[example],
        count=count,
        share=share,
        concentration=concentration,
        score=score,
        residual=residual,
    )


def _with_numeric_targets(sums: _Sums, query: _Query, columns: Columns) -> Frame:
    """The groups' labels, and their value in each numeric target: NaN if a row has none."""
    frame, count = sums.labels, read_numbers(sums.numbers, "count")
    for name in columns.target:
        if name not in query.keys:
            low, high, given = (
                read_numbers(sums.numbers, f"target_{query.plain[name]}_{part}")
                for part in ("min", "max", "count")
            )
            if (varying := sums.rows.apply(low < high)).any():
                raise varies("target", name, sums.layout, sums.cells.index[varying.argmax()])
            values = np.where(given == count, low, np.nan)
            frame = frame.with_columns(nw.new_series(name, values, backend=frame.implementation))
    return frame
