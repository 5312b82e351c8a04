"""Reading checked columns out of a data frame, and building one of the same kind."""

import collections
import numbers
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._text.choices import one_of

Frame = nw.DataFrame[Any]
LazyFrame = nw.LazyFrame[Any]
Table = Frame | LazyFrame
Series = nw.Series[Any]

_LAZY_ENGINES = (
    nw.Implementation.POLARS,
    nw.Implementation.DUCKDB,
    nw.Implementation.PYSPARK,
    nw.Implementation.PYSPARK_CONNECT,
)
_NUMBERED = "{} (copy {})"


def as_table(data: Any) -> Table:
    """``data``, eager or lazy, behind narwhals' interface."""
    data = nw.to_native(data, pass_through=True)
    if nw.dependencies.is_pandas_dataframe(data):
        data = _plain_pandas(data)
    elif nw.dependencies.is_pyarrow_table(data):
        data = plain_arrow(data)
    elif _is_sql(data) and len(set(data.columns)) < len(data.columns):
        data = with_names(data, _numbered(data.columns))
    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.DataFrame) or (
        isinstance(table, nw.LazyFrame) and table.implementation in _LAZY_ENGINES
    ):
        return table
    raise TypeError(
        "data must be a pandas, Polars or Arrow table, or a lazy one of Polars, DuckDB or Spark, "
        f"got {_type_name(data)}"
    )


def as_frame(data: Any) -> Frame:
    """``data`` behind narwhals' interface. It must be eager."""
    table = as_table(data)
    if isinstance(table, nw.LazyFrame):
        raise TypeError(
            "data must be a pandas, Polars or Arrow table (collect a lazy one first), "
            f"got {_type_name(data)}"
        )
    return table


def _type_name(data: Any) -> str:
    """With its library, since many have a DataFrame."""
    library = type(data).__module__.partition(".")[0].lstrip("_")
    return type(data).__name__ + ("" if library == "builtins" else f" of {library}")


def _is_sql(data: Any) -> bool:
    known = nw.dependencies
    kinds = known.is_duckdb_relation, known.is_pyspark_dataframe, known.is_pyspark_connect_dataframe
    return any(is_kind(data) for is_kind in kinds)


def with_names(native: Any, names: list[str]) -> Any:
    """A lazy table with these names, by position, since an engine may misread the old ones."""
    if nw.dependencies.is_duckdb_relation(native):
        quoted = (name.replace('"', '""') for name in names)
        return native.project(", ".join(f'#{k} as "{name}"' for k, name in enumerate(quoted, 1)))
    if _is_sql(native):
        return native.toDF(*names)
    return native.rename(dict(zip(native.collect_schema(), names, strict=True)))


def set_aside(names: list[str], name: str) -> list[str]:
    """``names``, with a number on those that are ``name`` but for case, which SQL ignores."""
    return [_NUMBERED.format(x, 1) if x.lower() == name else x for x in names]


def _plain_pandas(data: Any) -> Any:
    """The same rows and index, with one name for each column, and named index levels as columns."""
    names = _numbered([_flat_name(name) for name in data.columns])
    data = data.copy(deep=False)
    data.columns = names
    for level, name in enumerate(map(_flat_name, data.index.names)):
        if name is not None and name not in data.columns:
            data[name] = data.index.get_level_values(level)
    return data


def plain_arrow(data: Any) -> Any:
    """The same table without Arrow's view types, from which it cannot take rows."""
    import pyarrow as pa

    stored = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}

    def plain(column: Any) -> Any:
        kind = column.type
        if pa.types.is_dictionary(kind) and str(kind.value_type) in stored:
            values = stored[str(kind.value_type)]
            return column.cast(pa.dictionary(kind.index_type, values, kind.ordered))
        return column.cast(stored[str(kind)]) if str(kind) in stored else column

    return pa.table(list(map(plain, data.columns)), names=_numbered(data.column_names))


def _flat_name(name: Any) -> Any:
    """One name for a column of several levels. pandas pads ``g`` to ``("g", "")``."""
    if not isinstance(name, tuple):
        return name
    parts = tuple(part for part in name if part != "")
    return parts[0] if len(parts) == 1 else str(parts)


def _numbered(names: list[Any]) -> list[Any]:
    """``names``, with a number on each that repeats, so that it stands in nobody's way."""
    times = collections.Counter(names)
    seen: collections.Counter[Any] = collections.Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if times[name] == 1 else _NUMBERED.format(name, seen[name]))
    return result


def columns_of(table: Table) -> list[str]:
    """The names of the columns."""
    return table.columns if isinstance(table, nw.DataFrame) else table.collect_schema().names()


def column_names(table: Table, argument: str, names: Any) -> list[str]:
    """``names``, which may be None, one name or several, as a list of existing columns."""
    if names is None:
        return []
    columns = columns_of(table)
    if isinstance(names, tuple) and _flat_name(names) in columns:
        names = [names]
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    listed = list(map(_flat_name, listed))
    if not all(isinstance(name, str | int) for name in listed) or len(listed) > len(columns) + 30:
        raise TypeError(f"{argument} must be a column name or a list of them")
    return [_existing(argument, name, columns) for name in listed]


