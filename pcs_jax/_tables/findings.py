"""Everything that a fit found, as flat arrays, with each failure turned into a note or an error."""

import dataclasses

import numpy as np

from pcs_jax._arrays.status import Status
from pcs_jax._protocol.method import Method
from pcs_jax._tables.batches import CellResults, ProblemResults
from pcs_jax._tables.covariance import Correlated
from pcs_jax._tables.layout import Layout, RowFilter
from pcs_jax._tables.target import Target

_SINGULAR = (
    "the covariance of the means is singular, as it is unless there are more clusters than cells; "
    "use fewer cells, finer clusters, or the method ols"
)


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


@dataclasses.dataclass
class Findings:
    """The inputs and results of a fit over C cells in P problems."""

    outcome: str
    layout: Layout
    rows: RowFilter
    method: Method
    variance_source: str
    level: float
    count: np.ndarray  # [C]
    mean: np.ndarray  # [C]
    problem_dof: np.ndarray  # [P], behind all of a problem's variances together
    cells: CellResults
    problems: ProblemResults
    notes: Notes  # [C]
    target: Target | None
    correlated: Correlated | None = None
    covariates: list[str] = dataclasses.field(default_factory=list)
    clustered: bool = False
    trouble: Notes = dataclasses.field(init=False)  # [P]

    def __post_init__(self) -> None:
        problems, status = self.layout.problems, self.problems.status
        self.trouble = Notes(problems.size)
        for code in map(Status, np.unique(status[status != 0])):
            message = _SINGULAR if code == Status.SINGULAR_COVARIANCE else code.message
            self.trouble.set(status == code, message)
        unsolved = status > Status.NOT_CONVERGED
        for message, where in (self.correlated.failures if self.correlated else {}).items():
            self.trouble.set(where, message)
            self.cells.se[problems.to_rows(where)] = np.nan
            unsolved |= where
        if unsolved.all():
            scope = "any by group" if problems.size > 1 else repr(self.outcome)
            raise ValueError(f"cannot shrink {scope}: {self.trouble.texts[self.trouble.codes[0]]}")
        for column in (self.cells.estimate, self.cells.lower, self.cells.upper, self.cells.fitted):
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
