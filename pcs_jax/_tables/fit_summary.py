"""From a table of cell summaries to shrunk means."""

from typing import Any

from pcs_jax._arrays.checks import confidence_level
from pcs_jax._methods.registry import resolve
from pcs_jax._protocol.method import Method
from pcs_jax._tables.labels.frames import as_frame
from pcs_jax._tables.model.estimation import estimate
from pcs_jax._tables.options import Columns, Options
from pcs_jax._tables.read.levels import with_factors
from pcs_jax._tables.read.summaries import read_summaries
from pcs_jax._tables.results.fit import Fit
from pcs_jax._text.names import MethodName, VarianceRule


def fit_summary(
    data: Any,
    mean: str,
    groups: str | list[str],
    *,
    se: str | None = None,
    var: str | None = None,
    count: str | None = None,
    by: str | list[str] | None = None,
    method: MethodName | Method = "pcs",
    target: str | list[str] | None = None,
    level: float = 0.95,
    variance: VarianceRule = "auto",
    levels: str | list[str] | None = None,
    ordered: str | list[str] | None = None,
) -> Fit:
    """Shrink means that are already computed, from a table with one row for each cell.

    Args:
        data: a pandas, Polars or Arrow table.
        mean: the column of means or estimates.
        groups: the columns that label the cells.
        se: the column of standard errors. Zero is known exactly, and infinity is no information.
        var: in place of ``se``, the column of variances within cells (ddof 1); it needs ``count``.
            The result is then what ``fit`` gives on the rows, so a cell of one row or with a
            variance of zero takes the pooled one.
        count: the column of rows in each cell. Intervals then use t quantiles, not normal ones.
        variance: with ``var``, a variance rule as in ``fit``.

    The other arguments, the methods' names and the result are those of ``fit``.

    Example:
        >>> import polars as pl, pcs_jax as pcs
        >>> data = pl.DataFrame({"site": list("abcd"), "effect": [1, 4, 6, 3], "se": [1, 2, 1, 1]})
        >>> pcs.fit_summary(data, "effect", "site", se="se").tidy()["estimate"].round(2).to_list()
        [1.17, 3.96, 5.81, 3.03]
    """
    arguments, frame, resolved = dict(locals()), as_frame(data), resolve(method)
    columns = with_factors(Columns.named(frame, arguments, y="mean"), resolved)
    options = Options(
        columns=columns, method=resolved, level=confidence_level(level), variance=variance
    )
    return Fit(estimate(read_summaries(frame, columns, se, var, count), options))