def column_name(table: Table, argument: str, name: Any, optional: bool = True) -> Any:
    """``name``, which must be one existing column, or None if that is allowed."""
    if name is None and optional:
        return None
    name = _flat_name(name)
    if not isinstance(name, str | int):
        raise TypeError(f"{argument} must be the name of one column, got {type(name).__name__}")
    return _existing(argument, name, columns_of(table))


def _existing(argument: str, name: Any, columns: list[str]) -> Any:
    if name not in columns and _NUMBERED.format(name, 2) in columns:
        raise ValueError(f"the table has several columns named {name!r}; rename all but one")
    return one_of(f"{argument} column", name, columns)


def require_distinct(**roles: list[str]) -> None:
    """Refuse a column that is named twice."""
    uses = collections.Counter(name for names in roles.values() for name in names)
    for name, times in uses.items():
        if times > 1:
            where = " and ".join(role for role, names in roles.items() if name in names)
            raise ValueError(f"column {name!r} is named more than once, in {where}")


def is_numeric(dtype: nw.dtypes.DType) -> bool:
    """Whether the type is a number or a truth value."""
    return dtype.is_numeric() or dtype == nw.Boolean


def holds_numbers(series: Series) -> bool:
    """Whether the column is numeric, or is one of Python's own numbers, such as ``Decimal``."""
    if series.dtype != nw.Object:
        return is_numeric(series.dtype)
    return all(isinstance(x, numbers.Real | Decimal) for x in unnamed(series).drop_nulls())


def unnamed(series: Series) -> Series:
    """Polars takes a name such as ``^a$`` for a pattern, even in a series."""
    return series.alias("") if series.implementation.is_polars() else series


def lazy_numbers(name: str, plain: str, dtype: nw.dtypes.DType) -> nw.Expr:
    """A lazy table's column in float64, null where it is missing. The table calls it ``plain``."""
    if not is_numeric(dtype):
        raise TypeError(
            f"column {name!r} must hold numbers, but has the type {dtype}; "
            "cast it, or collect the table first"
        )
    column = nw.col(plain).cast(nw.Float64)
    return column.fill_nan(None) if dtype.is_float() else column


def read_numbers(frame: Frame, name: str) -> np.ndarray:
    """The column in float64, with NaN where it is missing."""
    series = unnamed(frame.get_column(name))
    if is_numeric(series.dtype):
        if series.dtype == nw.Decimal and frame.implementation.is_pandas():
            return series.to_native().to_numpy(float, na_value=np.nan)
        return np.asarray(series.cast(nw.Float64).to_numpy(), float)
    values = np.full(len(series), np.nan)
    present = np.flatnonzero(~series.is_null().to_numpy())
    items = series.to_list()
    for row in present:
        item = items[row]
        try:
            if not isinstance(item, numbers.Real | Decimal | str | np.bool_) or "_" in str(item):
                raise ValueError
            values[row] = float(item)
        except ValueError:
            raise ValueError(
                f"column {name!r} must hold numbers, but has {item!r} in row {row} "
                "(counting from 0); correct it or make it missing"
            ) from None
    return values


def refuse_rows(name: str, values: np.ndarray, wrong: np.ndarray, rule: str) -> None:
    """Raise for the first of the ``wrong`` rows, if there is one."""
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"column {name!r} must be {rule}, but has {values[row]} in row {row} (counting from 0)"
        )


def take_rows(frame: Frame, names: list[str], rows: np.ndarray) -> Frame:
    """These rows of these columns, with their types kept and no index."""
    if frame.implementation.is_polars():
        columns = [frame.get_column(name).to_native()[rows] for name in names]
        return nw.from_native(type(frame.to_native())(columns))
    return nw.maybe_reset_index(frame.select(nw.col(names))[rows])


def build_frame(keys: Frame | None, columns: dict[str, Any], backend: Any) -> Any:
    """A native frame of ``keys`` and then ``columns``. A key whose name is taken gets a suffix."""
    # Polars would read a narwhals series through pyarrow, which need not be installed.
    native = {name: nw.to_native(column, pass_through=True) for name, column in columns.items()}
    values = nw.from_dict(native, backend=backend)
    if keys is None:
        return values.to_native()
    renamed = dict(zip(keys.columns, free_names(keys.columns, columns), strict=True))
    return nw.concat([keys.rename(renamed), values], how="horizontal").to_native()


def free_names(names: list[str], taken: Iterable[str]) -> list[str]:
    """``names``, with ``_label`` added to each that is among ``taken``."""
    taken, result = set(taken), []
    for name in names:
        free = name
        while free in taken or (free != name and free in names):
            free += "_label"
        result.append(free)
    return result


def text_column(texts: list[str], codes: np.ndarray, backend: Any) -> Series:
    """``texts[codes]``, without making a Python string for each row."""
    return nw.maybe_reset_index(nw.new_series("", texts, nw.String, backend=backend)[codes])
