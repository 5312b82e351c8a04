"""Numbering the levels, and finding which factors nest and which cells form a series.

All of it happens on the host, before any tracing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcs_jax._pickles.former import former_names

__getattr__ = former_names(__name__)

MAX_CROSSED_LEVELS = 2000
MAX_LEVEL_PAIRS = 30_000_000
MAX_SERIES_CELLS = 2000
# An id beyond every array, so that sums drop it and look-ups give 0.
NOWHERE = 2**30
# Padding of series, in multiplications, that costs less than compiling for one more length.
_FREE_PADDING = 2**24


class FactorLayout(NamedTuple):
    """How the K factors enter the equations."""

    sizes: tuple[int, ...]  # the levels of each factor
    nested: tuple[int, ...]  # the largest unordered factor, then one that contains it, and so on
    crossed: tuple[int, ...]  # the others that can have a variance; they share one dense matrix
    ordered: tuple[int, ...] = ()
    stacks: tuple[tuple[int, int], ...] = ()  # (series, cells in each) for series of like length

    @property
    def is_whole(self) -> bool:
        """Whether the covariance of all the cells is factorised as one matrix."""
        return bool(self.ordered) and not self.stacks

    @property
    def crossed_levels(self) -> int:
        return sum(self.sizes[k] for k in self.crossed)

    @property
    def level_pairs(self) -> int:
        """The entries of the table of the largest factor against the crossed levels."""
        return self.sizes[self.nested[0]] * self.crossed_levels if self.nested else 0


def renumber(levels: np.ndarray) -> np.ndarray:
    """Ids [..., J, K] that run from 0 in each problem and factor, and are −1 for no level."""
    *batch, num_cells, num_factors = levels.shape
    if (bound := int(levels.max(initial=0)) + 1) <= num_cells:
        # Small ids can index a table, which needs no sort. Its first row stands for no level.
        row = np.maximum(levels.astype(np.intp) + 1, 0)
        seen = np.zeros((*batch, bound + 1, num_factors), np.int32)
        np.put_along_axis(seen, row, 1, -2)
        seen[..., 0, :] = -1
        return np.take_along_axis(seen.cumsum(-2, np.int32), row, -2)
    order = np.argsort(levels, axis=-2)
    ordered = np.take_along_axis(levels, order, -2)
    new = ordered >= 0
    new[..., 1:, :] &= ordered[..., 1:, :] != ordered[..., :-1, :]
    ids = np.empty(levels.shape, np.int32)
    np.put_along_axis(ids, order, np.cumsum(new, -2, dtype=np.int32) - 1, -2)
    return ids


def redundant_factors(ids: np.ndarray) -> np.ndarray:
    """Which factors [..., K] repeat the cells, or group them as an earlier factor does."""
    factors = _by_factor(ids)
    counts = factors.max(-1, initial=-1) + 1
    redundant = counts == (factors >= 0).sum(-1)
    for k, factor in enumerate(factors):
        for j, earlier in enumerate(factors[:k]):
            if (alike := counts[k] == counts[j]).any():
                redundant[k] |= alike & _within(factor, earlier) & _within(earlier, factor)
    return redundant.T.reshape(ids.shape[:-2] + ids.shape[-1:])


def find_layout(
    ids: np.ndarray,
    redundant: np.ndarray,
    ordered: tuple[int, ...],
    round_up: Callable[[int], int] = int,
) -> tuple[FactorLayout, np.ndarray | None]:
    """The layout of renumbered ids [..., J, K], and the cells [..., N] that fill its stacks.

    Every size is passed through ``round_up``, which leaves room and changes no result.
    """
    factors = _by_factor(ids)
    sizes = tuple(round_up(int(factor.max(initial=0)) + 1) for factor in factors)
    nested: list[int] = []
    crossed: list[int] = []
    for k in sorted(range(len(sizes)), key=lambda k: -sizes[k]):
        if k in ordered:
            crossed.append(k)
        elif not redundant[..., k].all():
            contains = not nested or _within(factors[nested[-1]], factors[k]).all()
            (nested if contains else crossed).append(k)
    layout = FactorLayout(sizes, tuple(nested), tuple(crossed), ordered)
    if not ordered:
        return _checked(layout), None

    stacks, slots = _stack_series(factors, ordered, round_up)
    num_cells = ids.shape[-2]
    in_parts = sum(count * length**3 for count, length in stacks) + 2 * layout.crossed_levels**3
    if num_cells <= MAX_SERIES_CELLS and num_cells**3 <= 2 * in_parts + 48**3:
        return FactorLayout(sizes, (), (), ordered), None
    return _checked(layout._replace(stacks=stacks)), slots.reshape(*ids.shape[:-2], -1)


def layout_for_any(
    sizes: tuple[int, ...], ordered: tuple[int, ...], num_cells: int
) -> FactorLayout:
    """The layout that is right for any ids below ``sizes``."""
    if not ordered:
        largest, *others = sorted(range(len(sizes)), key=lambda k: -sizes[k])
        return _checked(FactorLayout(sizes, (largest,), tuple(others)))
    if num_cells > MAX_SERIES_CELLS:
        raise ValueError(
            f"with num_levels, ordered is limited to {MAX_SERIES_CELLS:,} cells, got "
            f"{num_cells:,}; build the method outside jit and vmap, without num_levels"
        )
    return FactorLayout(sizes, (), (), ordered)


def _by_factor(ids: np.ndarray) -> np.ndarray:
    """Ids [..., J, K] as [K, problems, J]."""
    return np.moveaxis(ids.reshape(-1, *ids.shape[-2:]), -1, 0)


def _within(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Whether the ``inner`` level [P, J] of a cell tells its ``outer`` one, in each problem [P]."""
    problem = np.arange(len(inner))[:, None]
    parent = np.empty((len(inner), inner.max(initial=0) + 2), outer.dtype)
    parent[problem, inner] = outer
    parent[:, -1] = -1
    return (parent[problem, inner] == outer).all(1)


