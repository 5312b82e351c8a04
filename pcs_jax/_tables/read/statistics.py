"""The one summary of a cell's rows, which every source produces and which can be merged.

Row i has the outcome y, the weight w (1 if there are none), the share p = w/Σw of its cell, and
the residual e = y − mean. A source adds up ``row_terms`` about any origin near the cell's mean,
in NumPy or in a lazy table's engine, and ``from_sums`` centres them.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from pcs_jax._cells.moments import LEAST_REMAINDER, Moments, WeightSums
from pcs_jax._tables.labels.codes import Codes, cross, densify
from pcs_jax._tables.labels.layout import Problems, Segments

# Rows whose temporaries stay in the processor's cache.
_CHUNK = 2**15
# Numbers that differ by this share of their size differ only in how they were rounded.
ROUNDING = 4 * float(np.finfo(float).eps)


class Weighted(NamedTuple):
    """What weighted rows add for each cell [C]."""

    total: np.ndarray  # Σw
    concentration: np.ndarray  # Σp²
    tilt: np.ndarray  # Σp²e
    cubes: np.ndarray  # Σp³
    sandwich: np.ndarray  # Σp²e²
    jackknife: np.ndarray  # Σp²e²/max(1 − p, LEAST_REMAINDER)²


class Pairs(NamedTuple):
    """Sums over the rows of each cell × cluster pair that has any [L], by cell and cluster."""

    cell: np.ndarray
    cluster: np.ndarray  # an integer from 0 for each cluster
    count: np.ndarray  # type: ignore[assignment]
    share: np.ndarray  # Σp
    concentration: np.ndarray  # Σp²
    score: np.ndarray  # Σpe
    residual: np.ndarray  # Σe


class Rows(NamedTuple):
    """The rows themselves [n], which only covariates need."""

    y: np.ndarray
    weight: np.ndarray | None
    covariates: np.ndarray  # [n, q]
    cells: Segments
    pair: np.ndarray | None  # each row's place among the pairs, under clusters


@dataclasses.dataclass(frozen=True, kw_only=True)
class CellStatistics:
    """Sums over each cell's rows [C], in the order of the layout.

    Under ``trials`` or ``exposure`` t, a row's outcome is its rate y/t and its weight is w·t.
    """

    count: np.ndarray  # rows
    mean: np.ndarray  # Σpy
    square: np.ndarray  # Σpe²
    cube: np.ndarray  # Σpe³
    # The least and the greatest y. Looser bounds will do if no y is whole and the rows differ.
    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray  # whether every y is a whole number
    weighted: Weighted | None = None
    size: np.ndarray | None = None  # (Σwt)²/Σw²t, which is Σt without weights
    per_size: np.ndarray | None = None  # Σp/t, under weights too
    pairs: Pairs | None = None
    rows: Rows | None = None

    def total(self) -> np.ndarray:
        """Σw [C]."""
        return self.count if self.weighted is None else self.weighted.total

    def concentration(self) -> np.ndarray:
        """Σp² [C]."""
        if self.weighted is None:
            return 1 / np.maximum(self.count, 1)
        return self.weighted.concentration

    def moments(self, precision: bool = False) -> Moments:
        """What the variance rules work from. The weights are relative, or else a ``precision``."""
        count, weighted = self.count, self.weighted
        if weighted is None:
            return Moments(count, self.mean, count * self.square)
        if precision:
            return Moments(count, self.mean, weighted.total * self.square, precision=weighted.total)
        spread = quotient(count * weighted.sandwich, weighted.concentration)
        sums = WeightSums(*(getattr(weighted, name) for name in WeightSums._fields))
        return Moments(count, self.mean, spread, sums)

    def size_or_count(self) -> np.ndarray:
        """Each cell's trials or exposure, or else its rows [C]."""
        return self.count if self.size is None else self.size

    def effective_size(self) -> np.ndarray:
        """The trials, exposure or rows [C] that would give each mean its variance unweighted."""
        return self.effective_count() if self.size is None else self.size

    def effective_count(self) -> np.ndarray:
        """Kish's effective number of rows [C]."""
        return self.count if self.weighted is None else quotient(1, self.weighted.concentration)


def row_terms(d: Any, share: Any = None, size: Any = None) -> Iterator[tuple[str, Any]]:
    """What rows at the distance d from the origin add to each sum, one at a time to save memory.

    The arguments are arrays or a lazy table's expressions. Without shares, each row has 1.
    """
    score = d if share is None else share * d
    yield "first", score
    power = score * d
    yield "second", power
    power *= d
    yield "third", power
    if share is not None:
        yield "concentration", share * share
        yield "cubes", share * share * share
        yield "tilt", share * score
        yield "sandwich", score * score
        # Clipping skips a null on some engines, but the score keeps it.
        hidden = score / (1 - share).clip(LEAST_REMAINDER)
        yield "jackknife", hidden * hidden
    if size is not None:
        yield "inverse_size", share * share / size
        yield "per_size", share / size


