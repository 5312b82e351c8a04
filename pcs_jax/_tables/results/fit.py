"""What ``fit`` and ``fit_summary`` return."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np

from pcs_jax._pickles.stored import Stored
from pcs_jax._tables.labels.frames import as_table, build_frame, text_column
from pcs_jax._tables.model.findings import Findings
from pcs_jax._tables.results import contrasts, levels, report
from pcs_jax._tables.results.effects import effects_table
from pcs_jax._tables.results.plot import plot_fit
from pcs_jax._tables.results.prediction import predict_eager, predict_lazy


class Fit(Stored):
    """Shrunk means with their labels. Printing it shows the table and its ``remarks``."""

    def __init__(self, found: Findings) -> None:
        self._found = found

    @property
    def rows_left_out(self) -> int:
        """The rows that had a missing value or a weight of zero."""
        return sum(self._found.left_out.values())

    @property
    def remarks(self) -> list[str]:
        """What was fitted and left out, how much was shrunk, and any caution."""
        return report.remarks(self._found)

    @property
    def tau2(self) -> np.ndarray:
        """τ² for each ``by`` group [P], in the order of ``tidy``; NaN if the method has none."""
        return self._found.problems.tau2.copy()

    @property
    def factor_variances(self) -> dict[str, np.ndarray]:
        """For each factor of ``multilevel``, its effects' variance in each ``by`` group [P]."""
        return levels.factor_variances(self._found)

    def tidy(self) -> Any:
        """A row for each cell: its labels, ``count, mean, se, estimate, lower, upper, note``."""
        found = self._found
        backend = found.layout.keys.implementation
        columns: dict[str, Any] = {name: x.copy() for name, x in found.columns().items()}
        columns["note"] = text_column(*found.notes, backend)
        return build_frame(found.layout.keys, columns, backend)

    def contrast(self, coefficients: Mapping[Any, float]) -> Any:
        """Σ c_j μ_j in each ``by`` group, for coefficients such as ``{"a": 1, "b": -1}``.

        With several ``groups`` columns, each key is a tuple of labels.

        Returns:
            A table of the ``by`` labels and ``raw, estimate, se, dof, lower, upper, p_value,
            note``. ``estimate`` is the shrunk contrast. The interval and two-sided t test are
            those of ``raw``, which stay valid.
        """
        found = self._found
        return contrasts.evaluate(found, contrasts.contrast_terms(found.layout, coefficients))

    def did(self, treated: Mapping[str, Any], post: Mapping[str, Any]) -> Any:
        """The difference in differences, as a table like ``contrast``'s.

        ``did({"state": "NJ"}, {"period": "after"})`` takes all other labels as the control and as
        before. A list of labels selects several, whose cells are averaged equally.
        """
        found = self._found
        return contrasts.evaluate(found, contrasts.did_terms(found.layout, treated, post))

    def effects(self) -> Any:
        """The random effects of a multilevel fit, on the logit or log scale if it has one.

        Returns:
            A table of the ``by`` labels and ``factor, level, estimate, se, lower, upper``. An
            ordered factor's effect includes the path that all series share. ``se`` takes the
            fitted variances as known, and the interval allows for their error.
        """
        return effects_table(self._found)

    def predict(self, data: Any) -> Any:
        """The estimate for each row of ``data``, as a column of its kind.

        A lazy table comes back lazy, joined to a new column ``estimate``.

        An unseen or missing label gets the target's fit: under ``multilevel`` plus the effects of
        those of its levels that were seen, and under ``eb_trend`` at the size of the smallest
        cell. An unseen ``by`` group gets the average fit of all cells. A ``by`` group that could
        not be solved gives its raw means.

        With ``ordered``, a gap is filled from its neighbours, and a lazy table is read to find its
        labels. Beyond the last period the paths only fade toward the average: that is no forecast.
        """
        table = as_table(data)
        if isinstance(table, nw.LazyFrame):
            return predict_lazy(self._found, table)
        return predict_eager(self._found, table)

    def plot(self, *, by: Any = None) -> Any:
        """A Matplotlib figure of raw and shrunk means and intervals; with ``ordered``, of paths.

        ``by`` lists the ``by`` groups to draw, as tuples if there are several columns. At most 24
        can be drawn.
        """
        return plot_fit(self._found, by)

    def __repr__(self) -> str:
        return "\n".join([report.as_text(self._found), "", *self.remarks])

    def _repr_html_(self) -> str:
        return report.as_html(self._found)