def _stack_series(
    factors: np.ndarray, ordered: tuple[int, ...], round_up: Callable[[int], int]
) -> tuple[tuple[tuple[int, int], ...], np.ndarray]:
    """The shapes of the stacks, and the cell [P, N] in each of their places, longest series first.

    A series is the cells that agree in every unordered factor, and have a level of every other.
    """
    problem, cell = np.nonzero((factors[list(ordered)] >= 0).all(0))
    series = problem
    for k, factor in enumerate(factors):
        if k not in ordered:
            pairs = series * (int(factor.max(initial=0)) + 2) + factor[problem, cell] + 1
            series = np.unique(pairs, return_inverse=True)[1]
    lengths = np.bincount(series)
    if (longest := lengths.max(initial=0)) > MAX_SERIES_CELLS:
        raise ValueError(
            f"ordered is limited to {MAX_SERIES_CELLS:,} cells in a series (the cells that agree "
            f"in every unordered factor), got {longest:,}; use coarser periods, or add the "
            "factor that tells the series apart to the levels"
        )
    owner = np.zeros(len(lengths), np.intp)
    owner[series] = problem
    rank = _rank_within(owner, np.lexsort((-lengths, owner)))
    needed = np.ones(rank.max(initial=0) + 1, np.int64)
    np.maximum.at(needed, rank, lengths)

    stacks, starts, filled = [], [], 0
    while len(needed):
        cost = needed.astype(float) ** 3
        affordable = cost[0] * np.arange(1, len(cost) + 1) <= 3 * np.cumsum(cost) + _FREE_PADDING
        count = len(needed) if affordable.all() else int(affordable.argmin())
        length = round_up(int(needed[0]))
        stacks.append((round_up(count), length))
        starts.append(filled + length * np.arange(count))
        filled, needed = filled + round_up(count) * length, needed[count:]
    slots = np.full((factors.shape[1], filled), NOWHERE, np.int32)
    place = _rank_within(series, np.argsort(series, kind="stable"))
    slots[problem, np.concatenate(starts)[rank[series]] + place] = cell
    return tuple(stacks), slots


def _rank_within(group: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each item's place in its ``group``, under an ``order`` that sorts the groups."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return rank


def _checked(layout: FactorLayout) -> FactorLayout:
    advice = "leave a factor out, merge its rare levels, or split the problem"
    periods = [layout.sizes[k] for k in layout.ordered]
    if max(periods, default=0) > MAX_CROSSED_LEVELS:
        raise ValueError(
            f"an ordered factor is limited to {MAX_CROSSED_LEVELS:,} levels, got "
            f"{max(periods):,}; use coarser periods"
        )
    if (crossed := layout.crossed_levels - sum(periods)) > MAX_CROSSED_LEVELS:
        raise ValueError(
            f"multilevel is limited to {MAX_CROSSED_LEVELS:,} levels in the factors that cross "
            f"the largest one, got {crossed:,}; {advice}"
        )
    if layout.level_pairs > MAX_LEVEL_PAIRS:
        raise ValueError(
            f"multilevel is limited to {MAX_LEVEL_PAIRS:,} pairs of a level of the largest factor "
            f"and a level that crosses it, got {layout.level_pairs:,}; {advice}"
        )
    return layout
