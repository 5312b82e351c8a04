"""The sums that a fit needs from each cell's rows, and how NumPy computes them.

Row i has the outcome y, the weight w (1 if there are none), the share p = w/Σw of its cell, and
the residual e = y − mean. An engine that aggregates a lazy table returns these same sums.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcs_jax._tables.labels import Codes, cross, densify
from pcs_jax._tables.layout import Problems, Segments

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
    count: np.ndarray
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
    low: np.ndarray  # the least y
    high: np.ndarray  # the greatest y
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

    def effective_count(self) -> np.ndarray:
        """Kish's effective number of rows [C]."""
        return self.count if self.weighted is None else quotient(1, self.weighted.concentration)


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

    low, high = extremes(y, cells)
    count = cells.count().astype(float)
    total = count if weight is None else cells.sum(weight)
    mean = cells.sum(y if weight is None else weight * y) / total
    if weight is None:
        weighted = None
        first, second, third = _sums(cells, lambda part: _powers(y[part] - mean[cells.index[part]]))
        # The first mean is rounded, and these are the exact corrections for that.
        shift, square, cube = first / count, second / count, third / count
        mean, cube = mean + shift, cube - shift * (3 * square - 2 * shift**2)
        square = np.maximum(square - shift**2, 0)
    else:
        share = weight / cells.to_rows(total)
        mean = mean + cells.sum(share * (y - cells.to_rows(mean)))
        square, cube, *sums = _sums(
            cells, lambda part: _weighted_terms(y[part] - mean[cells.index[part]], share[part])
        )
        weighted = Weighted(total, *sums)

    pairs = pair = rows = None
    if cluster is not None:
        share = cells.to_rows(1 / count) if weight is None else share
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


def _parts(cells: Segments) -> Iterator[slice]:
    step = max(_CHUNK, 16 * cells.size)
    return (slice(start, start + step) for start in range(0, len(cells.index), step))


def _sums(cells: Segments, terms: Callable[[slice], list[np.ndarray]]) -> np.ndarray:
    """Each cell's sum of each of the terms that a run of rows gives."""
    sums = 0.0
    for part in _parts(cells):
        sums += np.array([np.bincount(cells.index[part], x, cells.size) for x in terms(part)])
    return np.asarray(sums)


def _powers(residual: np.ndarray) -> list[np.ndarray]:
    square = residual * residual
    return [residual, square, square * residual]


def _weighted_terms(residual: np.ndarray, share: np.ndarray) -> list[np.ndarray]:
    score = share * residual
    square, sandwich = score * residual, score * score
    remainder = np.maximum(1 - share, LEAST_REMAINDER)
    return [square, square * residual, share * share, sandwich, sandwich / remainder**2]


def _whole(y: np.ndarray, cells: Segments, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    whole = (low == np.rint(low)) & (high == np.rint(high))
    if whole.any():
        for part in _parts(cells):
            whole[cells.index[part][y[part] != np.rint(y[part])]] = False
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
