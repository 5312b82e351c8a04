"""Numbering the levels of each factor and finding which factors nest, before any tracing."""

from typing import NamedTuple

import numpy as np

MAX_CROSSED_LEVELS = 2000
MAX_LEVEL_PAIRS = 30_000_000


class Layout(NamedTuple):
    """How the K factors enter the equations. One in neither list can have no variance."""

    sizes: tuple[int, ...]  # the levels of each factor
    nested: tuple[int, ...]  # the largest factor, then one that contains it, and so on
    crossed: tuple[int, ...]  # the others, which share one dense matrix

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


def find_layout(ids: np.ndarray) -> tuple[Layout, np.ndarray]:
    """The layout of renumbered ids [..., J, K], and which factors [..., K] add nothing.

    A factor adds nothing if it repeats the cells, or groups them as an earlier factor does.
    """
    factors = np.moveaxis(ids.reshape(-1, *ids.shape[-2:]), -1, 0)
    counts = factors.max(-1, initial=-1) + 1
    redundant = counts == (factors >= 0).sum(-1)
    for k, factor in enumerate(factors):
        for j, earlier in enumerate(factors[:k]):
            if (alike := counts[k] == counts[j]).any():
                redundant[k] |= alike & _within(factor, earlier) & _within(earlier, factor)

    sizes = tuple(int(count.max(initial=1)) for count in counts)
    nested: list[int] = []
    crossed: list[int] = []
    for k in sorted(range(len(sizes)), key=lambda k: -sizes[k]):
        if redundant[k].all():
            continue
        if not nested or _within(factors[nested[-1]], factors[k]).all():
            nested.append(k)
        else:
            crossed.append(k)
    layout = _checked(Layout(sizes, tuple(nested), tuple(crossed)))
    return layout, redundant.T.reshape(ids.shape[:-2] + ids.shape[-1:])


def crossed_layout(sizes: tuple[int, ...]) -> Layout:
    """The layout that is right for any ids below ``sizes``."""
    largest, *others = sorted(range(len(sizes)), key=lambda k: -sizes[k])
    return _checked(Layout(sizes, (largest,), tuple(others)))


def _within(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Whether the ``inner`` level [P, J] of a cell tells its ``outer`` one, in each problem [P]."""
    problem = np.arange(len(inner))[:, None]
    parent = np.empty((len(inner), inner.max(initial=0) + 2), outer.dtype)
    parent[problem, inner] = outer
    parent[:, -1] = -1
    return (parent[problem, inner] == outer).all(1)


def _checked(layout: Layout) -> Layout:
    advice = "leave a factor out, merge its rare levels, or split the problem"
    if layout.crossed_levels > MAX_CROSSED_LEVELS:
        raise ValueError(
            f"multilevel is limited to {MAX_CROSSED_LEVELS:,} levels in the factors that cross "
            f"the largest one, got {layout.crossed_levels:,}; {advice}"
        )
    if layout.level_pairs > MAX_LEVEL_PAIRS:
        raise ValueError(
            f"multilevel is limited to {MAX_LEVEL_PAIRS:,} pairs of a level of the largest factor "
            f"and a level that crosses it, got {layout.level_pairs:,}; {advice}"
        )
    return layout
