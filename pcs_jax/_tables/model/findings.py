"""Everything that a fit found, as flat arrays, with each failure turned into a note or an error."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pcs_jax._arrays.status import Status
from pcs_jax._protocol.method import Method
from pcs_jax._tables.labels.layout import Layout, RowFilter
from pcs_jax._tables.model.covariance import Correlated, singular_causes
from pcs_jax._tables.model.programs import CellResults, ProblemResults
from pcs_jax._tables.read.target import Target


class Notes:
    """A short text for each of some items, stored as codes. Code 0 is no note."""

    def __init__(self, size: int) -> None:
        self.texts = [""]
        self.codes = np.zeros(size, np.intp)

    def set(self, where: np.ndarray, text: str) -> None:
        """Give these items the note, in place of any that they had."""
        if where.any():
            self.codes[where] = len(self.texts)
            self.texts.append(text)

    def inherit(self, other: "Notes", owner: np.ndarray) -> None:
        """Give each item the cause, without the advice, from its owner's note in ``other``."""
        for code, text in enumerate(other.texts[1:], 1):
            self.set(other.codes[owner] == code, text.split(";")[0])

    def tally(self) -> dict[str, int]:
        counts = np.bincount(self.codes, minlength=len(self.texts))
        return {text: int(n) for text, n in zip(self.texts, counts, strict=True) if text and n}


class RawErrors(NamedTuple):
    """The raw means' standard errors [C] as contrasts use them, and their degrees of freedom."""

    se: np.ndarray
    dof: np.ndarray


@dataclasses.dataclass(kw_only=True)
class Findings:
    """The inputs and results of a fit over C cells in P problems."""

    outcome: str
    layout: Layout
    rows: RowFilter
    rows_used: int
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
    target: Target | None
    limits: tuple[np.ndarray, np.ndarray]  # [P], the range of a mean; infinite if it has none
    scored: np.ndarray  # [P], whether the raw means have score intervals
    levels: dict[str, np.ndarray] | None = None  # each factor's codes [C]
    correlated: Correlated | None = None
    covariates: list[str] = dataclasses.field(default_factory=list)
    cautions: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # [P] each
    trouble: Notes = dataclasses.field(init=False)  # [P]

    def __post_init__(self) -> None:
        problems, status = self.layout.problems, self.problems.status
        self.trouble = Notes(problems.size)
        for code in map(Status, np.unique(status[status != 0])):
            self.trouble.set(status == code, code.message)
        singular = status == Status.SINGULAR_COVARIANCE
        if singular.any() and self.correlated is not None:
            for message, where in singular_causes(self.correlated, self.layout).items():
                self.trouble.set(singular & where, message)
        unsolved = status > Status.NOT_CONVERGED
        for message, where in (self.correlated.failures if self.correlated else {}).items():
            self.trouble.set(where, message)
            for column in (self.cells.se, self.raw.se):
                column[problems.to_rows(where)] = np.nan
            unsolved |= where
        if unsolved.all():
            scope = "any by group" if problems.size > 1 else repr(self.outcome)
            raise ValueError(f"cannot shrink {scope}: {self.trouble.texts[self.trouble.codes[0]]}")
        cells = self.cells
        for column in (cells.estimate, cells.lower, cells.upper, cells.fitted, cells.unseen):
            column[problems.to_rows(unsolved)] = np.nan
        self.notes.inherit(self.trouble, problems.index)

    def columns(self) -> dict[str, np.ndarray]:
        """The numeric columns of the tidy table."""
        cells = self.cells
        return {
            "count": self.count,
            "mean": self.mean,
            "se": cells.se,
            "estimate": cells.estimate,
            "lower": cells.lower,
            "upper": cells.upper,
        }
