"""The few things that narwhals does not do alike for Polars, DuckDB and Spark."""

import importlib.util
from typing import Any, NamedTuple

import narwhals as nw

from pcs_jax._tables.labels.frames import Frame, LazyFrame, columns_of

# Polars' streaming group-by sums only so many groups as it goes. It keeps the rows of the others
# until the end, so a table whose first rows show more is summed in batches.
_HOT_GROUPS = 2048
_FIRST_ROWS = 2**14
_BATCH_ROWS = 2**18
# A batch's rows for each group found so far, so that merging is a small part of the work.
_ROWS_PER_GROUP = 8
_DAY = 86_400 * 10**6  # microseconds


class Aggregate(NamedTuple):
    """The ``"sum"``, ``"count"``, ``"min"`` or ``"max"`` of a column, or its rows' ``"len"``."""

    how: str
    column: str


def eager_backend(table: LazyFrame) -> Any:
    """The library that holds what comes back from this engine."""
    if table.implementation.is_polars():
        return nw.Implementation.POLARS
    if importlib.util.find_spec("pyarrow") is not None:
        return nw.Implementation.PYARROW
    if table.implementation.is_duckdb() and importlib.util.find_spec("polars") is not None:
        return nw.Implementation.POLARS
    raise ImportError(
        f"results from {table.implementation} come back as Arrow tables: pip install pyarrow"
    )


def collect(table: LazyFrame) -> Frame:
    """Run the query, in bounded memory."""
    if table.implementation.is_polars():
        return table.collect(engine="streaming")
    backend = eager_backend(table)
    if backend.is_polars():
        # Polars reads DuckDB's stream itself, where DuckDB's own export needs pyarrow.
        return nw.from_native(backend.to_native_namespace().DataFrame(table.to_native()))
    return nw.from_native(_with_durations(table.collect(backend).to_native()))


def _with_durations(table: Any) -> Any:
    """An Arrow table with DuckDB's intervals as durations. To DuckDB a month equals 30 days."""
    import pyarrow as pa

    for k, field in enumerate(table.schema):
        if field.type == pa.month_day_nano_interval():
            micros = [
                None if x is None else (30 * x.months + x.days) * _DAY + x.nanoseconds // 1000
                for x in table.column(k).to_pylist()
            ]
            table = table.set_column(k, field.name, pa.array(micros, pa.duration("us")))
    return table


def aggregate(table: LazyFrame, keys: list[str], asked: dict[str, Aggregate]) -> Frame:
    """A row for each combination of ``keys``, in memory that does not grow with the rows."""
    table = table.select(list(dict.fromkeys([*keys, *(one.column for one in asked.values())])))
    if table.implementation.is_polars() and hasattr(table.to_native(), "collect_batches"):
        first_groups = collect(table.select(keys).head(_FIRST_ROWS).unique())
        if len(first_groups) > _HOT_GROUPS:
            return _aggregate_in_batches(table, keys, asked)
    return _grouped(table, keys, asked)


def _grouped(table: LazyFrame, keys: list[str], asked: dict[str, Aggregate]) -> Frame:
    named = {name: getattr(nw.col(column), how)() for name, (how, column) in asked.items()}
    return collect(table.group_by(keys).agg(**named))


def _aggregate_in_batches(table: LazyFrame, keys: list[str], asked: dict[str, Aggregate]) -> Frame:
    merge = {
        name: Aggregate(how if how in ("min", "max") else "sum", name)
        for name, (how, _) in asked.items()
    }
    counts = [nw.col(name).cast(nw.Int64) for name in asked if asked[name].how in ("count", "len")]

    def summed(batches: list[Frame]) -> Frame:
        return _grouped(nw.concat(batches).lazy(), keys, asked).with_columns(counts)

    def merged(parts: list[Frame]) -> Frame:
        return _grouped(nw.concat(parts).lazy(), keys, merge)

    nothing = nw.from_native(table.to_native().clear().collect())
    batches, parts = [nothing], [summed([nothing])]
    for batch in table.to_native().collect_batches(chunk_size=_BATCH_ROWS, engine="streaming"):
        batches.append(nw.from_native(batch))
        if sum(map(len, batches)) >= _ROWS_PER_GROUP * len(parts[0]):
            batches, parts = [nothing], [*parts, summed(batches)]
            if not len(parts[0]) or len(parts) > 4:
                parts = [merged(parts)]
    return merged([*parts, summed(batches)])


def renamed(table: LazyFrame, names: list[str]) -> LazyFrame:
    """``table`` with these names, by position."""
    if table.implementation.is_spark_like():
        # Spark would read the dot in an old name as the path into a struct.
        return nw.from_native(table.to_native().toDF(*names))
    return table.rename(dict(zip(columns_of(table), names, strict=True)))


def with_plain_names(table: LazyFrame) -> tuple[LazyFrame, dict[str, str]]:
    """``table`` with the names c0, c1, ..., which clash with none of ours, and the new names."""
    plain = {name: f"c{k}" for k, name in enumerate(columns_of(table))}
    return renamed(table, list(plain.values())), plain


def with_row_number(table: LazyFrame, name: str) -> LazyFrame:
    """``table`` with a different integer in each row, rising by 1 within each partition."""
    native = table.to_native()
    if table.implementation.is_polars():
        return nw.from_native(native.with_row_index(name))
    if table.implementation.is_duckdb():
        return nw.from_native(native.select(f"*, row_number() over () - 1 as {name}"))
    from pyspark.sql import functions

    return nw.from_native(native.withColumn(name, functions.monotonically_increasing_id()))


def left_join(table: LazyFrame, small: Frame, on: list[str], keep_order: bool) -> LazyFrame:
    """``table`` joined to ``small``, sent to its engine. Only Polars can keep the order."""
    native = table.to_native()
    if table.implementation.is_polars():
        order = "left" if keep_order else "none"
        joined = native.join(small.to_native().lazy(), on=on, how="left", maintain_order=order)
        return nw.from_native(joined)
    if table.implementation.is_duckdb():
        sent = _beside(native, small)
    else:
        sent = native.sparkSession.createDataFrame(small.to_native())
    return table.join(nw.from_native(sent), on=on, how="left")


def _beside(relation: Any, small: Frame) -> Any:
    """``small`` on the connection of a DuckDB relation, which does not tell which that is."""
    pcs_jax_cells = small.to_native()  # noqa: F841 (DuckDB finds it by this name)
    sent = relation.limit(0).query("pcs_jax_connection", "select * from pcs_jax_cells")
    relation.limit(0).query("pcs_jax_connection", "drop view pcs_jax_connection")
    return sent
