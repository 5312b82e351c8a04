"""What a study found."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pcs_jax._montecarlo.reporting.figures import View
from pcs_jax._montecarlo.reporting.grid import Grid, grid_columns
from pcs_jax._montecarlo.reporting.table import StudyTable
from pcs_jax._pickles.stored import Stored
from pcs_jax._plots.risk import Measure
from pcs_jax._text.choices import one_of
from pcs_jax._text.display import counted

ByMethod = dict[str, np.ndarray]

# The measures that have a standard error, with their labels in a plot.
_LABELS = {
    "relative_risk": "risk relative to OLS",
    "risk": "risk",
    "unweighted_risk": "unweighted risk",
    "failed": "failed replications",
    "contrast_risk": "risk of the contrast",
    "bias": "bias",
    "variance": "variance",
    "coverage": "coverage",
    "interval_length": "interval length",
    "rmse": "root mean squared error",
}
_ONLY_BY_CELL = ("bias", "variance")
_BY_CELL = (*_ONLY_BY_CELL, "coverage", "interval_length", "rmse")
_HEADLINES = ("relative_risk", "contrast_risk", "coverage", "interval_length")
_MOST_ENTRIES_PRINTED = 4


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation(Stored):
    """What ``simulate`` returns. Each dict maps a method's name to an array.

    A name ending in ``_se`` holds the Monte Carlo standard error of the one before it.

    Attributes:
        relative_risk: [...], the method's risk over OLS's, on the same replications.
        risk: [...], the mean of Σ (μ̂_j − μ_j)²/v_j, where v_j is the true variance of the raw
            mean (eq. 5.1). It is about J for OLS.
        unweighted_risk: [...], the mean of Σ (μ̂_j − μ_j)².
        bias, variance: [..., J], of each cell's error μ̂_j − μ_j, where the cell has rows.
        rmse: [..., J], the root of the mean of that error's square.
        contrast_risk: [...], the mean of (c′μ̂ − c′μ)²; None without ``contrast``.
        coverage, interval_length: [..., J], of each cell's interval; None without ``level``.
        statistics: for each statistic's name, a dict of its means [..., *its shape] by method.
        not_finite: likewise, how many of its values were not finite, and are left out of the mean.
        estimates: [keep, ..., J], those of the first replications; None without ``keep``.
        grid: the names and values of the leading axes; None if they were not given.
        failed: [...], the replications with a nonzero status.
        dropped: [...], the replications that had no answer and are in none of the means.
        with_empty_cells: the replications in which some cell had no rows, and went unscored.
        replications: how many were drawn.
    """

    relative_risk: ByMethod
    relative_risk_se: ByMethod
    risk: ByMethod
    risk_se: ByMethod
    unweighted_risk: ByMethod
    unweighted_risk_se: ByMethod
    bias: ByMethod
    bias_se: ByMethod
    variance: ByMethod
    variance_se: ByMethod
    failed: ByMethod
    failed_se: ByMethod
    dropped: ByMethod
    with_empty_cells: int
    replications: int
    contrast_risk: ByMethod | None = None
    contrast_risk_se: ByMethod | None = None
    coverage: ByMethod | None = None
    coverage_se: ByMethod | None = None
    interval_length: ByMethod | None = None
    interval_length_se: ByMethod | None = None
    _level: float | None = None
    _averages: dict[str, ByMethod] | None = None  # over the cells
    rmse: ByMethod | None = None
    rmse_se: ByMethod | None = None
    statistics: dict[str, ByMethod] = dataclasses.field(default_factory=dict)
    statistics_se: dict[str, ByMethod] = dataclasses.field(default_factory=dict)
    not_finite: dict[str, ByMethod] = dataclasses.field(default_factory=dict)
    estimates: ByMethod | None = None
    grid: Grid | None = None

    def tidy(self, *, cells: bool = False) -> dict[str, np.ndarray]:
        """Columns for ``pandas.DataFrame``, ``polars.DataFrame`` or ``pyarrow.table``.

        There is a row for each method and design, where ``coverage``, ``interval_length`` and
        ``rmse`` are over all the cells. ``design`` counts through the grid in row-major order. A
        statistic that is an array has a column for each entry, such as ``name[0]``.

        With ``cells`` there is a row for each cell too, and the statistics of shape [J].
        """
        size = self.bias["ols"].shape[-1]
        shape = (len(self.risk), self.risk["ols"].size, *[size] * cells)
        method, design, *cell = (index.ravel() for index in np.indices(shape))
        columns = {"method": np.array(list(self.risk))[method], "design": design}
        columns |= grid_columns(self.grid or {}, design)
        if cells:
            columns["cell"] = cell[0]
        for name in self._measured():
            if name in _BY_CELL if cells else name not in _ONLY_BY_CELL:
                for key in (name, f"{name}_se", *["dropped"] * (name == "failed")):
                    found = getattr(self, key) if cells else self._overall(key)
                    columns[key] = _stacked(found).ravel()
        for name in self.statistics:
            parts = (self.statistics[name], self.statistics_se[name], self.not_finite[name])
            if not cells:
                entries = (_stacked(part).reshape(len(design), -1).T for part in parts)
                for key, *values in zip(
                    _entry_names(name, self._shape(name)), *entries, strict=True
                ):
                    columns |= zip(_statistic_columns(key), values, strict=True)
            elif self._shape(name) == (size,):
                values = [_stacked(part).ravel() for part in parts]
                columns |= zip(_statistic_columns(name), values, strict=True)
        return columns

    def plot(
        self,
        x: Any = None,
        *,
        xlabel: str | None = None,
        titles: Any = None,
        measure: str | None = None,
        cell: int | Sequence[int] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> Any:
        """A Matplotlib figure of curves along the grid's last axis, within two standard errors.

        Args:
            x, xlabel, titles: that axis's values and name, and a title for each entry of the other
                axes, which get panels. By default they come from ``grid``.
            measure: a measure such as ``"bias"`` or ``"rmse"``, a statistic's name, or
                ``"estimates"`` for histograms of those that were kept. By default the relative
                risk, with the contrast's risk, the intervals and the scalar statistics.
            cell: the cells to show, or the entries of a statistic that is an array.
            at: the values to show on some of the grid's axes, such as ``{"n": 100}``.
        """
        view = View(self.grid, self.risk["ols"].shape, at)
        names = [name for name in self._measured() if name in _HEADLINES]
        names += [name for name in self.statistics if not self._shape(name)]
        if measure is not None:
            names = [one_of("measure", measure, [*self._measured(), *self.statistics, "estimates"])]
        if measure == "estimates":
            if self.estimates is None:
                raise ValueError("no estimates were kept; give simulate keep, such as keep=10_000")
            return view.distributions(self.estimates, cell, xlabel, titles)
        is_array = measure in self.statistics and bool(self._shape(measure))
        if is_array or measure in (_ONLY_BY_CELL if cell is None else _BY_CELL):
            noun = "entry" if is_array else "cell"
            return view.curves_by_entry(self._curve(names[0], True), noun, cell, x, xlabel, titles)
        if cell is not None:
            raise ValueError("cell needs a measure that has a value for each cell, such as 'bias'")
        return view.curves([self._curve(name, False) for name in names], x, xlabel, titles)

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self._table().as_html()

    def _measured(self) -> list[str]:
        return [name for name in _LABELS if getattr(self, name) is not None]

    def _overall(self, name: str) -> ByMethod:
        """A measure [...] for each design."""
        return (self._averages or {}).get(name) or getattr(self, name)

    def _shape(self, statistic: str) -> tuple[int, ...]:
        return self.statistics[statistic]["ols"].shape[self.risk["ols"].ndim :]

    def _curve(self, name: str, by_entry: bool) -> Measure:
        if name in self.statistics:
            curve = Measure(name, self.statistics[name], self.statistics_se[name])
            return curve.mapped(lambda x: x.reshape(self.risk["ols"].shape + (-1,) * by_entry))
        find = self.__getattribute__ if by_entry else self._overall
        averaged = not by_entry and name in ("coverage", "interval_length")
        return Measure(
            "average " * averaged + _LABELS[name],
            find(name),
            find(f"{name}_se"),
            nominal={"coverage": self._level, "bias": 0}.get(name),
            ols_is_one=name == "relative_risk",
        )

    def _table(self) -> StudyTable:
        columns = self.tidy()
        order = np.argsort(columns["design"], kind="stable")
        keys = [*(self.grid or ["design"] * (self.risk["ols"].size > 1)), "method"]
        names = [name for name in self._measured() if name in _HEADLINES]
        if self.rmse is not None:
            names.insert(1, "rmse")
        remarks = []
        if self._level is not None:
            remarks.append(
                f"Average coverage of {100 * self._level:.4g}% intervals, and their length, are "
                "over the cells."
            )
        for name in self.statistics:
            entries = list(_entry_names(name, self._shape(name)))
            if len(entries) <= _MOST_ENTRIES_PRINTED:
                names += entries
            else:
                remarks.append(f"The {len(entries):,} entries of {name} are in tidy().")
        for name, failed in self.failed.items():
            if failed.any():
                dropped = self.dropped[name].sum()
                remarks.append(f"{name}: {failed.sum():,} failed, {dropped:,} dropped.")
        remarks += self._left_out(())
        if self.with_empty_cells:
            remarks.append(f"{self.with_empty_cells:,} had an empty cell, which was not scored.")
        return StudyTable(
            f"{counted(self.replications, 'replication')}, with Monte Carlo standard errors in "
            "brackets. Risk is relative to OLS's.",
            {key: columns[key][order] for key in keys},
            {name: (columns[name][order], columns[f"{name}_se"][order]) for name in names},
            remarks,
        )

    def _left_out(self, functions: Iterable[str]) -> Iterator[str]:
        """A remark on each statistic, and each of these methods, that was not always finite."""
        counts = {f"Method {x!r}": self.dropped[x] - self.dropped["ols"] for x in functions}
        counts |= {f"Statistic {x!r}": _stacked(found) for x, found in self.not_finite.items()}
        for what, count in counts.items():
            if count.max() > 0:
                yield (
                    f"{what} was not finite in up to {count.max():,} of a design's "
                    f"{self.replications:,} replications, which are left out of its means."
                )


def check_column_names(grid: Grid | None, statistics: Sequence[Any]) -> None:
    """Refuse names that would make two columns of ``tidy``, or two measures of ``plot``, alike."""
    names = ["method", "design", "cell", "dropped", "estimates", *(grid or ())]
    names += [name + suffix for name in _LABELS for suffix in ("", "_se")]
    for statistic in statistics:
        for name in {statistic.name, *_entry_names(statistic.name, statistic.shape)}:
            names += _statistic_columns(name)
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"the result already has a column called {name!r}; give the statistic or the grid's "
            "axis another name"
        )


def _entry_names(name: str, shape: tuple[int, ...]) -> Iterator[str]:
    return (f"{name}{list(index)}" if index else name for index in np.ndindex(shape))


def _statistic_columns(name: str) -> list[str]:
    return [name, f"{name}_se", f"{name}_not_finite"]


def _stacked(values: ByMethod) -> np.ndarray:
    return np.stack(list(values.values()))
