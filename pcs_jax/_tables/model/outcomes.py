"""Whether an outcome is a share or a count, and what that says of each raw mean's sampling law."""

from typing import NamedTuple

import numpy as np

from pcs_jax._cells.dispersion import believed_dispersion
from pcs_jax._cells.sampling import Sampling
from pcs_jax._protocol.method import method_name
from pcs_jax._tables.labels.layout import Problems, Segments, TableLayout
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.statistics import CellStatistics, quotient

_FEW_EVENTS = 10


class OutcomeKind(NamedTuple):
    """What each problem's [P] rows show of their outcome."""

    low: np.ndarray  # 0 if no mean can be less, or −inf
    high: np.ndarray  # 1 if no mean can be more, or inf
    events: np.ndarray  # whether it counts events, so that its variance follows its mean

    @property
    def share(self) -> np.ndarray:
        return self.events & (self.high == 1)

    def sampling(self, problems: Problems) -> Sampling:
        """For each cell, the outcome's range and nothing more."""
        return Sampling.within(problems.expand(self.low), problems.expand(self.high))


def recognise(statistics: CellStatistics, problems: Problems, counted: str | None) -> OutcomeKind:
    """The outcome's kind: as ``counted`` says, ``"trials"`` or ``"exposure"``, or as rows show.

    Whole numbers that are not negative have the floor 0, and count events if one of them is 0.
    Other numbers have a limit only where a row lies on it: the floor 0, and with it the ceiling 1.
    """
    if counted is not None:
        ones = np.ones(problems.size)
        return OutcomeKind(0 * ones, ones * (1 if counted == "trials" else np.inf), ones > 0)
    seen = statistics.count > 0
    least = np.minimum.reduceat(np.where(seen, statistics.low, np.inf), problems.starts)
    most = np.maximum.reduceat(np.where(seen, statistics.high, -np.inf), problems.starts)
    whole = problems.sum(seen & ~statistics.whole) == 0
    floored = (least == 0) | ((least > 0) & (whole | (most == 1)))
    capped = floored & ((most == 1) | (most == 0))
    return OutcomeKind(
        low=np.where(floored, 0, -np.inf),
        high=np.where(capped, 1, np.inf),
        events=whole & (capped | (least == 0)),
    )


def has_rare_events(
    statistics: CellStatistics, outcome: OutcomeKind, problems: Problems
) -> np.ndarray:
    """Whether each problem [P] has so few events to a cell that their variances mislead."""
    if not outcome.events.any():
        return outcome.events
    size = statistics.size_or_count()
    events = problems.sum(size * statistics.mean)
    events = np.where(outcome.share, np.minimum(events, problems.sum(size) - events), events)
    return outcome.events & (events < _FEW_EVENTS * problems.sum(size > 0))


def check_events(statistics: CellStatistics, layout: TableLayout, options: Options) -> None:
    """Raise for events that are negative or above their trials, or that a method cannot count."""
    columns, kind = options.columns, options.method.outcome

    def refuse(wrong: np.ndarray, fault: str, advice: str = "") -> None:
        if (wrong := wrong & (statistics.count > 0)).any():
            raise ValueError(f"{fault} where {layout.describe_cell(wrong.argmax())}{advice}")

    if columns.counted:
        refuse(statistics.low < 0, f"{columns.y!r} counts events, but is negative")
        if columns.trials is not None:
            refuse(statistics.high > 1, f"{columns.y!r} is more than its trials {columns.trials!r}")
    elif kind is not None:
        wrong = ~statistics.whole | (statistics.low < 0)
        needed, advice = "a count", "; for rates, give the events and exposure"
        if kind == "share":
            wrong |= statistics.high > 1
            needed, advice = "0 or 1", "; for events out of several, give trials"
        fault = f"method {method_name(options.method)} needs {columns.y!r} to be {needed}"
        refuse(wrong, f"{fault} in every row, and it is not", advice)


def event_variance(mean: np.ndarray, outcome: OutcomeKind, problems: Problems) -> np.ndarray:
    """The binomial or Poisson variance [C] of one trial, or of one unit of exposure."""
    return mean * (1 - mean / problems.expand(outcome.high))


def pearson(
    statistics: CellStatistics, outcome: OutcomeKind, problems: Problems
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' variance as a multiple of the binomial or Poisson one [P], and its dof [P]."""
    if not outcome.events.any():
        return np.zeros(problems.size), np.zeros(problems.size)
    chance = event_variance(statistics.mean, outcome, problems)
    usable = (chance > 0) & problems.expand(outcome.events)
    size = statistics.effective_size()
    # Uneven row weights leave fewer effective rows.
    rows = size if statistics.size is None else statistics.count
    if statistics.per_size is not None:
        rows = size * statistics.per_size
    dof = problems.sum(usable * np.maximum(rows - 1, 0))
    return quotient(problems.sum(usable * size * quotient(statistics.square, chance)), dof), dof


def overdispersion(
    statistics: CellStatistics,
    size: np.ndarray,
    outcome: OutcomeKind,
    problems: Problems,
    clustered: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The φ ≥ 1 [C] that multiplies each binomial or Poisson variance, and its dof [P].

    That is Pearson's dispersion, or under clusters 1 + ρ·size/clusters with one ρ for the problem.
    """
    pairs = statistics.pairs
    if pairs is None or not clustered:
        spread, dof = pearson(statistics, outcome, problems)
        # A row of one trial cannot vary more than its law says.
        single = outcome.share & (problems.sum(size > statistics.count * (1 + 1e-9)) == 0)
        effect = problems.expand(np.where(single, 1, believed_dispersion(spread, dof)))
    else:
        cells, chance = (
            Segments(pairs.cell, len(size)),
            event_variance(statistics.mean, outcome, problems),
        )
        between, crowding = cells.sums(pairs.score**2 / pairs.share, pairs.share**2)
        dof = problems.sum((chance > 0) * np.maximum(cells.count() - 1, 0))
        excess = np.maximum(problems.sum(size * quotient(between, chance)) - dof, 0)
        rho = quotient(excess, problems.sum((chance > 0) * size * (1 - crowding)))
        effect = 1 + problems.expand(rho) * size * crowding
    return effect, np.where(problems.sum(effect > 1) > 0, dof, np.inf)


def dispersion(
    statistics: CellStatistics, variance: np.ndarray, outcome: OutcomeKind, problems: Problems
) -> np.ndarray:
    """The φ [C] at which each mean's ``variance`` is φ times its ``event_variance``.

    A cell whose variance is 0 takes its problem's design effect. A share gets no less than its
    binomial variance, as Korn and Graubard (1998) advise.
    """
    unit = statistics.concentration() if statistics.size is None else quotient(1, statistics.size)
    chance = event_variance(statistics.mean, outcome, problems) * unit
    known = (variance > 0) & (chance > 0) & problems.expand(outcome.events)
    weight = known * statistics.count**2
    common = quotient(problems.sum(weight * variance), problems.sum(weight * chance), 1)
    effect = np.where(known, quotient(variance, chance, 1), problems.expand(common))
    effect = np.where(problems.expand(outcome.share), np.maximum(effect, 1), effect)
    return np.where(problems.expand(outcome.events), effect * unit, 0)
