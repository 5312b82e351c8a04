"""Where a fit's intervals cannot be trusted, and why.

Each check gives its message and the problems [P] that it applies to. One that rests on a test asks
for an effect large enough to matter, and for evidence that chance would give to about one table in
5,000, however many problems it has.
"""

from statistics import NormalDist

import numpy as np

from pcs_jax._cells.dispersion import evidence_of_dispersion
from pcs_jax._tables.labels.codes import Codes, cross, densify
from pcs_jax._tables.labels.layout import Problems, Segments
from pcs_jax._tables.model.covariance import sparse_matrix
from pcs_jax._tables.model.outcomes import OutcomeKind, pearson
from pcs_jax._tables.model.programs import CellResults, EventCounts, ProblemResults
from pcs_jax._tables.model.raw_means import RawMeans
from pcs_jax._tables.model.sandwich import Sandwich
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.levels import Levels
from pcs_jax._tables.read.statistics import CellStatistics, quotient

Cautions = dict[str, np.ndarray]

# By the Edgeworth expansion, a 95% t interval loses about 0.22·skewness²/n of its coverage.
_SKEW_PER_ROW = 0.04
# Counts up to this many times as variable as Poisson ones are served by their score interval.
_POISSON_LIKE = 2
_OVERDISPERSED = 1.15
_SIZE_CORRELATION = 0.25
_ERROR_CORRELATION = 0.1
# Below these, tests by CR2 (in degrees of freedom) and CR1 (in effective clusters) lose their size.
FEWEST_CR2_DOF = 3.99
_FEWEST_CR1_CLUSTERS = 9.99


def collect(
    statistics: CellStatistics,
    problems: Problems,
    outcome: OutcomeKind,
    means: RawMeans,
    cells: CellResults,
    solved: ProblemResults,
    options: Options,
    levels: Levels | None,
) -> Cautions:
    """Every caution for one fit."""
    spread, dof = pearson(statistics, outcome, problems)
    size, cause = statistics.size_or_count(), ("cell size", "use the method eb_trend")
    if isinstance(means.cells, EventCounts):
        cautions = _fractional(statistics, problems)
        if options.variance != "auto":
            cautions |= _overdispersion(spread, dof, problems)
    elif np.isinf(statistics.high).all():
        # The variances were given, so nothing is known of the rows.
        advice = "give var and count if they are means of rows, or put the cause in a target"
        cautions, size, cause = {}, quotient(1, cells.se**2), ("their standard errors", advice)
    else:
        scored = problems.sum(means.sampling.dispersion) > 0
        served = scored & (outcome.share | (spread <= _POISSON_LIKE))
        cautions = _skew(statistics, problems, ~served)
        if options.columns.weight_type == "relative" and options.rule == "cell":
            cautions |= _dominant_row(statistics, problems)
    if means.sandwich is not None:
        cautions |= _few_clusters(means, problems, options.rule)
        if not options.method.accepts_covariance:
            cautions |= _correlated_errors(means.sandwich, cells.se, problems, levels)
    if options.method.interval != "raw":
        cautions |= _means_follow(means.mean, cells, solved.tau2, problems, size, *cause)
    if options.variance in ("cell", "moderated") and means.follow is not None:
        message = (
            f"the cells' variances follow their means, so {options.rule} variances bias the "
            "estimates; leave variance at auto"
        )
        cautions[message] = means.follow
    return cautions


def _threshold(problems: Problems) -> float:
    return -NormalDist().inv_cdf(1e-4 / problems.size)


def _skew(statistics: CellStatistics, problems: Problems, exposed: np.ndarray) -> Cautions:
    rows = statistics.effective_count()
    usable = (rows > 2.5) & (statistics.square > 0) & np.isfinite(statistics.cube)
    n = np.where(usable, rows, 3)
    cube = np.where(usable, statistics.cube, 0)
    sample = quotient(quotient(cube, statistics.square), np.sqrt(statistics.square))
    # The adjusted skewness of each cell, and its precision under normal rows.
    own = sample * np.sqrt(n * (n - 1)) / (n - 2)
    precision = usable * (n - 2) * (n + 1) * (n + 3) / (6 * n * (n - 1))
    mass = problems.sum(precision)
    skewness = quotient(problems.sum(precision * own), mass)
    # Heavy tails make the cells' skewnesses large too, but of both signs.
    scatter = problems.sum((precision * (own - problems.expand(skewness))) ** 2)
    evident = (skewness**2 * mass > _threshold(problems) ** 2) & (
        (skewness * mass) ** 2 > 6 * scatter
    )
    seen = statistics.count > 0
    per_row = quotient(problems.sum(quotient(1, rows)), problems.sum(seen))
    message = (
        "the rows are strongly skewed for cells this small, so intervals cover less often than "
        "they say, above all where means are extreme; coarser groups help"
    )
    return {message: exposed & evident & (skewness**2 * per_row > _SKEW_PER_ROW)}


def _overdispersion(spread: np.ndarray, dof: np.ndarray, problems: Problems) -> Cautions:
    # With room for the heavier tails of small counts.
    evident = evidence_of_dispersion(spread, dof) > 1.5 * _threshold(problems)
    message = (
        "a cell's rows vary more than independent events would (overdispersion), so intervals "
        "are too short; leave variance at auto"
    )
    return {message: evident & (spread > _OVERDISPERSED)}


