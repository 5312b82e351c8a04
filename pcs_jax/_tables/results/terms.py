"""The terms that a prediction adds up for a cell that was never seen."""

from typing import NamedTuple

import numpy as np

from pcs_jax._tables.labels.codes import Column
from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.read.target import Target


class Slope(NamedTuple):
    """A prediction's term slope·(x − centre) in a numeric column, for each problem [P]."""

    name: str
    slope: np.ndarray
    centre: np.ndarray

    @property
    def names(self) -> list[str]:
        return [self.name]


class Effect(NamedTuple):
    """A prediction's term for some columns' labels: what it is in the cells [C] that have them."""

    labels: dict[str, Column]
    effect: np.ndarray

    @property
    def names(self) -> list[str]:
        return list(self.labels)


def target_terms(
    target: Target, problems: Problems, fitted: np.ndarray, needed: np.ndarray
) -> list[Slope | Effect]:
    """The target's fit [C] less its average, as a term for each column, in the ``needed`` problems.

    A value that is missing or new then counts as average.
    """
    terms: list[Slope | Effect] = [
        Effect({name: (column, target.labels[name])}, np.zeros(len(column)))
        if name in target.labels
        else Slope(name, np.zeros(problems.size), problems.sum(column) / problems.sizes)
        for name, column in target.values.items()
    ]
    for problem in needed:
        cells = problems.starts[problem] + np.arange(problems.sizes[problem])
        blocks, units = [], []
        for name, column in target.values.items():
            block = column[cells, None]
            if name in target.labels:
                block = (block == np.unique(block)).astype(float)
            spread = np.ptp(block, axis=0)
            units.append(np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0))
            blocks.append((block - block.mean(0)) * units[-1])
        gaps = fitted[cells] - fitted[cells].mean()
        slopes = np.linalg.lstsq(np.hstack(blocks), gaps, rcond=1e-10)[0]
        parts = np.split(slopes, np.cumsum([len(unit) for unit in units[:-1]], dtype=int))
        for term, block, unit, part in zip(terms, blocks, units, parts, strict=True):
            if isinstance(term, Slope):
                term.slope[problem] = part[0] * unit[0]
            else:
                term.effect[cells] = block @ part
    return terms
