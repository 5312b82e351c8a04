"""Checked rows, kept in memory while they are few and in temporary Parquet files beyond that."""

import contextlib
from pathlib import Path
from typing import Any

import polars as pl

from pcs_jax._files.labels import are_tidy, tidy_labels
from pcs_jax._files.numbers import NumberColumn
from pcs_jax._files.request import Batch, Request
from pcs_jax._system.scratch import scratch_folder

MEMORY_BYTES = 2**25


class Store:
    """Takes batches as files have them, and gives one table of labels and float64 numbers."""

    def __init__(self, request: Request, stack: contextlib.ExitStack) -> None:
        self._request, self._stack = request, stack
        self._numbers = {name: NumberColumn(name, request) for name in request.numbers}
        self._held: list[pl.DataFrame] = []
        self._saved: list[pl.LazyFrame] = []
        self._folder: str | None = None

    def add(self, batch: Batch) -> None:
        """Check and keep the batch."""
        columns = {}
        for name in self._request.names:
            column = batch.columns[name].alias(name)
            require_flat(name, column.dtype)
            if name in self._numbers:
                for mark, numbers in self._numbers[name].read(batch).items():
                    columns[_reading(name, mark)] = numbers
            elif are_tidy(column):
                columns[name] = column
            else:
                columns[name] = column.to_frame().select(tidy_labels(name, column.dtype))[name]
        self._held.append(pl.DataFrame(columns))
        if sum(map(_size, self._held)) > MEMORY_BYTES:
            self._save()

    def _save(self) -> None:
        if self._folder is None:
            self._folder = self._stack.enter_context(scratch_folder())
        path = Path(self._folder, f"{len(self._saved)}.parquet")
        try:
            stack_parts(self._held).write_parquet(path, compression="lz4", statistics=False)
        except (OSError, pl.exceptions.ComputeError) as error:
            raise OSError(
                f"cannot keep the rows in {self._folder}; set TMPDIR to a folder with room: {error}"
            ) from None
        self._saved.append(pl.scan_parquet(path, glob=False))
        self._held.clear()

    def table(self) -> pl.DataFrame | pl.LazyFrame:
        """All the rows, with columns named as they were asked for. It is lazy if they are many."""
        if not self._saved and not any(map(len, self._held)):
            raise ValueError("the file has a header but no rows")
        chosen = [
            pl.col(_reading(name, self._numbers[name].decimal_mark())).alias(name)
            if name in self._numbers
            else pl.col(name)
            for name in self._request.names
        ]
        if not self._saved:
            return stack_parts(self._held).select(chosen).rechunk()
        if self._held:
            self._save()
        return stack_parts([part.select(chosen) for part in self._saved])


def _reading(name: str, mark: str) -> str:
    return f"{name}\0{mark}"


def _size(frame: pl.DataFrame) -> float:
    # Polars' estimate leaves out the 16 bytes with which it points to each piece of text.
    return frame.estimated_size() + 16 * frame.height * frame.dtypes.count(pl.String())


def require_flat(name: str, dtype: Any) -> None:
    """Refuse a column of lists, records or bytes."""
    if dtype.is_nested() or dtype in (pl.Binary, pl.Object):
        raise ValueError(f"column {name!r} holds {dtype}, which is neither a label nor a number")


def stack_parts(parts: list[Any]) -> Any:
    """Frames one below the other. A column's types may differ only if no labels would merge."""
    schemas = [part.collect_schema() for part in parts]
    common = {}
    for name in schemas[-1]:
        types = list(dict.fromkeys(s[name] for s in schemas if s.get(name, pl.Null) != pl.Null))
        if len(types) < 2 or all(t.is_integer() for t in types) or all(t.is_float() for t in types):
            continue
        if all(t in (pl.String, pl.Enum, pl.Categorical) or t.is_integer() for t in types):
            common[name] = pl.String
        else:
            raise ValueError(
                f"column {name!r} holds {types[0]} in one part and {types[1]} in another; "
                "save them alike"
            )
    return pl.concat([part.cast(common) for part in parts], how="diagonal_relaxed")
