"""Everything that a fit found, as flat arrays. The names of these fields are a stored format."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pcs_jax._protocol.method import Method
from pcs_jax._tables.labels.layout import TableLayout
from pcs_jax._tables.model.programs import CellResults, ProblemResults
from pcs_jax._tables.model.sandwich import Correlated
from pcs_jax._tables.read.levels import Levels
from pcs_jax._tables.read.target import Target


class Notes(NamedTuple):
    """A short text for each of some items, stored as codes. Code 0 is no note."""

    texts: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, size: int, items: dict[str, np.ndarray]) -> "Notes":
        """From the items that each text applies to. A later text prevails."""
        texts, codes = [""], np.zeros(size, np.intp)
        for text, where in items.items():
            if where.any():
                codes[where] = len(texts)
                texts.append(text)
        return cls(texts, codes)

    def causes(self, owner: np.ndarray) -> dict[str, np.ndarray]:
        """Each text without its advice, and the items whose ``owner`` has it."""
        short = [text.split(";")[0] for text in self.texts]
        return {x: np.equal(short, x)[self.codes][owner] for x in short[1:]}

    def tally(self) -> dict[str, int]:
        counts = np.bincount(self.codes, minlength=len(self.texts))
        return {text: int(n) for text, n in zip(self.texts, counts, strict=True) if text and n}


class RawErrors(NamedTuple):
    """The raw means' standard errors [C] as contrasts use them, and their degrees of freedom."""

    se: np.ndarray
    dof: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Findings:
    """The inputs and results of a fit over C cells in P problems."""

    outcome: str
    layout: TableLayout
    rows_used: int
    left_out: dict[str, int]  # rows, by the reason
    method: Method
    variance_source: str
    level: float
    count: np.ndarray  # [C]
    mean: np.ndarray  # [C]
    problem_dof: np.ndarray  # [P], behind all of a problem's variances together
    cells: CellResults
    raw: RawErrors
    problems: ProblemResults
    notes: Notes  # [C]
    trouble: Notes  # [P], why a problem was not solved, or not well
    cautions: dict[str, np.ndarray]  # the problems [P] that each applies to
    limits: tuple[np.ndarray, np.ndarray]  # [P], the range of a mean; infinite if it has none
    scored: np.ndarray  # [P], whether the raw means have score intervals
    target: Target | None
    levels: Levels | None
    correlated: Correlated | None
    covariates: list[str]
    per: str | None = None  # the column of trials or exposure

    def moved(self) -> np.ndarray:
        """For each cell that is off its target, the share of the way there that it moved."""
        cells = self.cells
        gap = self.mean - cells.fitted
        off = (np.abs(gap) > 1e-6 * cells.se) & (cells.se > 0)
        return (self.mean - cells.estimate)[off] / gap[off]

    def columns(self) -> dict[str, np.ndarray]:
        """The numeric columns of the tidy table."""
        shown = {name: getattr(self.cells, name) for name in ("se", "estimate", "lower", "upper")}
        return {"count": self.count, "mean": self.mean} | shown
