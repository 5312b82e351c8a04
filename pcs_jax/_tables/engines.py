"""The few things that narwhals does not do alike for Polars, DuckDB and Spark."""

import importlib.util
from typing import Any

import narwhals as nw

from pcs_jax._tables.frames import Frame, LazyFrame, columns_of


def eager_backend(table: LazyFrame) -> nw.Implementation:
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
    return table.collect(backend)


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