def _shifted(sums: dict[str, Any], gap: np.ndarray) -> dict[str, Any]:
    """The sums over shares, as they would be with every row's distance greater by ``gap``."""
    first, second = sums["first"], sums["second"]
    moved = {
        "first": first + gap,
        "second": second + gap * (2 * first + gap),
        "third": sums["third"] + gap * (3 * second + gap * (3 * first + gap)),
    }
    if "tilt" in sums:
        moved["tilt"] = sums["tilt"] + gap * sums["concentration"]
        moved["sandwich"] = sums["sandwich"] + gap * (sums["tilt"] + moved["tilt"])
    return sums | moved


# The cube overflows long before the square, and is then passed over.
@np.errstate(over="ignore", invalid="ignore")
def from_sums(
    sums: dict[str, Any], origin: Any, count: np.ndarray, total: Any, **others: Any
) -> CellStatistics:
    """The statistics from each cell's sums of ``row_terms``. ``total`` is Σw, or else None."""
    if total is None:
        sums = {name: x / np.maximum(count, 1) for name, x in sums.items()}
    mean, weighted = origin + sums["first"], None
    sums = _shifted(sums, -sums["first"])
    if total is not None:
        sums["sandwich"] = np.maximum(sums["sandwich"], 0)
        weighted = Weighted(total, *(sums[name] for name in Weighted._fields[1:]))
    if "inverse_size" in sums:
        others["size"] = quotient(1, sums["inverse_size"])
        others["per_size"] = sums.get("per_size")
    square, cube = np.maximum(sums["second"], 0), sums["third"]
    return CellStatistics(
        count=count, mean=mean, square=square, cube=cube, weighted=weighted, **others
    )


@np.errstate(over="ignore", invalid="ignore")
def cell_statistics(
    y: np.ndarray,
    cells: Segments,
    *,
    weight: np.ndarray | None = None,
    size: np.ndarray | None = None,
    cluster: Codes | None = None,
    covariates: np.ndarray | None = None,
) -> CellStatistics:
    """The statistics of finite rows [n], with positive ``weight`` and ``size``.

    ``size`` is each row's trials or exposure, and y then counts its events. Every cell has a row,
    and ``cells`` says how often each is repeated.
    """
    relative = weight is not None
    if weight is not None:
        weight = weight / weight.max()
    if size is not None:
        y, weight = y / size, size if weight is None else weight * size

    count = cells.count().astype(float)
    if weight is None:
        total = share = None
        origin = cells.sum(y) / count
    else:
        total = cells.sum(weight)
        share = weight / cells.expand(total)
        origin = cells.sum(share * y)
        origin += cells.sum(share * (y - cells.expand(origin)))
    d = cells.expand(origin)
    np.subtract(y, d, out=d)
    terms = row_terms(d, share, size if relative else None)
    _, first = next(terms)
    sums = {name: cells.sum(term) for name, term in terms}
    # The first sum only corrects the origin's rounding, which seldom shows beside the spread.
    reach = np.sqrt(sums["second"] * (1 if weight is None else count))
    shows = ROUNDING * (count - 1) * np.abs(origin) > 1e-11 * reach / np.sqrt(count)
    sums["first"] = cells.sum(first) if weight is None and shows.any() else 0 * count

    # Two more passes, which most outcomes that are measured rather than counted can skip.
    nearly_equal = (count > 1) & (reach <= 1e-9 * np.abs(origin).max())
    weighted = weight is not None or cells.repeats is not None
    if weighted or nearly_equal.any() or any(x.any() for _, x in _whole_rows(y)):
        low, high = cells.extreme(np.minimum, y), cells.extreme(np.maximum, y)
    else:
        low, high = origin - reach, origin + reach

    pairs = pair = None
    if cluster is not None:
        share = cells.expand(1 / count) if share is None else share
        residual = d - cells.expand(sums["first"] / count)
        rows = Pairs(
            cells.index, cluster.values, 1 + 0 * y, share, share**2, share * residual, residual
        )
        pairs, pair = sum_pairs(rows, cells.repeats)
    return from_sums(
        sums,
        origin,
        count,
        total,
        low=low,
        high=high,
        whole=_whole(y, cells, low, high),
        size=None if size is None else total,
        pairs=pairs,
        rows=None if covariates is None else Rows(y, weight, covariates, cells, pair),
    )


