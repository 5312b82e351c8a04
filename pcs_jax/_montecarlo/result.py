"""What a study found."""

import dataclasses
from typing import Any

import numpy as np

from pcs_jax._montecarlo.running.tally import Totals
from pcs_jax._pickles.stored import Stored
from pcs_jax._plots.risk import Measure, plot_measures
from pcs_jax._text.choices import one_of

ByMethod = dict[str, np.ndarray]
_PLOTTED = {
    "relative_risk": "risk relative to OLS",
    "contrast_risk": "risk of the contrast",
    "coverage": "average coverage",
    "interval_length": "average interval length",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation(Stored):
    """What ``simulate`` returns. Each dict maps a method's name to a float64 array.

    A name ending in ``_se`` holds the Monte Carlo standard error of the one before it.

    Attributes:
        relative_risk: [...], the method's risk over OLS's, on the same replications.
        risk: [...], the mean of Σ (μ̂_j − μ_j)²/v_j, where v_j is the true variance of the raw
            mean (eq. 5.1). It is about J for OLS.
        unweighted_risk: [...], the mean of Σ (μ̂_j − μ_j)².
        bias, variance: [..., J], of each cell's error μ̂_j − μ_j, where the cell has rows.
        contrast_risk: [...], the mean of (c′μ̂ − c′μ)²; None without ``contrast``.
        coverage, interval_length: [..., J], of each cell's interval; None without ``level``.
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
    _averages: dict[str, ByMethod] | None = None  # over the cells, of the measures of intervals

    def tidy(self, *, cells: bool = False) -> dict[str, np.ndarray]:
        """Columns for ``pandas.DataFrame``, ``polars.DataFrame`` or ``pyarrow.table``.

        There is a row for each method and design, where ``coverage`` and ``interval_length`` are
        averages over the cells. With ``cells`` there is a row for each cell of those. ``design``
        counts through the grid in row-major order.
        """
        shape = [len(self.risk), self.risk["ols"].size]
        if cells:
            shape.append(self.bias["ols"].shape[-1])
            names = _with_errors("bias", "variance", "coverage", "interval_length")
            measures = {name: getattr(self, name) for name in names}
        else:
            names = _with_errors("relative_risk", "risk", "unweighted_risk", "failed")
            names += ["dropped", *_with_errors("contrast_risk", "coverage", "interval_length")]
            measures = {name: self._overall(name) for name in names}
        method, *place = (index.ravel() for index in np.indices(shape))
        columns = {"method": np.array(list(self.risk))[method]}
        columns |= dict(zip(("design", "cell"), place, strict=False))
        return columns | {
            name: np.ravel(list(values.values()))
            for name, values in measures.items()
            if values is not None
        }

    def plot(
        self,
        x: Any = None,
        *,
        xlabel: str | None = None,
        titles: Any = None,
        measure: str | None = None,
    ) -> Any:
        """A Matplotlib figure, with bands of two standard errors.

        The grid's last axis runs along ``x``, and each of its other entries gets a panel, named
        by ``titles``. It shows ``relative_risk``, and ``contrast_risk``, ``coverage`` and
        ``interval_length`` if the study has them, or only the one that ``measure`` names.
        """
        names = [name for name in _PLOTTED if getattr(self, name) is not None]
        if measure is not None:
            names = [one_of("measure", measure, names)]
        measures = [
            Measure(
                _PLOTTED[name],
                self._overall(name),
                self._overall(f"{name}_se"),
                nominal=self._level if name == "coverage" else None,
                ols_is_one=name == "relative_risk",
            )
            for name in names
        ]
        return plot_measures(measures, x, xlabel, titles)

    def _overall(self, name: str) -> Any:
        """A measure [...] for each design."""
        return (self._averages or {}).get(name) or getattr(self, name)

    def __repr__(self) -> str:
        lines = [f"{self.replications:,} replications. Risk relative to OLS:"]
        for name, line in self._lines("relative_risk", ".4f", ".4f").items():
            if failed := self.failed[name].sum():
                line += f", {failed:,} failed, {self.dropped[name].sum():,} dropped"
            lines.append(line)
        if self.contrast_risk is not None:
            lines += [
                "Risk of the contrast:",
                *self._lines("contrast_risk", "#.4g", ".2g").values(),
            ]
        if self._level is not None:
            lines.append(f"Average coverage of {100 * self._level:.4g}% intervals:")
            lines += self._lines("coverage", ".4f", ".4f").values()
            lines.append("Their average length:")
            lines += self._lines("interval_length", "#.4g", ".2g").values()
        if self.with_empty_cells:
            lines.append(f"{self.with_empty_cells:,} had an empty cell, which was not scored.")
        return "\n".join(lines)

    def _lines(self, measure: str, digits: str, error_digits: str) -> dict[str, str]:
        width = max(map(len, self.risk))
        lines = {}
        for name, values in self._overall(measure).items():
            span = format(values.min(), digits)
            error = format(self._overall(f"{measure}_se")[name].max(), error_digits)
            if values.size > 1:
                span, error = f"{span} to {values.max():{digits}}", f"up to {error}"
            lines[name] = f"  {name:<{width}}  {span}  (se {error})"
        return lines


def _with_errors(*names: str) -> list[str]:
    return [name + suffix for name in names for suffix in ("", "_se")]


@np.errstate(divide="ignore", invalid="ignore")
def conclude(
    totals: Totals, names: list[str], grid: tuple[int, ...], drawn: int, level: float | None
) -> Simulation:
    """Means and standard errors from the totals."""
    scored, failed, with_empty = totals.counts
    baseline, excess, unweighted = mean = totals.loss_sums / scored
    centred = totals.loss_products / scored - np.concatenate([mean**2, mean[:1] * mean[1:2]])
    var_baseline, var_excess, var_unweighted, covariance = centred
    gain = excess / baseline

    def standard_error(variance: np.ndarray, count: np.ndarray = scored) -> np.ndarray:
        return np.where(count > 1, np.sqrt(np.maximum(variance, 0) / (count - 1)), np.nan)

    seen = totals.error_powers[0]
    bias, second, third, fourth = totals.error_powers[1:] / seen
    spread = second - bias**2
    fourth = fourth - 4 * bias * third + 6 * bias**2 * second - 3 * bias**4
    # The delta method for a ratio of means.
    var_gain = (var_excess - 2 * gain * covariance + gain**2 * var_baseline) / baseline**2
    measures = {
        "relative_risk": 1 + gain,
        "relative_risk_se": standard_error(var_gain),
        "risk": baseline + excess,
        "risk_se": standard_error(var_baseline + 2 * covariance + var_excess),
        "unweighted_risk": unweighted,
        "unweighted_risk_se": standard_error(var_unweighted),
        "bias": bias,
        "bias_se": standard_error(spread, seen),
        "variance": spread * seen / (seen - 1),
        "variance_se": standard_error(fourth - spread**2, seen),
        "failed": failed.astype(np.int64),
        "failed_se": np.sqrt(failed * (1 - failed / drawn)),
        "dropped": drawn - scored.astype(np.int64),
    }
    for name, (count, average, squares) in totals.measures.items():
        measures[name] = np.where(count > 0, average, np.nan)
        measures[f"{name}_se"] = standard_error(squares / count, count)
    by_method: dict[str, Any] = {
        measure: {
            name: x.reshape(grid + x.shape[1:]) for name, x in zip(names, values, strict=True)
        }
        for measure, values in measures.items()
    }
    averaged = [name for name in by_method if name.startswith("average_")]
    averages = {name.removeprefix("average_"): by_method.pop(name) for name in averaged}
    return Simulation(
        **by_method,
        with_empty_cells=int(with_empty.max()),
        replications=drawn,
        _level=level,
        _averages=averages,
    )
