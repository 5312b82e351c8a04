"""What a user asked of a table, checked before any row is read.

Each option is declared once, as a field here. The public functions hand over their arguments by
name, and the command line passes on whatever their signatures take.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, get_args

from pcs_jax._engine.task import check_options
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.labels.frames import Table, column_name, column_names, require_distinct
from pcs_jax._text.choices import one_of
from pcs_jax._text.names import ClusterType, VarianceRule


@dataclasses.dataclass(frozen=True, kw_only=True)
class Columns:
    """The names of a table's columns, by their part in a fit."""

    y: str
    groups: list[str] = dataclasses.field(default_factory=list)
    by: list[str] = dataclasses.field(default_factory=list)
    weights: str | None = None
    trials: str | None = None
    exposure: str | None = None
    cluster: str | None = None
    covariates: list[str] = dataclasses.field(default_factory=list)
    target: list[str] = dataclasses.field(default_factory=list)
    levels: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def named(cls, table: Table, arguments: Mapping[str, Any], y: str = "y") -> "Columns":
        """The columns that the ``arguments`` name in ``table``. ``y`` is the outcome's argument."""
        named = {"y": column_name(table, y, arguments[y], optional=False)}
        for field in dataclasses.fields(cls)[1:]:
            look_up = column_name if field.default is None else column_names
            named[field.name] = look_up(table, field.name, arguments.get(field.name))
        columns = cls(**named)
        if not columns.groups:
            raise ValueError("groups must name at least one column")
        roles = {role: named[role] for role in ("groups", "by", "covariates")}
        require_distinct(**{y: [columns.y]}, **roles)
        require_distinct(levels=columns.levels)
        if columns.trials is not None and columns.exposure is not None:
            raise ValueError("give trials or exposure, not both")
        return columns

    @property
    def counted(self) -> str | None:
        """``"trials"`` or ``"exposure"``, if the outcome counts events against one."""
        if self.trials is not None:
            return "trials"
        return None if self.exposure is None else "exposure"

    @property
    def size(self) -> str | None:
        """The column of trials or of exposure."""
        return self.exposure if self.trials is None else self.trials

    @property
    def numbers(self) -> list[str]:
        """The columns that need a number in every row, in the order that gaps are counted."""
        named = [self.y, *self.covariates, self.weights, self.size]
        return list(dict.fromkeys(name for name in named if name is not None))

    @property
    def correlated(self) -> bool:
        """Whether the means have a covariance."""
        return self.cluster is not None or bool(self.covariates)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How one method is to be fitted to these columns."""

    columns: Columns
    method: Method
    level: float | None  # None leaves out the intervals and cautions
    variance: str = "auto"
    cluster_type: str = "CR2"

    def __post_init__(self) -> None:
        columns, variance, name = self.columns, self.variance, method_name(self.method)
        one_of("variance", variance, get_args(VarianceRule))
        one_of("cluster_type", self.cluster_type, get_args(ClusterType))
        check_options(self.method, target=bool(columns.target), covariance=columns.correlated)
        if columns.cluster is None and self.cluster_type != "CR2":
            raise ValueError(f"cluster_type {self.cluster_type!r} needs cluster")
        if columns.cluster is not None and variance not in ("auto", "cell"):
            raise ValueError(
                f"variance {variance!r} cannot be used with cluster, which estimates its own"
            )
        if columns.covariates and variance == "moderated":
            raise ValueError(
                "variance 'moderated' cannot be used with covariates; use 'cell' or 'pooled'"
            )
        if self.method.outcome is not None and variance not in ("auto", "pooled"):
            raise ValueError(
                f"variance {variance!r} cannot be used with method {name}, whose model gives "
                "the variances"
            )
        if self.method.outcome == "share" and columns.exposure is not None:
            raise ValueError(f"method {name} needs trials, not exposure; use gamma_poisson")

    @property
    def rule(self) -> str:
        """The variance rule: the one named, or else the method's own."""
        if self.variance != "auto":
            return self.variance
        default, columns = self.method.default_variance, self.columns
        if columns.cluster is not None or (columns.covariates and default != "pooled"):
            return "cell"
        return default
