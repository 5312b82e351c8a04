"""The few things that narwhals does not do alike for Polars, DuckDB and Spark."""

import contextlib
import importlib.util
import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import narwhals as nw

from pcs_jax._tables.labels.frames import (
    Frame,
    LazyFrame,
    columns_of,
    plain_arrow,
    set_aside,
    with_names,
)

# Polars' streaming group-by sums only so many groups as it goes. It keeps the rows of the others
# until the end, so a table whose first rows show more is summed in batches.
_HOT_GROUPS = 2048
_FIRST_ROWS = 2**14
_BATCH_ROWS = 2**18
# A batch's rows for each group found so far, so that merging is a small part of the work.
_ROWS_PER_GROUP = 8
_DAY = 86_400 * 10**6  # microseconds
# In the text of a query plan: the steps that may reorder rows, and the sources that may run dry.
_REORDERING = re.compile(
    r"AGGREGATE|UNIQUE|JOIN|WINDOW|(GROUP|ORDER|SORT).BY|Join|Window|(Group|Order) By|Exchange"
)
_STREAMING = re.compile(r"(?i)python.*scan|arrow.scan")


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
    return nw.from_native(_with_durations(plain_arrow(table.collect(backend).to_native())))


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
    table = _with_exact_text(table, keys)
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


def _with_exact_text(table: LazyFrame, names: list[str]) -> LazyFrame:
    """These columns without a collation, under which different labels would be equal."""
    native, schema = table.to_native(), table.collect_schema()
    for name in (name for name in names if schema[name] == nw.String):
        if table.implementation.is_duckdb():
            native = native.project(f'* replace ({name} collate "binary" as {name})')
        elif table.implementation.is_spark_like():
            from pyspark.sql import functions

            if getattr(native.schema[name].dataType, "collation", "UTF8_BINARY") != "UTF8_BINARY":
                native = native.withColumn(name, functions.collate(name, "UTF8_BINARY"))
    return nw.from_native(native)


def _plan(table: LazyFrame) -> str:
    native = table.to_native()
    if not table.implementation.is_spark_like():
        return native.explain()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        native.explain()
    return printed.getvalue()


def require_rereadable(table: LazyFrame) -> None:
    """After a pass, refuse a stream that it used up: a look at its first rows took those away."""
    streams = not table.implementation.is_spark_like() and _STREAMING.search(_plan(table))
    if streams and not len(collect(table.head(1))):
        raise ValueError(
            "the lazy table has no rows now, as when its source can be read only once; "
            "collect it, or write it to a file, first"
        )


def renamed(table: LazyFrame, names: list[str]) -> LazyFrame:
    """``table`` with these names, by position."""
    return nw.from_native(with_names(table.to_native(), names))


def with_result(table: LazyFrame, plain: dict[str, str], name: str, result: nw.Expr) -> LazyFrame:
    """The user's columns under their own names again, and then ``result`` as ``name``."""
    own = list(plain) if table.implementation.is_polars() else set_aside(list(plain), name)
    return renamed(table.select(*plain.values(), result.alias(name)), [*own, name])


def with_plain_names(table: LazyFrame) -> tuple[LazyFrame, dict[str, str]]:
    """``table`` with the names c0, c1, ..., which clash with none of ours, and the new names."""
    plain = {name: f"c{k}" for k, name in enumerate(columns_of(table))}
    return renamed(table, list(plain.values())), plain


def with_row_number(
    table: LazyFrame, labels: list[str], numbers: list[str]
) -> tuple[LazyFrame, bool]:
    """``table`` with an integer ``row`` that each pass gives alike, and whether it is in order.

    Where the engine promises an order, it rises by 1 within each partition. Elsewhere the rows are
    numbered as sorted by these columns, and rows that tie in them all may be taken for each other.
    """
    in_order = not _REORDERING.search(_plan(table))
    columns = [] if in_order else labels + numbers
    native = _with_exact_text(table, columns).to_native()
    if table.implementation.is_polars():
        native = (native.sort(columns) if columns else native).with_row_index("row")
    elif table.implementation.is_duckdb():
        order = f"order by {', '.join(columns)}" if columns else ""
        native = native.project(f"*, row_number() over ({order}) - 1 as row")
    else:
        from pyspark.sql import Window, functions

        number = functions.monotonically_increasing_id()
        if columns:
            # Each cell is sorted where it lies, and counts from a start of its own.
            within = functions.row_number().over(Window.partitionBy(labels).orderBy(numbers))
            number = functions.shiftrightunsigned(functions.xxhash64(*labels), 32) + within
        native = native.withColumn("row", number)
    return nw.from_native(native), in_order


def left_join(table: LazyFrame, small: Frame, on: list[str], keep_order: bool) -> LazyFrame:
    """``table`` joined to ``small``, sent to its engine. Only Polars can keep the order."""
    table = _with_exact_text(table, on)
    native = table.to_native()
    if table.implementation.is_polars():
        order = "left" if keep_order else "none"
        joined = native.join(small.to_native().lazy(), on=on, how="left", maintain_order=order)
        return nw.from_native(joined)
    if table.implementation.is_duckdb():
        sent = _beside(native, small).set_alias("cells")
        return nw.from_native(native.set_alias("data").join(sent, ", ".join(on), "left"))
    sent = native.sparkSession.createDataFrame(small.to_native())
    return table.join(nw.from_native(sent), on=on, how="left")


def _beside(relation: Any, small: Frame) -> Any:
    """``small`` on the connection of a DuckDB relation, which does not tell which that is."""
    import duckdb

    pcs_jax_cells = small.to_native()  # noqa: F841 (DuckDB finds it by this name)
    nothing = relation.limit(0)
    try:
        return nothing.query("pcs_jax_connection", "select * from pcs_jax_cells")
    except duckdb.Error:
        # A connection that may not look at Python's variables can still be given constants.
        return nothing.aggregate("count(*)").select(*_as_constants(duckdb, small))
    finally:
        nothing.query("pcs_jax_connection", "drop view pcs_jax_connection")


def _as_constants(duckdb: Any, small: Frame) -> Iterator[Any]:
    """Each column as an expression. DuckDB reads its own text for a value back exactly."""
    with duckdb.connect() as connection:
        own = connection.from_arrow(small.to_native())
        texts = own.project("columns(*)::varchar").fetchall()
        for k, (name, kind) in enumerate(zip(own.columns, own.types, strict=True)):
            items = duckdb.ConstantExpression([row[k] for row in texts])
            yield duckdb.FunctionExpression("unnest", items).cast(kind).alias(name)
