"""From a table of rows to shrunk means."""

from typing import Any

import numpy as np

from pcs_jax._arrays.checks import confidence_level
from pcs_jax._engine.task import check_options
from pcs_jax._methods.registry import resolve
from pcs_jax._protocol.method import Method
from pcs_jax._tables.estimation import Options, estimate
from pcs_jax._tables.frames import (
    Frame,
    as_frame,
    column_name,
    column_names,
    read_numbers,
    refuse_rows,
    require_distinct,
)
from pcs_jax._tables.labels import encode
from pcs_jax._tables.layout import RowFilter, lay_out
from pcs_jax._tables.result import Fit
from pcs_jax._tables.statistics import cell_statistics
from pcs_jax._tables.target import read_target


def fit(
    data: Any,
    y: str,
    groups: str | list[str],
    *,
    by: str | list[str] | None = None,
    method: str | Method = "pcs",
    variance: str = "auto",
    weights: str | None = None,
    cluster: str | None = None,
    covariates: str | list[str] | None = None,
    target: str | list[str] | None = None,
    level: float = 0.95,
    cluster_type: str = "CR2",
) -> Fit:
    """Shrink the mean of ``y`` in each cell of a pandas, Polars or Arrow table, in float64.

    Args:
        data: a row for each observation. Rows with a missing value are left out and counted.
        y: the outcome's column.
        groups: the columns whose labels define the cells that borrow from each other.
        by: columns that split the data into independent problems, solved as one batch.
        method: a name or a ``Method``.
        variance: ``"cell"``, ``"pooled"``, ``"moderated"``, or ``"auto"`` for the method's own.
        weights: a column of relative row weights.
        cluster: a column within whose labels rows may be correlated.
        covariates: numeric columns that the means are adjusted for, with common slopes.
        target: cell-level columns whose fit, with an intercept, the means are shrunk toward.
            Those that are not numeric enter as dummies.
        level: the coverage of the intervals.

    Returns:
        A result with ``tidy``, ``contrast``, ``did``, ``predict`` and ``plot``.
    """
    frame, method, level = as_frame(data), resolve(method), confidence_level(level)
    y = column_name(frame, "y", y, optional=False)
    weights = column_name(frame, "weights", weights)
    cluster = column_name(frame, "cluster", cluster)
    groups, by = column_names(frame, "groups", groups), column_names(frame, "by", by)
    covariates = column_names(frame, "covariates", covariates)
    target = column_names(frame, "target", target)
    require_distinct(y=[y], groups=groups, by=by, covariates=covariates)
    check_options(method, target=bool(target))
    options = Options(
        outcome=y,
        method=method,
        level=level,
        variance=variance,
        cluster=cluster,
        cluster_type=cluster_type,
        covariates=covariates,
    )

    rows = RowFilter(len(frame))
    numbers = _read_usable(frame, [y, *covariates], weights, rows)
    clusters = None if cluster is None else encode(frame.get_column(cluster))
    if clusters is not None:
        rows.drop(clusters.values < 0, f"with no {cluster}")
    layout, cells, example = lay_out(frame, by, groups, rows)
    design = read_target(frame, target, layout, cells, example, rows)
    statistics = cell_statistics(
        rows.apply(numbers[y]),
        cells,
        weight=None if weights is None else rows.apply(numbers[weights]),
        cluster=None if clusters is None else rows.codes(clusters),
        covariates=np.transpose([rows.apply(numbers[x]) for x in covariates])
        if covariates
        else None,
    )
    return Fit(estimate(statistics, layout, options, rows=rows, target=design))


def _read_usable(
    frame: Frame, names: list[str], weights: str | None, rows: RowFilter
) -> dict[str, np.ndarray]:
    """The numeric columns. A row with a gap in one is dropped, and an infinity is refused."""
    numbers = {name: read_numbers(frame, name) for name in [*names, weights] if name is not None}
    if weights is not None:
        refuse_rows(weights, numbers[weights], numbers[weights] < 0, "zero or more, as weights")
        rows.drop(numbers[weights] == 0, "with weight 0")
    flawed = {name: values for name, values in numbers.items() if not np.isfinite(values).all()}
    for name, values in flawed.items():
        refuse_rows(name, values, rows.kept & np.isinf(values), "finite")
    for name, values in flawed.items():
        rows.drop(np.isnan(values), f"with no {name}")
    return numbers