@np.errstate(over="ignore", invalid="ignore")
def merge(parts: CellStatistics, cells: Segments, cluster: Any = None) -> CellStatistics:
    """The statistics of cells that are made up of ``parts``. A cell with none is all zeros.

    With ``cluster``, each part is one pair, and lies in that cluster. All is exact but the
    jackknife, which only intervals use: that is exact where a part's weights are equal.
    """
    count, total = cells.sum(parts.count), cells.sum(parts.total())
    share = parts.total() / cells.expand(total)
    origin = cells.sum(share * parts.mean)
    origin += cells.sum(share * (parts.mean - cells.expand(origin)))
    gap = parts.mean - cells.expand(origin)

    own = {"first": 0, "second": parts.square, "third": parts.cube}
    own = _shifted(own | (parts.weighted._asdict() if parts.weighted else {}), gap)
    terms = {name: own[name] * share for name in ("first", "second", "third")}
    if parts.weighted is None:
        terms = {name: term * cells.expand(count) for name, term in terms.items()}
    else:
        terms |= {name: own[name] * share**2 for name in ("concentration", "tilt", "sandwich")}
        terms["cubes"] = own["cubes"] * share**3
        remainder = np.maximum(1 - share * own["concentration"], LEAST_REMAINDER)
        terms["jackknife"] = terms["sandwich"] / remainder**2
    if parts.size is not None:
        terms["inverse_size"] = share**2 / parts.size
    if parts.per_size is not None:
        terms["per_size"] = share * parts.per_size
    pairs = None
    if cluster is not None:
        assert parts.pairs is not None
        residual = parts.pairs.residual + parts.count * gap
        concentration = share**2 * parts.concentration()
        each = Pairs(cells.index, cluster, parts.count, share, concentration, share * gap, residual)
        pairs, _ = sum_pairs(each)
    return from_sums(
        {name: cells.sum(term) for name, term in terms.items()},
        origin,
        count,
        None if parts.weighted is None else total,
        low=cells.extreme(np.minimum, parts.low),
        high=cells.extreme(np.maximum, parts.high),
        whole=cells.sum(~parts.whole) == 0,
        pairs=pairs,
    )


def sum_pairs(items: Pairs, repeats: np.ndarray | None = None) -> tuple[Pairs, np.ndarray]:
    """The sums over the items that have one cell and one cluster, and each item's pair."""
    index, example = densify(cross([Codes(x, int(x.max()) + 1) for x in items[:2]]))
    sums = Segments(index, len(example), repeats=repeats).sums(*items[2:])
    return Pairs(items.cell[example], items.cluster[example], *sums), index


def combined(combine: Any, *parts: CellStatistics) -> CellStatistics:
    """``combine`` applied to the arrays of these statistics, field by field."""
    return CellStatistics(**jax.tree.map(combine, *map(vars, parts)))


def equal_rows(low: np.ndarray, high: np.ndarray, problems: Problems) -> np.ndarray:
    """Whether each cell's rows [C] are equal but for rounding, as 0.1 + 0.2 and 0.3 are."""
    width, size = high - low, np.maximum(-low, high)
    # What is left of 0.1 + 0.2 − 0.3 has no size of its own, so the other cells' stands in.
    others = problems.expand(np.maximum.reduceat(size, problems.starts))
    if ((width > 0) & (size <= ROUNDING * others)).any():
        ranked = size[np.lexsort((size, problems.index))]
        median = problems.expand(ranked[problems.starts + problems.sizes // 2])
        size = np.where(size <= ROUNDING * median, 2 * median, size)
    return width <= ROUNDING * size


def without_rounding(statistics: CellStatistics, problems: Problems) -> CellStatistics:
    """The statistics with no spread at all in a cell of equal rows."""
    equal = equal_rows(statistics.low, statistics.high, problems)

    def cleared(sums: np.ndarray) -> np.ndarray:
        return np.where(equal, 0, sums)

    weighted, pairs = statistics.weighted, statistics.pairs
    if weighted is not None:
        weighted = weighted._replace(
            sandwich=cleared(weighted.sandwich), jackknife=cleared(weighted.jackknife)
        )
    if pairs is not None:
        varied = ~equal[pairs.cell]
        pairs = pairs._replace(score=pairs.score * varied, residual=pairs.residual * varied)
    return dataclasses.replace(
        statistics,
        mean=np.clip(statistics.mean, statistics.low, statistics.high),
        square=cleared(statistics.square),
        cube=cleared(statistics.cube),
        weighted=weighted,
        pairs=pairs,
    )


def quotient(numerator: ArrayLike, denominator: np.ndarray, default: Any = 0) -> np.ndarray:
    """The quotient, or ``default`` where the denominator is not positive."""
    result = np.full(np.shape(denominator), float(default))
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


def _whole_rows(y: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of rows, each with a mask of its whole numbers."""
    for start in range(0, len(y), _CHUNK):
        run = slice(start, start + _CHUNK)
        yield run, y[run] == np.rint(y[run])


def _whole(y: np.ndarray, cells: Segments, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    whole = (low == np.rint(low)) & (high == np.rint(high))
    if whole.any():
        for run, mask in _whole_rows(y):
            whole[cells.index[run][~mask]] = False
    return whole
