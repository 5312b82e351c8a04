"""Held-out error of the multilevel methods on real data: ``python -m benchmarks.held_out``.

Errors are taken against each cell's held-out mean, over the cells that have rows on both sides of
a random split. That mean's own noise stays in, and draws every ratio toward 1.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import kl_div

import pcs_jax as pcs
from benchmarks.held_out_cases import Case, with_levels, with_order, with_shares

BATTING = Path(__file__).parents[2] / "shared" / "data" / "brown_batting.csv"
# Linear estimates of a share can be 0 or less, which would have an infinite deviance.
LEAST_SHARE = 1e-3


class Splits:
    """A case's cells in each split, with pooled variances."""

    def __init__(self, case: Case) -> None:
        groups = case.cells.replace("*", "").split()
        factors = (case.levels or case.cells).split()
        names = [name.rstrip("*") for name in factors]
        rows = case.rows.assign(outcome=np.asarray(case.y, float))
        rows = rows.dropna(subset=["outcome", *groups])
        cell, y = rows.groupby(groups).ngroup().to_numpy(), rows["outcome"].to_numpy()
        first = rows.iloc[np.unique(cell, return_index=True)[1]]
        self.levels = np.column_stack([pd.factorize(first[name])[0] for name in names])
        self.ordered = {
            k: first[name].to_numpy(float) for k, name in enumerate(names) if "*" in factors[k]
        }
        trains = np.random.default_rng(0).uniform(size=(case.splits, len(y))) < case.share
        self.train = pcs.summarize(y, np.where(trains, cell, -1), len(first), variance="pooled")
        test = jax.device_get(pcs.summarize(y, np.where(trains, -1, cell), len(first)))
        self.test, self.scored = test, (np.asarray(self.train.count) > 0) & (test.count > 0)

    def errors(self, method: Any) -> np.ndarray:
        """The mean squared error, and for shares the binomial deviance of the held-out events."""
        result = jax.device_get(pcs.shrink(self.train, method))
        assert not result.status.any()
        share, truth = np.clip(result.estimate, LEAST_SHARE, 1 - LEAST_SHARE), self.test.mean
        deviance = 2 * self.test.count * (kl_div(truth, share) + kl_div(1 - truth, 1 - share))
        losses = (result.estimate - truth) ** 2, deviance
        return np.array([np.mean(loss, 1, where=self.scored).mean() for loss in losses])


def _levels(splits: Splits) -> list[str]:
    methods, baseline = (pcs.Multilevel(splits.levels), "eb_trend"), splits.errors("eb")[0]
    return [f"{splits.errors(method)[0] / baseline:.2f}" for method in methods]


def _order(splits: Splits) -> list[str]:
    rivals = (pcs.Multilevel(splits.levels), "eb", "eb_trend", "sure", "james_stein", "pcs", "ols")
    best = min(splits.errors(method)[0] for method in rivals)
    return [f"{splits.errors(pcs.Multilevel(splits.levels, ordered=splits.ordered))[0] / best:.2f}"]


def _shares(splits: Splits) -> list[str]:
    def relative(ordered: Any) -> str:
        errors = splits.errors(pcs.BinomialMultilevel(splits.levels, ordered=ordered)) / linear
        return " / ".join(f"{x:.2f}" for x in errors)

    linear = splits.errors(pcs.Multilevel(splits.levels))
    return [relative(None), relative(splits.ordered) if splits.ordered else ""]


TABLES = (
    ("Squared error relative to eb", ["multilevel", "eb_trend"], with_levels, _levels),
    ("Squared error relative to the best method without an order", ["ordered"], with_order, _order),
    (
        "Squared error / deviance of multilevel_binomial, relative to multilevel",
        ["Link", "Link and order"],
        with_shares,
        _shares,
    ),
)


def batting_errors(path: Path) -> dict[str, float]:
    """Brown's (2008) total squared error in the second half of 2005, over that of the raw means."""
    players = pd.read_csv(path).query("at_bats_1 > 10")
    at_bats, hits = (players.filter(like=name).to_numpy(float).T for name in ("at_bats", "hits"))
    first, second = np.arcsin(np.sqrt((hits + 0.25) / (at_bats + 0.5)))
    cells, scored = pcs.Cells.from_estimates(first, 0.5 / np.sqrt(at_bats[0])), at_bats[1] > 10

    def error(estimate: Any) -> float:
        return np.sum((second - np.asarray(estimate))[scored] ** 2 - 0.25 / at_bats[1, scored])

    return {
        name: error(pcs.shrink(cells, name).estimate) / error(first) for name in ("eb", "eb_trend")
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for title, columns, cases, figures in TABLES:
        print(f"\n{title}\n\n| Data | Cells | Share that trains | {' | '.join(columns)} |")
        print("|---|---|--:|" + "--:|" * len(columns))
        for case in cases():
            line = [case.title, " × ".join(case.cells.split()), str(case.share)]
            print(f"| {' | '.join(line + figures(Splits(case)))} |", flush=True)
            # Each compiled program holds memory maps, of which a process may have only so many.
            jax.clear_caches()
    batting = Path(sys.argv[1]) if sys.argv[1:] else BATTING
    if batting.exists():
        figures = ", ".join(f"{name} {x:.3f}" for name, x in batting_errors(batting).items())
        print(f"\nBrown's batting data, relative to the raw means: {figures}")
    else:
        print(f"\nSkipped Brown's batting data, which are not distributed: no {batting}")


if __name__ == "__main__":
    main()
