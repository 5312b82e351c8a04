"""From a table of rows to shrunk means."""

from typing import Any

from pcs_jax._arrays.checks import confidence_level
from pcs_jax._methods.registry import resolve
from pcs_jax._protocol.method import Method
from pcs_jax._tables.labels.frames import as_table
from pcs_jax._tables.model.estimation import estimate
from pcs_jax._tables.options import Columns, Options
from pcs_jax._tables.read.levels import with_factors
from pcs_jax._tables.read.rows import read_rows
from pcs_jax._tables.results.fit import Fit
from pcs_jax._text.names import ClusterType, MethodName, VarianceRule, WeightType


def fit(
    data: Any,
    y: str,
    groups: str | list[str],
    *,
    by: str | list[str] | None = None,
    method: MethodName | Method = "pcs",
    variance: VarianceRule = "auto",
    weights: str | None = None,
    weight_type: WeightType = "relative",
    trials: str | None = None,
    exposure: str | None = None,
    cluster: str | None = None,
    cluster_type: ClusterType = "CR2",
    covariates: str | list[str] | None = None,
    target: str | list[str] | None = None,
    levels: str | list[str] | None = None,
    ordered: str | list[str] | None = None,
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
        method: a ``Method``, or a name. ``"pcs"`` suits a few cells, and ``"eb"`` many;
            ``"eb_trend"`` means that follow cell size; ``"multilevel"`` cells that share labels;
            ``"beta_binomial"`` and ``"gamma_poisson"`` shares and counts, and
            ``"multilevel_binomial"`` and ``"multilevel_poisson"`` those that share labels.
            ``"ols"`` leaves the means alone.
            There are also ``"james_stein"`` and ``"sure"``, and the paper's
            ``"ridge"``, ``"grr"``, ``"kernel"`` and ``"mallows"``.
        variance: ``"cell"``, ``"pooled"``, ``"moderated"``, or ``"auto"`` to suit the method and
            the outcome.
        weights: a column of row weights.
        weight_type: ``"relative"``, as in a survey; ``"frequency"``, numbers of repeated rows; or
            ``"precision"``, where a row's variance is σ²/weight.
        trials: a column of trials, of which ``y`` counts the events. The mean is their share.
        exposure: a column of time or size, in which ``y`` counts events. The mean is their rate.
        cluster: a column within whose labels rows may be correlated.
        cluster_type: ``"CR2"``, with Bell and McCaffrey's degrees of freedom, or ``"CR1"``.
        covariates: numeric columns that the means are adjusted for, with common slopes. A lazy
            table cannot have them.
        target: cell-level columns whose fit, with an intercept, the means are shrunk toward.
            Those that are not numeric enter as dummies.
        levels: for ``multilevel``, cell-level columns whose labels each get a random effect; by
            default those of ``groups``. ``"district:school"`` combines two columns' labels.
        ordered: for ``multilevel``, cell-level columns of numbers, dates or ordered categories,
            along which neighbouring cells borrow from each other.
        level: the coverage of the intervals.

    Returns:
        A ``Fit``, with ``tidy``, ``contrast``, ``did``, ``effects``, ``predict`` and ``plot``.

    Example:
        >>> import polars as pl, pcs_jax as pcs
        >>> data = pl.DataFrame({"shop": list("aabbccdd"), "sales": [1, 3, 2, 6, 5, 7, 2, 4]})
        >>> pcs.fit(data, "sales", "shop").tidy()["estimate"].round(2).to_list()
        [2.17, 3.97, 5.76, 3.07]
    """
    arguments, table, resolved = dict(locals()), as_table(data), resolve(method)
    options = Options(
        columns=with_factors(Columns.named(table, arguments), resolved),
        method=resolved,
        level=confidence_level(level),
        variance=variance,
        cluster_type=cluster_type,
    )
    return Fit(estimate(read_rows(table, options.columns), options))