def _fractional(statistics: CellStatistics, problems: Problems) -> Cautions:
    if statistics.size is None or statistics.weighted is None:
        return {}
    events = statistics.mean * statistics.size
    # Row weights make a whole number of events into an effective one.
    unweighted = np.isclose(statistics.weighted.total, statistics.size, rtol=1e-9, atol=0)
    fractional = np.abs(events - np.rint(events)) > 1e-9 * (1 + events)
    message = (
        "the events are not whole numbers, and binomial or Poisson variances do not suit amounts "
        "or rates; give counts, or use variance cell"
    )
    return {message: (problems.sum(fractional) > 0) & (problems.sum(~unweighted) == 0)}


def _dominant_row(statistics: CellStatistics, problems: Problems) -> Cautions:
    if statistics.weighted is None:
        return {}
    lost = (statistics.count > 1) & (statistics.weighted.concentration > 1 - 1e-6)
    message = (
        "one row holds nearly all of a cell's weight, so the cell's variance cannot be estimated; "
        "trim the weights"
    )
    return {message: problems.sum(lost) > 0}


def _correlated_errors(
    found: Sandwich, se: np.ndarray, problems: Problems, levels: Levels | None
) -> Cautions:
    """Whether a whole problem, or the cells of a level, share enough of their errors to matter."""
    scale, cells = quotient(1, np.nan_to_num(se)), np.arange(len(se))
    shared = problems.sum(found.from_slopes * scale**2) > _ERROR_CORRELATION * problems.sizes
    effects = found.correlated.covariance.effects
    own = problems.sum(effects.power(2).sum(0) * scale**2)
    for places in (0 * cells, *(levels.places.values() if levels else ())):
        codes = [Codes(problems.index, problems.size), Codes(places, int(places.max()) + 1)]
        level, example = densify(cross(codes))
        owner, size = Segments(problems.index[example], problems.size), np.bincount(level)
        totals = effects @ sparse_matrix(scale, cells, level, (len(cells), len(example)))
        pairs = owner.sum(size * (size - 1.0))
        average = quotient(owner.sum(totals.power(2).sum(0)) - own, pairs)
        chance = np.sqrt(quotient(2, pairs * problems.sum(found.dof) / problems.sizes))
        shared |= average > np.maximum(_ERROR_CORRELATION, _threshold(problems) * chance)
    message = (
        "the cells' errors are correlated, through the clusters or slopes that they share, and "
        "this method takes them as independent, so its intervals may be too short; use the method "
        "james_stein, or contrasts"
    )
    return {message: shared}


def _few_clusters(means: RawMeans, problems: Problems, rule: str) -> Cautions:
    found = means.sandwich
    if found is None or found.clustering is None:
        return {}
    if rule != "cell":
        few = means.cells.dof < FEWEST_CR2_DOF
        message = "there are too few clusters to a cell, so intervals are wide and approximate"
    elif found.correlated.cr2 is None:
        few = found.clustering.effective < _FEWEST_CR1_CLUSTERS
        message = (
            "a cell has too few clusters, or a few that dominate it, so CR1 intervals are too "
            "short; use cluster_type CR2"
        )
    else:
        few = (found.dof < FEWEST_CR2_DOF) | (found.clustering.per_cell() < 5)
        message = (
            "a cell has too few clusters, or a few that dominate it (under 4 degrees of freedom), "
            "so intervals that involve it are wide and approximate"
        )
    return {message: problems.sum(few) > 0}


def _means_follow(
    mean: np.ndarray,
    cells: CellResults,
    fitted_tau2: np.ndarray,
    problems: Problems,
    size: np.ndarray,
    name: str,
    advice: str,
) -> Cautions:
    """Intervals that cover on average need deviations from the target unrelated to ``size``."""
    deviation = mean - cells.fitted
    usable = np.isfinite(deviation) & (size > 0) & (size < np.inf)
    deviation, count = np.where(usable, deviation, 0), problems.sum(usable)

    # Weights that fall with a cell's noise, but know nothing of its own error.
    noise = quotient(problems.sum(np.where(usable, cells.se**2 * size, 0)), count)
    variance = quotient(problems.expand(noise), size)
    tau2 = quotient(problems.sum(usable * (deviation**2 - variance)), count)
    tau2 = np.where(np.isnan(fitted_tau2), np.maximum(tau2, 0), fitted_tau2)
    weight = quotient(usable, variance + problems.expand(tau2))

    def centred(x: np.ndarray) -> np.ndarray:
        return x - problems.expand(quotient(problems.sum(weight * x), problems.sum(weight)))

    log_size, deviation = centred(np.log(np.where(usable, size, 1))), centred(deviation)
    products = weight * log_size * deviation
    scatter = problems.sum(weight * log_size**2)
    explained = quotient(problems.sum(products) ** 2, scatter * problems.sum(weight * deviation**2))
    # Fisher's z.
    evidence = np.arctanh(np.sqrt(np.minimum(explained, 1 - 1e-12))) ** 2 * (count - 3)
    varied = scatter > 1e-12 * problems.sum(weight)
    message = (
        f"the means follow {name}, so estimates are biased, and intervals cover less often than "
        f"they say, in the noisiest cells; {advice}"
    )
    evident = evidence > _threshold(problems) ** 2
    return {message: varied & evident & (explained > _SIZE_CORRELATION**2)}
