"""The smooth paths of a fit with ordered factors, at positions and in cells that it never saw."""

import dataclasses

import numpy as np

from pcs_jax._methods.factors.terms import matern
from pcs_jax._tables.labels.codes import Column, distinct_labels, look_up
from pcs_jax._tables.labels.frames import Frame
from pcs_jax._tables.model.findings import Findings
from pcs_jax._tables.read.levels import Levels

_PAIRS_AT_A_TIME = 2**22


@dataclasses.dataclass(frozen=True)
class Path:
    """A prediction's term: a Gaussian process along some ordered factors, one for each series."""

    found: Findings
    levels: Levels
    series: list[str]  # the columns that tell the processes in one problem apart
    along: list[str]
    variance: np.ndarray  # [P]
    # Whether to give 0 at a level that was seen, whose effect holds this path already.
    only_new: bool

    @property
    def names(self) -> list[str]:
        """The columns that the term reads, beside those of ``by``."""
        return list(dict.fromkeys(self.series + self.along))

    def at(self, frame: Frame, known: dict[str, Column]) -> np.ndarray:
        """The path in each row: its covariances with the cells, times their pulls."""
        layout, levels, problems = self.found.layout, self.levels, self.found.layout.problems
        known = known | levels.columns(self.names)
        peer, same = look_up(known, frame, layout.by + self.series, layout.by + self.names)
        columns = [distinct_labels(frame.get_column(name)) for name in self.along]
        new = np.column_stack(
            [
                np.append(levels.positions(name, labels), np.nan)[places]
                for name, (places, labels) in zip(self.along, columns, strict=True)
            ]
        )
        rows = (peer >= 0) & np.isfinite(new).all(1) & ((same < 0) | (not self.only_new))

        # Cells that share a series and a position act as one, and are sorted by series.
        series = levels.level_of(self.series, problems)[0]
        site, cell = levels.level_of(self.names, problems)
        pull = np.bincount(site, np.nan_to_num(self.found.cells.pull))
        old = np.column_stack([levels.positions(x)[levels.places[x][cell]] for x in self.along])
        lengths = self.found.problems.lengths[:, list(map(levels.ordered.index, self.along))]
        problem = problems.index[cell]
        wanted = np.column_stack([series[peer[rows]], new[rows]])
        wanted, back = np.unique(wanted, axis=0, return_inverse=True)
        sums = _kernel_sums(
            wanted, series[cell], old, lengths[problem], self.variance[problem] * pull
        )
        result = np.zeros(len(frame))
        result[rows] = np.nan_to_num(sums)[back.ravel()]
        return result


def paths_of(found: Findings) -> list[Path]:
    """The common path along each ordered factor, and the path of each series."""
    if (levels := found.levels) is None or not levels.ordered:
        return []
    *common, own = found.problems.path_variances.T
    unordered = [x for name, xs in levels.factors.items() if name not in levels.ordered for x in xs]
    paths = [
        Path(found, levels, [], [name], variance, only_new=True)
        for name, variance in zip(levels.ordered, common, strict=True)
    ]
    series = list(dict.fromkeys(unordered))
    return [*paths, Path(found, levels, series, levels.ordered, own, only_new=False)]


def _kernel_sums(
    wanted: np.ndarray, series: np.ndarray, old: np.ndarray, lengths: np.ndarray, pull: np.ndarray
) -> np.ndarray:
    """Σ k·pull over the sites of one series, for each row of ``wanted``: a series and positions."""
    first, last = (np.searchsorted(series, wanted[:, 0], side) for side in ("left", "right"))
    longest, sums = int((last - first).max(initial=1)), np.zeros(len(wanted))
    for start in range(0, len(wanted), step := max(_PAIRS_AT_A_TIME // longest, 1)):
        part = slice(start, start + step)
        site = first[part, None] + np.arange(longest)
        real = site < last[part, None]
        site = np.where(real, site, 0)
        near = matern(np.abs(wanted[part, None, 1:] - old[site]) / lengths[site]).prod(-1)
        sums[part] = np.where(real, near * pull[site], 0).sum(1)
    return sums
