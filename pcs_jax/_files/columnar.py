"""Parquet and Feather, which Polars scans where they lie."""

from collections.abc import Iterator

import polars as pl

from pcs_jax._files.request import Batch, Request

ROWS_AT_ONCE = 2**20
_ROWS_SAMPLED = 1000


def scan(path: str, kind: str, request: Request) -> pl.LazyFrame:
    """The wanted columns, named as they were asked for."""
    reader = pl.scan_parquet if kind == "Parquet" else pl.scan_ipc
    frame = reader(path, glob=False, hive_partitioning=False)
    names = frame.collect_schema().names()
    frame = frame.select(pl.nth(i).alias(name) for name, i in request.positions(names).items())
    # Impala and old releases of Hive and Spark store text as plain bytes.
    as_bytes = [name for name, dtype in frame.collect_schema().items() if dtype == pl.Binary]
    return frame.cast({name: pl.String for name in as_bytes if _is_text(frame, name)})


def _is_text(frame: pl.LazyFrame, name: str) -> bool:
    try:
        frame.select(name).head(_ROWS_SAMPLED).collect().cast(pl.String)
    except pl.exceptions.PolarsError:
        return False
    return True


def count_rows(frame: pl.LazyFrame) -> int:
    """The number of rows, which such a file records."""
    return frame.select(pl.len()).collect().item()


def read_columnar(path: str, kind: str, request: Request) -> Iterator[Batch]:
    """The wanted columns in batches, for when they have to be checked or converted."""
    frame = scan(path, kind, request)
    for start in range(0, count_rows(frame), ROWS_AT_ONCE):
        yield Batch(
            frame.slice(start, ROWS_AT_ONCE).collect().to_dict(),
            lambda row, start=start: request.place("row", start + row + 1),  # type: ignore[misc]
        )
