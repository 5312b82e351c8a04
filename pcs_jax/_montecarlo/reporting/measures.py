"""Means and their Monte Carlo standard errors, from a study's sums."""

from typing import Any

import numpy as np

from pcs_jax._montecarlo.reporting.grid import Grid
from pcs_jax._montecarlo.result import ByMethod, Simulation
from pcs_jax._montecarlo.running.step import Study
from pcs_jax._montecarlo.running.tally import Totals


def conclude(
    study: Study, totals: Totals, kept: np.ndarray, names: list[str], drawn: int, grid: Grid | None
) -> Simulation:
    """The result of ``drawn`` replications, with the ``kept`` estimates [keep, M, G, J]."""
    shape, statistics = study.source.shape, study.questions.statistics

    def by_method(values: np.ndarray) -> ByMethod:
        return {
            name: x.reshape(shape[:-1] + x.shape[1:]) for name, x in zip(names, values, strict=True)
        }

    def by_statistic(values: np.ndarray) -> dict[str, ByMethod]:
        parts = np.split(values, np.cumsum([x.size for x in statistics])[:-1], -1)
        return {
            x.name: by_method(part.reshape(*part.shape[:2], *x.shape))
            for x, part in zip(statistics, parts, strict=True)
        }

    measures, fields = _measures(totals, drawn), dict[str, Any]()
    if statistics:
        fields = {x: by_statistic(measures.pop(x)) for x in ("statistics", "statistics_se")}
        left_out = totals.counts[0][..., None] - totals.measures["statistics"][0]
        fields["not_finite"] = by_statistic(left_out.astype(np.int64))
    fields |= {name: by_method(values) for name, values in measures.items()}
    if len(kept):
        fields["estimates"] = {x: kept[:, m].reshape(-1, *shape) for m, x in enumerate(names)}
    averaged = [name for name in fields if name.startswith("average_")]
    averages = {name.removeprefix("average_"): fields.pop(name) for name in averaged}
    return Simulation(
        **fields,
        with_empty_cells=int(totals.counts[2].max()),
        replications=drawn,
        grid=grid,
        _level=study.questions.level,
        _averages=averages,
    )


@np.errstate(divide="ignore", invalid="ignore")
def _measures(totals: Totals, drawn: int) -> dict[str, np.ndarray]:
    """Arrays [M, G, ...] by name."""
    scored, failed, _ = totals.counts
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
    # For each cell, and for all together. The errors are the delta method's for a square root.
    rmse, cells_scored = np.sqrt(second), seen.sum(-1) / scored
    overall_rmse = np.sqrt(unweighted / cells_scored)
    var_square = totals.error_powers[4] / seen - second**2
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
        "rmse": rmse,
        "rmse_se": standard_error(var_square, seen) / np.where(rmse > 0, 2 * rmse, 1),
        "average_rmse": overall_rmse,
        "average_rmse_se": standard_error(var_unweighted)
        / np.where(overall_rmse > 0, 2 * overall_rmse * cells_scored, 1),
        "failed": failed.astype(np.int64),
        "failed_se": np.sqrt(failed * (1 - failed / drawn)),
        "dropped": drawn - scored.astype(np.int64),
    }
    for name, (count, average, squares) in totals.measures.items():
        measures[name] = np.where(count > 0, average, np.nan)
        measures[f"{name}_se"] = standard_error(squares / count, count)
    return measures
