"""From a table of rows to shrunk means."""

import dataclasses
from typing import Any

import narwhals as nw

from pcs_jax._arrays.checks import confidence_level
from pcs_jax._engine.task import check_options
from pcs_jax._methods.registry import resolve
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.labels.frames import Table, as_table
from pcs_jax._tables.model.estimation import estimate
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.eager import read_eager
from pcs_jax._tables.read.lazy import read_lazy
from pcs_jax._tables.read.reading import Columns, Reading, named_columns
from pcs_jax._tables.results.fit import Fit


def fit(
    data: Any,
    y: str,
    groups: str | list[str],
    *,
    by: str | list[str] | None = None,
    method: str | Method = "pcs",
    variance: str = "auto",
    weights: str | None = None,
    trials: str | None = None,
    exposure: str | None = None,
    cluster: str | None = None,
    cluster_type: str = "CR2",
    covariates: str | list[str] | None = None,
    target: str | list[str] | None = None,
    levels: str | list[str] | None = None,
    level: float = 0.95,
) -> Fit:
    """Shrink the mean of ``y`` in each cell of a table, in float64.

    Args:
        data: a pandas, Polars or Arrow table with a row for each observation, or a Polars
            LazyFrame, a DuckDB relation or a PySpark DataFrame, whose own engine then sums the
            rows. Rows with a missing value are left out and counted.
        y: the outcome's column.
        groups: the columns whose labels define the cells that borrow from each other.
        by: columns that split the data into independent problems, solved as one batch.
        method: a name or a ``Method``.
        variance: ``"cell"``, ``"pooled"``, ``"moderated"``, or ``"auto"`` to suit the method and
            the outcome.
        weights: a column of relative row weights.
        trials: a column of trials, of which ``y`` counts the events. The mean is their share.
        exposure: a column of time or size, in which ``y`` counts events. The mean is their rate.
        cluster: a column within whose labels rows may be correlated.
        cluster_type: ``"CR2"``, with Bell and McCaffrey's degrees of freedom, or ``"CR1"``.
        covariates: numeric columns that the means are adjusted for, with common slopes. A lazy
            table cannot have them.
        target: cell-level columns whose fit, with an intercept, the means are shrunk toward.
            Those that are not numeric enter as dummies.
        levels: for ``multilevel``, cell-level columns whose labels each get a random effect; by
            default those of ``groups``.
        level: the coverage of the intervals.

    Returns:
        A result with ``tidy``, ``contrast``, ``did``, ``predict`` and ``plot``.
    """
    table, method = as_table(data), resolve(method)
    columns = named_columns(
        table,
        y,
        groups=groups,
        by=by,
        weights=weights,
        trials=trials,
        exposure=exposure,
        cluster=cluster,
        covariates=covariates,
        target=target,
        levels=levels,
    )
    columns = dataclasses.replace(columns, levels=factors(method, columns))
    check_options(method, target=bool(columns.target))
    options = Options(
        outcome=columns.y,
        method=method,
        level=confidence_level(level),
        variance=variance,
        cluster=columns.cluster,
        cluster_type=cluster_type,
        covariates=columns.covariates,
        trials=columns.trials,
        exposure=columns.exposure,
    )
    cells = read(table, columns)
    found = estimate(
        cells.statistics,
        cells.layout,
        options,
        rows=cells.rows,
        target=cells.target,
        levels=cells.levels,
    )
    return Fit(found)


def factors(method: Method, columns: Columns) -> list[str]:
    """The columns whose labels are the method's levels."""
    if columns.levels and not method.accepts_levels:
        raise ValueError(
            f"method {method_name(method)} cannot use levels; leave them out, or use multilevel"
        )
    if method.accepts_levels and getattr(method, "levels", None) is None:
        return columns.levels or columns.groups
    return columns.levels


def read(table: Table, columns: Columns) -> Reading:
    """The table's cells, summed here or by its own engine."""
    if isinstance(table, nw.LazyFrame):
        return read_lazy(table, columns)
    return read_eager(table, columns)
