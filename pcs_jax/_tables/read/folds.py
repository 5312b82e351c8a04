"""Cutting a table into folds, from sums alone: a block is a cell's rows in one fold or cluster."""

import dataclasses
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._tables.fit import read
from pcs_jax._tables.labels.engines import with_row_number
from pcs_jax._tables.labels.frames import Table, columns_of, free_names, read_numbers
from pcs_jax._tables.labels.layout import RowFilter, Segments, lay_out
from pcs_jax._tables.read.reading import Columns
from pcs_jax._tables.read.statistics import (
    LEAST_REMAINDER,
    CellStatistics,
    Pairs,
    Weighted,
    quotient,
)

# Products of numbers below this prime fit in 64 bits.
_PRIME = 2**31 - 1
# The largest urn that NumPy draws from without replacement.
_LARGEST_URN = 10**9 - 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Blocks:
    """Parts [B] of the cells' rows, each held out as a whole."""

    sums: CellStatistics
    cell: np.ndarray
    fold: np.ndarray
    unit: np.ndarray  # blocks of different units are taken to be independent
    held_out: str  # what the folds are made of, in words

    @property
    def weight(self) -> np.ndarray:
        return self.sums.count if self.sums.weighted is None else self.sums.weighted.total


def row_blocks(table: Table, columns: Columns, folds: int, rng: np.random.Generator) -> Blocks:
    """Rows dealt to the folds at random, alike in every engine that numbers them in order."""
    row, fold = free_names(["row_number", "fold"], columns_of(table))
    keys = rng.integers(1, _PRIME, 3).tolist()
    if isinstance(table, nw.LazyFrame):
        number = nw.col(row).cast(nw.Int64)
        table = with_row_number(table, row).with_columns(_deal(number, folds, keys).alias(fold))
    else:
        dealt = _deal(np.arange(len(table), dtype=np.int64), folds, keys)
        table = table.with_columns(nw.new_series(fold, dealt, backend=table.implementation))
    sums, cell, labels = _read_blocks(table, columns, fold)
    return Blocks(
        sums=sums,
        cell=cell,
        fold=read_numbers(labels, fold).astype(np.intp),
        unit=np.arange(len(cell)),
        held_out="rows",
    )


def _deal(row: Any, folds: int, keys: list[int]) -> Any:
    """Each run of ``folds`` rows goes one to a fold, starting from a hash of the run's number."""
    run = (row - row % folds) % _PRIME
    start = (run * keys[0] + keys[1]) % _PRIME
    start = ((start * start) % _PRIME * start + keys[2]) % _PRIME
    return (row + start) % folds


def cluster_blocks(table: Table, columns: Columns, folds: int, rng: np.random.Generator) -> Blocks:
    """Whole clusters dealt to the folds at random."""
    assert columns.cluster is not None
    sums, cell, _ = _read_blocks(table, columns, columns.cluster)
    assert sums.pairs is not None
    # Each block is one pair.
    pairs = Pairs(*(x[np.argsort(sums.pairs.cell)] for x in sums.pairs))
    clusters, unit = np.unique(pairs.cluster, return_inverse=True)
    if len(clusters) < folds:
        raise ValueError(
            f"{folds} folds need as many clusters, but {columns.cluster!r} has {len(clusters)}"
        )
    return Blocks(
        sums=dataclasses.replace(sums, pairs=pairs),
        cell=cell,
        fold=(rng.permutation(len(clusters)) % folds)[unit],
        unit=unit,
        held_out=f"whole clusters of {columns.cluster}",
    )


def _read_blocks(table: Table, columns: Columns, split: str) -> tuple[CellStatistics, Any, Any]:
    """The sums, the cell and the labels of each block."""
    groups = columns.groups if split in columns.by + columns.groups else [*columns.groups, split]
    blocks = read(table, dataclasses.replace(columns, groups=groups, target=[], levels=[]))
    labels = blocks.layout.keys
    _, cells, _ = lay_out(labels, columns.by, columns.groups, RowFilter(len(labels)))
    return blocks.statistics, cells.index, labels


def can_be_thinned(whole: CellStatistics, trials: bool) -> bool:
    """Whether the events, and any trials, are whole numbers."""
    assert whole.size is not None
    counts = [whole.mean * whole.size, whole.size] if trials else [whole.mean * whole.size]
    return np.allclose(counts, np.rint(counts), rtol=1e-13, atol=1e-9)


