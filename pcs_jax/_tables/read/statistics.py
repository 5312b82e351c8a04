"""The sums that a fit needs from each cell's rows, and how NumPy computes them.

Row i has the outcome y, the weight w (1 if there are none), the share p = w/Σw of its cell, and
the residual e = y − mean. An engine that aggregates a lazy table returns these same sums.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcs_jax._tables.labels.codes import Codes, cross, densify
from pcs_jax._tables.labels.layout import Problems, Segments

# Rows whose temporaries stay in the processor's cache.
_CHUNK = 2**15
# The least 1 − p that the jackknife divides by.
LEAST_REMAINDER = 1e-8
# Numbers that differ by this share of their size differ only in how they were rounded.
ROUNDING = 4 * float(np.finfo(float).eps)


class Weighted(NamedTuple):
    """What weighted rows add for each cell [C]."""

    total: np.ndarray  # Σw
    concentration: np.ndarray  # Σp²
    sandwich: np.ndarray  # Σp²e²
    jackknife: np.ndarray  # Σp²e²/max(1 − p, LEAST_REMAINDER)²


class Pairs(NamedTuple):
    """Sums over the rows of each cell × cluster pair that has any [L], in any order."""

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
    pairs: Pairs | None = None
    rows: Rows | None = None

    def concentration(self) -> np.ndarray:
        """Σp² [C]."""
        if self.weighted is None:
            return 1 / np.maximum(self.count, 1)
        return self.weighted.concentration

    def size_or_count(self) -> np.ndarray:
        """Each cell's trials or exposure, or else its rows [C]."""
        return self.count if self.size is None else self.size

    def effective_count(self) -> np.ndarray:
        """Kish's effective number of rows [C]."""
        return self.count if self.weighted is None else quotient(1, self.weighted.concentration)


# The cube overflows long before the square, and is then passed over.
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

    ``size`` is each row's trials or exposure, and y then counts its events. Every cell has a row.
    """
    if weight is not None:
        weight = weight / weight.max()
    cell_size = None
    if size is not None:
        y, cell_size = y / size, _effective_size(size, weight, cells)
        weight = size if weight is None else weight * size

    count = cells.count().astype(float)
    if weight is None:
        share, weighted = None, None
        mean, square, cube = _central_moments(y, cells, count)
    else:
        total = cells.sum(weight)
        share = weight / cells.to_rows(total)
        mean = cells.sum(share * y)
        mean += cells.sum(share * (y - cells.to_rows(mean)))
        square, cube, *sums = map(cells.sum, _weighted_terms(y - cells.to_rows(mean), share))
        weighted = Weighted(total, *sums)

    # Two more passes, which most outcomes that are measured rather than counted can skip.
    reach = np.sqrt(count * square)
    nearly_equal = (count > 1) & (reach <= 1e-9 * np.abs(mean).max())
    if weight is not None or nearly_equal.any() or any(x.any() for _, x in _whole_rows(y)):
        low, high = extremes(y, cells)
    else:
        low, high = mean - reach, mean + reach

    pairs = pair = rows = None
    if cluster is not None:
        share = cells.to_rows(1 / count) if share is None else share
        pairs, pair = _pairs(y - cells.to_rows(mean), share, cells, cluster)
    if covariates is not None and covariates.shape[1]:
        rows = Rows(y, weight, covariates, cells, pair)
    return CellStatistics(
        count=count,
        mean=mean,
        square=square,
        cube=cube,
        low=low,
        high=high,
        whole=_whole(y, cells, low, high),
        weighted=weighted,
        size=cell_size,
        pairs=pairs,
        rows=rows,
    )


def extremes(column: np.ndarray, cells: Segments) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value in each cell [C]."""
    low, high = np.full(cells.size, np.inf), np.full(cells.size, -np.inf)
    np.minimum.at(low, cells.index, column)
    np.maximum.at(high, cells.index, column)
    return low, high


def equal_rows(low: np.ndarray, high: np.ndarray, problems: Problems) -> np.ndarray:
    """Whether each cell's rows [C] are equal but for rounding, as 0.1 + 0.2 and 0.3 are."""
    width, size = high - low, np.maximum(-low, high)
    # What is left of 0.1 + 0.2 − 0.3 has no size of its own, so the other cells' stands in.
    others = problems.to_rows(np.maximum.reduceat(size, problems.starts))
    if ((width > 0) & (size <= ROUNDING * others)).any():
        ranked = size[np.lexsort((size, problems.index))]
        median = problems.to_rows(ranked[problems.starts + problems.sizes // 2])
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


def quotient(numerator: ArrayLike, denominator: np.ndarray, default: float = 0) -> np.ndarray:
    """The quotient, or ``default`` where the denominator is not positive."""
    result = np.full(np.shape(denominator), float(default))
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


def _effective_size(size: np.ndarray, weight: np.ndarray | None, cells: Segments) -> np.ndarray:
    if weight is None:
        return cells.sum(size)
    return quotient(cells.sum(weight * size) ** 2, cells.sum(weight**2 * size))


def _central_moments(y: np.ndarray, cells: Segments, count: np.ndarray) -> list[np.ndarray]:
    """Σpy, Σpe² and Σpe³ under equal weights."""
    mean = cells.sum(y) / count
    residual = cells.to_rows(mean)
    np.subtract(y, residual, out=residual)
    power = residual * residual
    square = cells.sum(power) / count
    power *= residual
    cube = cells.sum(power) / count
    if (ROUNDING * (count - 1) * np.abs(mean) <= 1e-11 * np.sqrt(square)).all():
        return [mean, square, cube]
    # The mean's rounding shows beside the spread, and these are the exact corrections for it.
    shift = cells.sum(residual) / count
    cube -= shift * (3 * square - 2 * shift**2)
    return [mean + shift, np.maximum(square - shift**2, 0), cube]


def _weighted_terms(residual: np.ndarray, share: np.ndarray) -> Iterator[np.ndarray]:
    """The terms of Σpe² and Σpe³, and then of ``Weighted``, one at a time to save memory."""
    score = share * residual
    yield score * residual
    yield score * residual * residual
    yield share * share
    yield score * score
    yield (score / np.maximum(1 - share, LEAST_REMAINDER)) ** 2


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


def _pairs(
    residual: np.ndarray, share: np.ndarray, cells: Segments, cluster: Codes
) -> tuple[Pairs, np.ndarray]:
    index, example = densify(cross([Codes(cells.index, cells.size), cluster]))
    pairs = Segments(index, len(example))
    sums = Pairs(
        cell=cells.index[example],
        cluster=cluster.values[example],
        count=pairs.count().astype(float),
        share=pairs.sum(share),
        concentration=pairs.sum(share * share),
        score=pairs.sum(share * residual),
        residual=pairs.sum(residual),
    )
    return sums, index
