"""What a user asked of a table, checked before any row is read.

Each option is declared once, as a field here. The public functions hand over their arguments by
name, and the command line passes on whatever their signatures take.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, get_args

from pcs_jax._engine.task import check_options
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.labels.frames import (
    Table,
    column_name,
    column_names,
    columns_of,
    require_distinct,
)
from pcs_jax._tables.labels.positions import declared_order
from pcs_jax._text.choices import one_of
from pcs_jax._text.names import ClusterType, VarianceRule, WeightType


@dataclasses.dataclass(frozen=True, kw_only=True)
class Columns:
    """The names of a table's columns, by their part in a fit, and what its weights mean."""

    y: str
    groups: list[str] = dataclasses.field(default_factory=list)
    by: list[str] = dataclasses.field(default_factory=list)
    weights: str | None = None
    trials: str | None = None
    exposure: str | None = None
    cluster: str | None = None
    covariates: list[str] = dataclasses.field(default_factory=list)
    target: list[str] = dataclasses.field(default_factory=list)
    # The columns behind the factors, each factor's columns, and each ordered one's categories.
    levels: list[str] = dataclasses.field(default_factory=list)
    factors: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    ordered: dict[str, list[Any] | None] = dataclasses.field(default_factory=dict)
    weight_type: str = "relative"

    @classmethod
    def named(cls, table: Table, arguments: Mapping[str, Any], y: str = "y") -> "Columns":
        """The columns that the ``arguments`` name in ``table``. ``y`` is the outcome's argument."""
        named = {"y": column_name(table, y, arguments[y], optional=False)}
        for field in dataclasses.fields(cls)[1:]:
            if isinstance(field.default, str):
                named[field.name] = arguments.get(field.name, field.default)
            elif field.name not in ("levels", "factors"):
                look_up = column_name if field.default is None else column_names
                named[field.name] = look_up(table, field.name, arguments.get(field.name))
        require_distinct(ordered=named["ordered"], by=named["by"])
        named["ordered"] = {name: declared_order(table, name) for name in named["ordered"]}
        columns = cls(**named)
        if factors := _factors(table, arguments.get("levels")):
            columns = columns._with(factors)
        if not columns.groups:
            raise ValueError("groups must name at least one column")
        roles = {role: named[role] for role in ("groups", "by", "covariates")}
        require_distinct(**{y: [columns.y]}, **roles)
        if columns.trials is not None and columns.exposure is not None:
            raise ValueError("give trials or exposure, not both")
        kind = one_of("weight_type", columns.weight_type, get_args(WeightType))
        if kind != "relative" and columns.weights is None:
            raise ValueError(f"weight_type {kind!r} needs weights")
        if kind == "precision" and columns.counted:
            raise ValueError(
                f"with {columns.counted}, each row's precision is known, so there can be "
                "no precision weights; leave out weights"
            )
        return columns

    def with_default_factors(self) -> "Columns":
        """These columns, with those of ``groups`` as the factors unless others were named."""
        return self if self.factors else self._with({name: [name] for name in self.groups})

    def without_factors(self) -> "Columns":
        """These columns, for a method that has no levels."""
        return dataclasses.replace(self, levels=[], factors={}, ordered={})

    def _with(self, factors: dict[str, list[str]]) -> "Columns":
        factors = factors | {name: [name] for name in self.ordered}
        levels = list(dict.fromkeys(name for names in factors.values() for name in names))
        return dataclasses.replace(self, levels=levels, factors=factors)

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


def _factors(table: Table, levels: Any) -> dict[str, list[str]]:
    """Each factor's columns. A colon combines labels, unless a column has that very name."""
    several = isinstance(levels, Iterable) and not isinstance(levels, str)
    listed, columns = list(levels) if several else [levels], columns_of(table)

    def combines(name: Any) -> bool:
        return isinstance(name, str) and ":" in name and name not in columns

    if any(map(combines, listed)):
        parts = [
            column_names(table, "levels", x.split(":") if combines(x) else [x]) for x in listed
        ]
    else:
        given = listed if several and not isinstance(levels, tuple) else levels
        parts = [[name] for name in column_names(table, "levels", given)]
    names = [part[0] if len(part) == 1 else ":".join(part) for part in parts]
    require_distinct(levels=names)
    return dict(zip(names, parts, strict=True))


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
        check_options(self.method, target=bool(columns.target))
        if columns.covariates and self.method.outcome is not None:
            raise ValueError(f"method {name} counts events, so it cannot use covariates; use eb")
        if columns.correlated and not takes_clusters(self.method):
            raise ValueError(
                f"method {name} is for independent means, so it cannot use cluster or covariates; "
                "use james_stein or ols or pcs, or for many cells eb"
            )
        if columns.weight_type == "precision" and self.method.outcome is not None:
            raise ValueError(f"method {name} has no use for precision weights; use eb")
        if columns.cluster is None and self.cluster_type != "CR2":
            raise ValueError(f"cluster_type {self.cluster_type!r} needs cluster")
        allowed = ("auto", "cell") if columns.cluster is not None else ("auto", "cell", "pooled")
        if columns.correlated and self.method.accepts_covariance and variance not in allowed:
            raise ValueError(
                f"variance {variance!r} cannot be used with "
                f"{'covariates' if columns.cluster is None else 'cluster'} by method {name}, which "
                "needs the whole covariance; leave variance at auto, or use the method eb"
            )
        if self.method.outcome is not None and variance not in ("auto", "pooled"):
            raise ValueError(
                f"variance {variance!r} cannot be used with method {name}, whose model gives "
                "the variances; leave variance at auto, or use the method eb"
            )
        if self.method.outcome == "share" and columns.exposure is not None:
            other = "multilevel_poisson" if self.method.accepts_levels else "gamma_poisson"
            raise ValueError(f"method {name} needs trials, not exposure; use {other}")

    @property
    def rule(self) -> str:
        """The variance rule: the one named, or else the method's own."""
        if self.variance != "auto":
            return self.variance
        default, columns = self.method.default_variance, self.columns
        if columns.covariates and columns.cluster is None and columns.weight_type == "precision":
            return "pooled"
        if columns.correlated and self.method.accepts_covariance:
            return "pooled" if default == "pooled" and columns.cluster is None else "cell"
        return default


def takes_clusters(method: Method) -> bool:
    """Whether it uses the means' covariance, or can do with each cell's own variance."""
    return method.accepts_covariance or method.default_variance != "cell"
