"""Whether an outcome is a share or a count, and what that says of each raw mean's sampling law."""

from typing import NamedTuple

import numpy as np

from pcs_jax._inference.bounded import Sampling
from pcs_jax._tables.labels.layout import Layout, Problems
from pcs_jax._tables.read.statistics import CellStatistics, quotient

_FEW_EVENTS = 10


class Outcome(NamedTuple):
    """What each problem's [P] rows show of their outcome."""

    low: np.ndarray  # 0 if no mean can be less, or −inf
    high: np.ndarray  # 1 if no mean can be more, or inf
    events: np.ndarray  # whether it counts events, so that its variance follows its mean

    @property
    def share(self) -> np.ndarray:
        return self.events & (self.high == 1)


def recognise(statistics: CellStatistics, problems: Problems, counted: str | None) -> Outcome:
    """The outcome's kind: as ``counted`` says, ``"trials"`` or ``"exposure"``, or as rows show.

    Whole numbers that are not negative have the floor 0, and count events if one of them is 0.
    Other numbers have a limit only where a row lies on it: the floor 0, and with it the ceiling 1.
    """
    if counted is not None:
        ones = np.ones(problems.size)
        return Outcome(0 * ones, ones * (1 if counted == "trials" else np.inf), ones > 0)
    seen = statistics.count > 0
    least = np.minimum.reduceat(np.where(seen, statistics.low, np.inf), problems.starts)
    most = np.maximum.reduceat(np.where(seen, statistics.high, -np.inf), problems.starts)
    whole = problems.sum(seen & ~statistics.whole) == 0
    floored = (least == 0) | ((least > 0) & (whole | (most == 1)))
    capped = floored & ((most == 1) | (most == 0))
    return Outcome(
        low=np.where(floored, 0, -np.inf),
        high=np.where(capped, 1, np.inf),
        events=whole & (capped | (least == 0)),
    )


def has_rare_events(statistics: CellStatistics, outcome: Outcome, problems: Problems) -> np.ndarray:
    """Whether each problem [P] has so few events to a cell that their variances mislead."""
    if not outcome.events.any():
        return outcome.events
    size = statistics.size_or_count()
    events = problems.sum(size * statistics.mean)
    events = np.where(outcome.share, np.minimum(events, problems.sum(size) - events), events)
    return outcome.events & (events < _FEW_EVENTS * problems.sum(size > 0))


def refuse_impossible_counts(
    statistics: CellStatistics, layout: Layout, outcome: str, trials: str | None
) -> None:
    """Raise for negative events, or for more of them than ``trials``."""
    refuse_cells(layout, statistics.low < 0, f"{outcome!r} counts events, but is negative")
    if trials is not None:
        refuse_cells(layout, statistics.high > 1, f"{outcome!r} is more than its trials {trials!r}")


def refuse_cells(layout: Layout, wrong: np.ndarray, fault: str, advice: str = "") -> None:
    """Raise for the first of the ``wrong`` cells, if there is one."""
    if wrong.any():
        raise ValueError(f"{fault} where {layout.describe_cell(wrong.argmax())}{advice}")


def event_variance(mean: np.ndarray, outcome: Outcome, problems: Problems) -> np.ndarray:
    """The binomial or Poisson variance [C] of one trial, or of one unit of exposure."""
    return mean * (1 - mean / problems.to_rows(outcome.high))


def dispersion(
    statistics: CellStatistics, variance: np.ndarray, outcome: Outcome, problems: Problems
) -> np.ndarray:
    """The φ [C] at which each mean's ``variance`` is φ times its ``event_variance``.

    A cell whose variance is 0 takes its problem's design effect. A share gets no less than its
    binomial variance, as Korn and Graubard (1998) advise.
    """
    unit = statistics.concentration() if statistics.size is None else quotient(1, statistics.size)
    chance = event_variance(statistics.mean, outcome, problems) * unit
    known = (variance > 0) & (chance > 0) & problems.to_rows(outcome.events)
    weight = known * statistics.count**2
    common = quotient(problems.sum(weight * variance), problems.sum(weight * chance), 1)
    effect = np.where(known, quotient(variance, chance, 1), problems.to_rows(common))
    effect = np.where(problems.to_rows(outcome.share), np.maximum(effect, 1), effect)
    return np.where(problems.to_rows(outcome.events), effect * unit, 0)


def sampling_within(outcome: Outcome, problems: Problems) -> Sampling:
    """A law that says no more than the outcome's range."""
    zeros = np.zeros(len(problems.index))
    return Sampling(
        low=problems.to_rows(outcome.low),
        high=problems.to_rows(outcome.high),
        variance=zeros,
        dof=zeros + np.inf,
        dispersion=zeros,
        exact=zeros > 0,
    )