def event_blocks(
    whole: CellStatistics, trials: bool, folds: int, rng: np.random.Generator
) -> Blocks:
    """Each cell's trials or exposure in equal parts, and its events dealt among them.

    Holding out rows would not do, since a table of counts often has one row for each cell.
    """
    assert whole.size is not None
    left = np.rint(whole.mean * whole.size).astype(np.int64)
    if trials:
        room = np.rint(whole.size).astype(np.int64)
        turn = (np.arange(folds)[:, None] + rng.integers(folds, size=len(room))) % folds
        size = room // folds + (turn < room % folds)
        events = np.empty_like(size)
        for k in range(folds):
            events[k] = _draw_events(left, room, size[k], rng)
            left, room = left - events[k], room - size[k]
    else:
        size = np.tile(whole.size / folds, (folds, 1))
        events = rng.multinomial(left, np.full(folds, 1 / folds)).T
    fold, cell = np.nonzero(size)
    size, rate = size[fold, cell].astype(float), events[fold, cell] / size[fold, cell]
    ones, zeros = np.ones(len(cell)), np.zeros(len(cell))
    sums = CellStatistics(
        count=ones,
        mean=rate,
        square=zeros,
        cube=zeros,
        low=rate,
        high=rate,
        whole=rate == np.rint(rate),
        weighted=Weighted(size, ones, zeros, zeros),
        size=size,
    )
    held_out = f"each cell's {'trials' if trials else 'exposure'}"
    return Blocks(sums=sums, cell=cell, fold=fold, unit=np.arange(len(cell)), held_out=held_out)


def _draw_events(
    events: np.ndarray, trials: np.ndarray, drawn: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The events among ``drawn`` of the trials: hypergeometric, or in a huge urn nearly so."""
    small = trials <= _LARGEST_URN
    exact = rng.hypergeometric(events * small, (trials - events) * small, drawn * small)
    share, rarer = quotient(drawn, trials), np.minimum(events, trials - events)
    # Dealing only the rarer outcome leaves at most twice the right variance at a share of a half.
    dealt = rng.binomial(rarer, share)
    near = np.where(rarer == events, dealt, drawn - dealt)
    return np.where(small, exact, np.clip(near, np.maximum(events + drawn - trials, 0), events))


def training_sums(blocks: Blocks, whole: CellStatistics, folds: int) -> CellStatistics:
    """The sums of every cell without each fold in turn [folds · C]. A cell may then be empty."""
    size = len(whole.count)
    cell_parts, block_parts = [], []
    for fold in range(folds):
        block_parts.append(np.flatnonzero(blocks.fold != fold))
        cell_parts.append(fold * size + blocks.cell[block_parts[-1]])
    block, cells = np.concatenate(block_parts), Segments(np.concatenate(cell_parts), folds * size)
    sums = blocks.sums

    count, total = cells.sum(sums.count[block]), cells.sum(blocks.weight[block])
    share, rough = blocks.weight[block] / cells.to_rows(total), np.tile(whole.mean, folds)
    mean = rough + cells.sum(share * (sums.mean[block] - cells.to_rows(rough)))
    gap, square = sums.mean[block] - cells.to_rows(mean), sums.square[block]
    low, high = np.full(cells.size, np.inf), np.full(cells.size, -np.inf)
    np.minimum.at(low, cells.index, sums.low[block])
    np.maximum.at(high, cells.index, sums.high[block])

    own = sums.concentration()[block]
    weighted = pairs = trials = None
    if sums.weighted is not None:
        # These two are exact where the weights within a block are equal, as in a block of one row.
        sandwich = share**2 * (sums.weighted.sandwich[block] + gap**2 * own)
        jackknife = sandwich / np.maximum(1 - share * own, LEAST_REMAINDER) ** 2
        weighted = Weighted(total, *cells.sums(share**2 * own, sandwich, jackknife))
    if sums.size is not None:
        trials = quotient(np.ones(cells.size), cells.sum(share**2 / sums.size[block]))
    if sums.pairs is not None:
        pairs = Pairs(
            cell=cells.index,
            cluster=blocks.unit[block],
            count=sums.count[block],
            share=share,
            concentration=share**2 * own,
            score=share * gap,
            residual=sums.pairs.residual[block] + sums.count[block] * gap,
        )
    return CellStatistics(
        count=count,
        mean=np.where(count > 0, mean, 0),
        square=cells.sum(share * (square + gap**2)),
        cube=cells.sum(share * (sums.cube[block] + gap * (3 * square + gap**2))),
        low=np.where(count > 0, low, 0),
        high=np.where(count > 0, high, 0),
        whole=cells.sum(~sums.whole[block]) == 0,
        weighted=weighted,
        size=trials,
        pairs=pairs,
    )
