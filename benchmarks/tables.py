"""Workload T: ``fit`` on a long table with many by groups."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import pcs_jax as pcs
from benchmarks import peers
from benchmarks.timing import Peer, Row, close, compare

KEYS = ["panel", "group"]


def _table(rows: int, text: bool) -> pl.DataFrame:
    generator = np.random.default_rng(0)
    keys = generator.integers(rows // 100, size=rows), generator.integers(4, size=rows)
    frame = pl.DataFrame(
        {"y": generator.standard_normal(rows), **dict(zip(KEYS, keys, strict=True))}
    )
    return (
        frame.with_columns(("id" + pl.col(key).cast(pl.String)).alias(key) for key in KEYS)
        if text
        else frame
    )


def _fit(frame: pl.DataFrame) -> Any:
    return pcs.fit(frame, "y", "group", by="panel").tidy()


def _same_means(ours: pl.DataFrame, theirs: pl.DataFrame) -> None:
    close(1e-12)(ours.sort(KEYS)["mean"], theirs.sort(KEYS)["mean"])


def fit() -> Iterator[Row]:
    for rows, text in ((10**6, False), (10**7, False), (10**7, True)):
        frame = _table(rows, text)
        target = 1 / 1.5 if rows == 10**7 else None
        rivals = [Peer("Polars", partial(peers.polars_moments, frame, KEYS), target)]
        case = f"{'10⁷' if target else '10⁶'} rows, {'text' if text else 'integer'} labels"
        yield from compare("T", case, partial(_fit, frame), rivals, _same_means, 5)
