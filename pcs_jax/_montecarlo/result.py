"""What a study found."""

import dataclasses
from typing import Any

import numpy as np

from pcs_jax._montecarlo.tally import Totals
from pcs_jax._plots.risk import plot_risk

ByMethod = dict[str, np.ndarray]
_OVERALL = ("relative_risk", "risk", "unweighted_risk", "failed")


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation:
    """What ``simulate`` returns. Each dict maps a method's name to a float64 array.

    A name ending in ``_se`` holds the Monte Carlo standard error of the one before it.

    Attributes:
        relative_risk: [...], the method's risk over OLS's, on the same replications.
        risk: [...], the mean of n·Σ γ_j (μ̂_j − μ_j)² (eq. 5.1), about J for OLS.
        unweighted_risk: [...], the mean of Σ (μ̂_j − μ_j)².
        bias, variance: [..., J], of each cell's estimate, where the cell has rows.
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

    def tidy(self, *, cells: bool = False) -> dict[str, np.ndarray]:
        """Columns for ``pandas.DataFrame``, ``polars.DataFrame`` or ``pyarrow.table``.

        There is a row for each method and design, or with ``cells`` for each cell of those.
        ``design`` counts through the grid in row-major order.
        """
        measures = ("bias", "variance") if cells else _OVERALL
        names = [name + suffix for name in measures for suffix in ("", "_se")]
        names += [] if cells else ["dropped"]
        shape = (len(self.risk), self.risk["ols"].size, *self.bias["ols"].shape[-1:] * cells)
        method, design, *cell = (index.ravel() for index in np.indices(shape))
        keys = {"method": np.array(list(self.risk))[method], "design": design}
        keys |= {"cell": cell[0]} if cells else {}
        return keys | {name: np.ravel(list(getattr(self, name).values())) for name in names}

    def plot(self, x: Any = None, *, xlabel: str | None = None, titles: Any = None) -> Any:
        """A Matplotlib figure of relative risk, with bands of two standard errors.

        The grid's last axis runs along ``x``, and each of its other entries gets a panel, named
        by ``titles``.
        """
        return plot_risk(self.relative_risk, self.relative_risk_se, x, xlabel, titles)

    def __repr__(self) -> str:
        lines = [f"{self.replications:,} replications. Risk relative to OLS:"]
        width = max(map(len, self.risk))
        for name, risk in self.relative_risk.items():
            error = self.relative_risk_se[name].max()
            span = f"{risk.min():.4f}" + (f" to {risk.max():.4f}" if risk.size > 1 else "")
            failed = self.failed[name].sum()
            lines.append(
                f"  {name:<{width}}  {span}  (se {'up to ' * (risk.size > 1)}{error:.4f})"
                + (f", {failed:,} failed, {self.dropped[name].sum():,} dropped" if failed else "")
            )
        if self.with_empty_cells:
            lines.append(f"{self.with_empty_cells:,} had an empty cell, which was not scored.")
        return "\n".join(lines)


@np.errstate(divide="ignore", invalid="ignore")
def conclude(totals: Totals, names: list[str], grid: tuple[int, ...], drawn: int) -> Simulation:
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
    by_method = {
        measure: {
            name: x.reshape(grid + x.shape[1:]) for name, x in zip(names, values, strict=True)
        }
        for measure, values in measures.items()
    }
    return Simulation(**by_method, with_empty_cells=int(with_empty.max()), replications=drawn)
