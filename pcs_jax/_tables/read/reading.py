"""Which columns a fit reads, and what reading them gives, from any kind of table."""

import dataclasses
from typing import Any

from pcs_jax._tables.labels.frames import Table, column_name, column_names, require_distinct
from pcs_jax._tables.labels.layout import Layout, RowFilter
from pcs_jax._tables.read.statistics import CellStatistics
from pcs_jax._tables.read.target import Levels, Target


@dataclasses.dataclass(frozen=True, kw_only=True)
class Columns:
    """The names of a table's columns, by their part in a fit."""

    y: str
    groups: list[str]
    by: list[str] = dataclasses.field(default_factory=list)
    weights: str | None = None
    cluster: str | None = None
    trials: str | None = None
    exposure: str | None = None
    covariates: list[str] = dataclasses.field(default_factory=list)
    target: list[str] = dataclasses.field(default_factory=list)
    levels: list[str] = dataclasses.field(default_factory=list)

    @property
    def size(self) -> str | None:
        """The column of trials or of exposure."""
        return self.exposure if self.trials is None else self.trials

    @property
    def numbers(self) -> list[str]:
        """The columns that need a number in every row, in the order that gaps are counted."""
        named = [self.y, *self.covariates, self.weights, self.size]
        return list(dict.fromkeys(name for name in named if name is not None))

    def empty_reason(self) -> str:
        """Why a row with no events in no trials or exposure is left out."""
        return f"with {self.size} 0"

    def size_faults(self) -> tuple[str, str]:
        """What is wrong with a negative size, and with events in a size of zero."""
        role = "exposure" if self.trials is None else "trials"
        return (
            f"column {self.size!r} must be zero or more, as {role}, but is negative",
            f"{self.y!r} counts events in a row whose {self.size!r} is 0",
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """A table, reduced to its cells."""

    statistics: CellStatistics
    layout: Layout
    rows: RowFilter
    target: Target | None
    levels: Levels | None


def named_columns(table: Table, y: Any, **arguments: Any) -> Columns:
    """The columns that a user's arguments name, each checked against ``table``."""
    named = {"y": column_name(table, "y", y, optional=False)}
    for role, given in arguments.items():
        single = role in ("weights", "cluster", "trials", "exposure")
        named[role] = (column_name if single else column_names)(table, role, given)
    columns = Columns(**named)
    if not columns.groups:
        raise ValueError("groups must name at least one column")
    require_distinct(
        y=[columns.y], groups=columns.groups, by=columns.by, covariates=columns.covariates
    )
    require_distinct(levels=columns.levels)
    return columns
