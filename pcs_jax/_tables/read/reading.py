"""What reading gives, from any source of rows."""

import dataclasses

import numpy as np

from pcs_jax._tables.labels.layout import Placement, TableLayout
from pcs_jax._tables.options import Columns
from pcs_jax._tables.read.levels import Levels, read_levels
from pcs_jax._tables.read.statistics import CellStatistics
from pcs_jax._tables.read.target import Target, read_target


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """A table, reduced to its cells."""

    statistics: CellStatistics
    layout: TableLayout
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)  # rows, by the reason
    target: Target | None = None
    levels: Levels | None = None
    # Only in a table of summaries, whose rows are its cells:
    count: np.ndarray | None = None  # [C], as given; NaN if it was not
    given: str | None = None  # what its variances are, if they are to be taken as they are

    @classmethod
    def of(cls, statistics: CellStatistics, placed: Placement, columns: Columns) -> "Reading":
        """These statistics, with the cell-level columns of the rows behind them."""
        return cls(
            statistics=statistics,
            layout=placed.layout,
            left_out=placed.rows.left_out,
            target=read_target(placed, columns.target),
            levels=read_levels(placed, columns),
        )

    @property
    def rows_used(self) -> int:
        return round(self.statistics.count.sum()) if self.count is None else len(self.count)
