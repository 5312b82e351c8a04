"""Cutting a table into folds, from sums alone: a block is a cell's rows in one fold or cluster."""

import dataclasses
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._tables.labels.engines import collect, renamed, with_plain_names, with_row_number
from pcs_jax._tables.labels.frames import Table, columns_of, free_names, read_numbers
from pcs_jax._tables.labels.layout import Problems, RowFilter, Segments, lay_out
from pcs_jax._tables.options import Columns
from pcs_jax._tables.read.lazy import different_rows
from pcs_jax._tables.read.reading import Reading
from pcs_jax._tables.read.rows import read_rows
from pcs_jax._tables.read.statistics import (
    CellStatistics,
    cell_statistics,
    combined,
    merge,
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
    dealt_events: bool = False  # whether they are parts of each cell's events, and not of its rows


def cut(
    table: Table,
    columns: Columns,
    whole: CellStatistics,
    variance: str,
    folds: int,
    rng: np.random.Generator,
) -> Blocks:
    """The blocks that suit these columns: whole clusters, each cell's events, or rows."""
    if columns.cluster is not None:
        return _checked(cluster_blocks(table, columns, folds, rng), whole)
    trials = columns.trials is not None
    modelled = columns.counted and columns.weights is None and variance in ("auto", "pooled")
    if modelled and can_be_thinned(whole, trials):
        return event_blocks(whole, trials, folds, rng)
    if (rows := int(whole.count.sum())) < folds:
        raise ValueError(f"{folds} folds need as many rows, but {rows} can be used")
    return _checked(row_blocks(table, columns, folds, rng), whole)


def _checked(blocks: Blocks, whole: CellStatistics) -> Blocks:
    count = np.bincount(blocks.cell, blocks.sums.count)
    if count.shape != whole.count.shape or not np.allclose(count, whole.count, rtol=1e-10):
        raise different_rows()
    return blocks


def row_blocks(table: Table, columns: Columns, folds: int, rng: np.random.Generator) -> Blocks:
    """Rows dealt to the folds at random, alike in every engine that numbers them in order."""
    (fold,) = free_names(["fold"], (str(name).lower() for name in columns_of(table)))
    keys = rng.integers(1, _PRIME, 3).tolist()
    if columns.weight_type == "frequency":
        table = _with_repeats_dealt(table, columns, fold, folds, rng)
    elif isinstance(table, nw.LazyFrame):
        table, plain = with_plain_names(table)
        labels, numbers = (
            [plain[x] for x in part] for part in (columns.by + columns.groups, columns.numbers)
        )
        table, in_order = with_row_number(table, labels, numbers)
        # Sorted rows are like their neighbours, so each is a run of its own and goes at random.
        number = nw.col("row").cast(nw.Int64) * (1 if in_order else folds)
        table = table.select(*plain.values(), _deal(number, folds, keys))
        table = renamed(table, [*plain, fold])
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


def _with_repeats_dealt(
    table: Table, columns: Columns, name: str, folds: int, rng: np.random.Generator
) -> Table:
    """A copy of each row for each fold, with its repeats shared out at random, in memory."""
    assert columns.weights is not None
    names = list(dict.fromkeys(columns.by + columns.groups + columns.numbers))
    if isinstance(table, nw.LazyFrame):
        table, plain = with_plain_names(table)
        table = collect(table.select([plain[x] for x in names])).rename(
            {plain[x]: x for x in names}
        )
    frame = table[:, [table.columns.index(x) for x in names]]
    repeats = np.nan_to_num(read_numbers(frame, columns.weights), posinf=0)
    parts = 1.0 * rng.multinomial(repeats.astype(np.int64), np.full(folds, 1 / folds))
    parts[np.arange(len(parts)), rng.integers(folds, size=len(parts))] += repeats % 1
    row, fold = np.nonzero(parts)
    added = {columns.weights: parts[row, fold], name: fold}
    return nw.maybe_reset_index(frame[row]).with_columns(
        nw.new_series(key, x, backend=frame.implementation) for key, x in added.items()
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
    # Each block is one pair, and pairs are in the order of their cells.
    clusters, unit = np.unique(sums.pairs.cluster, return_inverse=True)
    if len(clusters) < folds:
        raise ValueError(
            f"{folds} folds need as many clusters, but {columns.cluster!r} has {len(clusters)}"
        )
    return Blocks(
        sums=sums,
        cell=cell,
        fold=(rng.permutation(len(clusters)) % folds)[unit],
        unit=unit,
        held_out=f"whole clusters of {columns.cluster}",
    )


def _read_blocks(table: Table, columns: Columns, split: str) -> tuple[CellStatistics, Any, Any]:
    """The sums, the cell and the labels of each block."""
    groups = columns.groups if split in columns.by + columns.groups else [*columns.groups, split]
    blocks = read_rows(table, dataclasses.replace(columns, groups=groups, target=[], levels=[]))
    labels = blocks.layout.keys
    cells = lay_out(labels, columns.by, columns.groups, RowFilter(len(labels))).cells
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
    size = size[fold, cell].astype(float)
    sums = cell_statistics(events[fold, cell], Segments(np.arange(len(cell)), len(cell)), size=size)
    held_out = f"each cell's {'trials' if trials else 'exposure'}"
    return Blocks(
        sums=sums,
        cell=cell,
        fold=fold,
        unit=np.arange(len(cell)),
        held_out=held_out,
        dealt_events=True,
    )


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


def training(whole: Reading, blocks: Blocks, folds: int) -> Reading:
    """Every cell without each fold in turn [folds · C], as further problems of one batch."""
    layout, size = whole.layout, len(whole.statistics.count)
    fold, block = np.nonzero(blocks.fold != np.arange(folds)[:, None])
    parts = combined(lambda x: x[block], blocks.sums)
    cluster = None if parts.pairs is None else blocks.unit[block]
    cells = np.tile(np.arange(size), folds)
    problems = Problems(np.tile(layout.problems.sizes, folds))
    target = whole.target
    return Reading(
        statistics=merge(parts, Segments(fold * size + blocks.cell[block], folds * size), cluster),
        layout=dataclasses.replace(layout, keys=layout.keys[cells], problems=problems),
        target=target and dataclasses.replace(target, design=target.design[cells]),
        levels=whole.levels and whole.levels.take(cells),
    )
