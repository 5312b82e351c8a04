"""The raw means and their variances: from the rows' spread, from a law, or with a covariance."""

import dataclasses

import numpy as np

from pcs_jax._arrays.status import Status
from pcs_jax._cells.cells import MAX_COVARIANCE_CELLS
from pcs_jax._cells.sampling import Sampling
from pcs_jax._cells.variance_rules import (
    binomial_variances,
    own_errors,
    rule_variances,
    variances_follow_means,
)
from pcs_jax._tables.labels.layout import Problems
from pcs_jax._tables.model import outcomes
from pcs_jax._tables.model.design_effects import as_moments
from pcs_jax._tables.model.outcomes import OutcomeKind
from pcs_jax._tables.model.programs import EventCounts, Summary
from pcs_jax._tables.model.sandwich import (
    ONE_CLUSTER,
    ONLY_ONE_CLUSTER,
    TOO_FEW_ROWS,
    Sandwich,
    sandwich,
)
from pcs_jax._tables.options import Options
from pcs_jax._tables.read.statistics import CellStatistics, quotient
from pcs_jax._text.display import counted

# Among more cells than this, a few slopes have next to no leverage on any one's variance.
_MANY_CELLS = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class RawMeans:
    """The raw means [C] as a method is given them, and what is known of their errors."""

    cells: Summary | EventCounts
    mean: np.ndarray
    sampling: Sampling
    problem_dof: np.ndarray  # [P]
    source: str  # where the variances came from, in words
    notes: dict[str, np.ndarray]  # the cells [C] that each applies to; a later one prevails
    failures: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # [P] each
    follow: np.ndarray | None = None  # [P], whether the variances were found to follow the means
    sandwich: Sandwich | None = None


def raw_means(
    statistics: CellStatistics, problems: Problems, outcome: OutcomeKind, options: Options
) -> RawMeans:
    """The means of rows, with the variances that the options call for."""
    columns = options.columns
    by_law = columns.counted and options.variance in ("auto", "pooled")
    if columns.correlated and (columns.covariates or options.method.accepts_covariance):
        by_law = False
    if options.method.outcome or by_law:
        return _rates(statistics, problems, outcome, options)
    if columns.correlated:
        return _correlated_means(statistics, problems, outcome, options)
    return _independent_means(statistics, problems, outcome, options)


def given_means(
    statistics: CellStatistics, problems: Problems, source: str, options: Options
) -> RawMeans:
    """Means whose variances are taken as they are. A cell that lacks one takes the pooled one."""
    if options.variance not in ("auto", "cell"):
        raise ValueError(
            f"variance {options.variance!r} needs var, and count above 1 wherever var is not 0"
        )
    count, thin = statistics.count, np.isnan(statistics.square)
    variance, own_dof = np.where(thin, 0, statistics.square), np.maximum(count - 1, 0)
    pooled_dof = problems.total(own_dof)
    variance = np.where(
        thin, quotient(problems.total(own_dof * variance), pooled_dof, np.nan), variance
    )
    dof = np.where(thin, pooled_dof, np.where(count > 1, own_dof, np.inf))
    return RawMeans(
        cells=Summary(statistics.mean, variance, count, dof),
        mean=statistics.mean,
        sampling=Sampling.within(statistics.low, statistics.high),
        problem_dof=problems.sum(np.where(thin | (count == 0), 0, dof)),
        source=source,
        notes={"known exactly": variance == 0} | _thin_notes(thin, count),
        failures={Status.NO_VARIANCE.message: problems.sum(thin & (dof == 0)) > 0},
    )


def _thin_notes(thin: np.ndarray, count: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "one row: pooled variance": thin & (count <= 1),
        "equal rows: pooled variance": thin & (count > 1),
    }


def _independent_means(
    statistics: CellStatistics, problems: Problems, outcome: OutcomeKind, options: Options
) -> RawMeans:
    """Means whose variances come from the spread of their rows, by a variance rule."""
    moments = statistics.moments(options.columns.weight_type == "precision")
    rule, auto = options.rule, options.variance == "auto"
    follow = np.zeros(problems.size, bool)
    if options.method.default_variance == "auto":
        follow = variances_follow_means(moments, problems.total)[problems.starts]
    variance, dof = rule_variances(moments, rule, problems.total, problems.expand(follow))
    if auto and rule == "cell":
        follow = outcomes.has_rare_events(statistics, outcome, problems)
        if follow.any():
            pooled = rule_variances(moments, "pooled", problems.total, None)
            variance, dof = np.where(problems.expand(follow), pooled, (variance, dof))
    source = _rule_in_words(rule, follow & auto)
    if auto and outcome.share.any():
        sparse, binomial = binomial_variances(moments, problems.total)
        variance, dof = np.where(sparse, binomial, variance), np.where(sparse, np.inf, dof)
        source = "binomial variances" if sparse.all() else source

    # Where the rule's variance would mislead, a raw mean's interval and contrasts take its own.
    own = auto & (follow | (moments.weights is not None))
    scored = outcome.events & (auto | (problems.sum(moments.spread) == 0))
    sampling = outcome.sampling(problems)
    if own.any() or scored.any():
        own_variance, own_dof = own_errors(moments)
        binary = problems.expand(outcome.share & (options.columns.counted is None))
        # The law of a 0/1 row is known, so it needs no correction for a small sample.
        plain = quotient(moments.spread * moments.design_effect(), moments.count**2)
        dispersion = outcomes.dispersion(
            statistics, np.where(binary, plain, own_variance), outcome, problems
        )
        sampling = sampling._replace(
            variance=own_variance * problems.expand(own),
            dof=np.where(own_variance > 0, own_dof, np.maximum(dof, 1)),
            dispersion=dispersion * problems.expand(scored),
            exact=binary,
            follows=problems.expand(follow),
        )
    unknown = problems.sum((dof == 0) & (moments.count > 0)) > 0
    return RawMeans(
        cells=Summary(moments.mean, variance, moments.count, dof),
        mean=statistics.mean,
        sampling=sampling,
        problem_dof=problems.sum(np.where(dof == np.inf, dof, np.maximum(statistics.count - 1, 0))),
        source=source,
        notes=_thin_notes(moments.spread == 0, moments.count)
        | _no_spread((variance == 0) & (dof > 0)),
        failures={Status.NO_VARIANCE.message: unknown},
        follow=follow,
    )


def _no_spread(cells: np.ndarray) -> dict[str, np.ndarray]:
    return {"no spread in any cell: not shrunk": cells}


def _rule_in_words(rule: str, pooled: np.ndarray) -> str:
    rule = "moderated" if rule == "auto" else rule
    if not pooled.any():
        return f"{rule} variances"
    if pooled.all():
        return "pooled variances (the cells' own follow their means)"
    return (
        f"pooled variances in {counted(int(pooled.sum()), 'by group')} (the cells' own follow "
        f"their means) and {rule} variances in the rest"
    )


def _rates(
    statistics: CellStatistics, problems: Problems, outcome: OutcomeKind, options: Options
) -> RawMeans:
    """Means whose variances are binomial or Poisson, times any overdispersion."""
    columns, mean, failures = options.columns, statistics.mean, {}
    size = statistics.effective_size()
    dof = np.full(problems.size, np.inf)
    source = "binomial variances" if outcome.share.all() else "Poisson variances"
    if options.variance == "auto" or columns.cluster is not None:
        clustered = columns.cluster is not None
        effect, dof = outcomes.overdispersion(statistics, size, outcome, problems, clustered)
        size = size / effect
        if (effect > 1).any():
            typical = "typically " if np.ptp(effect) else ""
            source += f" times a dispersion of {typical}{np.median(effect):.3g}"
    found = None
    if columns.cluster is not None:
        found = sandwich(statistics, problems, pooled=False, cluster_type=options.cluster_type)
        assert found.clustering is not None
        failures = {ONLY_ONE_CLUSTER: problems.sum(found.clustering.per_cell() > 1) == 0}
        alone = found.thin | (found.clustering.per_cell() == 1)
        overall = quotient(problems.total(size * mean), problems.total(size))
        law = quotient(outcomes.event_variance(overall, outcome, problems), size)
        found = found.with_stand_ins(alone, law)
        source += f", clustered by {columns.cluster}"
    trials = columns.trials is not None or options.method.outcome == "share"
    sizes = {"trials" if trials else "exposure": size}
    variance = outcomes.event_variance(mean, outcome, problems)
    return RawMeans(
        cells=EventCounts(mean * size, dof=problems.expand(dof), **sizes),
        mean=mean,
        sampling=outcome.sampling(problems)._replace(
            variance=quotient(variance, size),
            dof=problems.expand(dof),
            dispersion=quotient(1, size),
        ),
        problem_dof=dof if found is None else found.problem_dof,
        source=source,
        failures=failures,
        sandwich=found,
        notes={
            "no events: se at the overall rate": (variance == 0) & (mean == 0),
            "only events: se at the overall rate": (variance == 0) & (mean > 0),
        },
    )


def _correlated_means(
    statistics: CellStatistics, problems: Problems, outcome: OutcomeKind, options: Options
) -> RawMeans:
    """Means with a covariance, from clusters or from the slopes that they share."""
    columns, count, rule = options.columns, statistics.count, options.rule
    precision = columns.weight_type == "precision"
    exact_up_to = MAX_COVARIANCE_CELLS if options.method.accepts_covariance else _MANY_CELLS
    found = sandwich(
        statistics,
        problems,
        pooled=rule == "pooled",
        cluster_type=options.cluster_type,
        precision=precision,
        exact=problems.sizes.max() <= exact_up_to,
    )
    auto, dof = options.variance == "auto" and options.cluster_type == "CR2", found.dof
    if auto and found.clustering is None and statistics.weighted is not None and not precision:
        dof = np.where(found.thin, dof, np.maximum(statistics.effective_count() - 1, 1))

    variance = own = found.correlated.covariance.diagonal()
    sampling, follow = outcome.sampling(problems), np.zeros(problems.size, bool)
    failures, thin = found.failures, found.thin
    classical = rule == "pooled" and found.clustering is None
    if not (options.method.accepts_covariance or classical):
        # The method weighs each cell by one variance, to which the variance rules can then apply.
        moments = as_moments(statistics, found, problems, precision or bool(columns.counted))
        follow = variances_follow_means(moments, problems.total)[problems.starts] | outcome.share
        within, dof = rule_variances(moments, rule, problems.total, problems.expand(follow))
        thin, direct = moments.spread == 0, quotient(within, moments.count)
        failures = {cause: where for cause, where in failures.items() if cause != ONE_CLUSTER}
        cause = TOO_FEW_ROWS if columns.cluster is None else ONLY_ONE_CLUSTER
        failures[cause] = failures.get(cause, False) | (problems.sum(dof) == 0)
        found, variance = found.with_stand_ins(thin, direct), direct + found.from_slopes
        follows = problems.expand(follow & auto) & ~thin
        sampling = sampling._replace(variance=own * follows, follows=follows)

    scored = (auto and not columns.covariates) | (variance == 0)
    dispersion = outcomes.dispersion(statistics, own * ~thin, outcome, problems)
    notes, source = _thin_notes(thin, count), _rule_in_words(rule, follow & (rule == "auto"))
    if found.clustering is not None:
        notes["one cluster: pooled variance"] = (found.clustering.per_cell() == 1) & ~found.thin
        notes["equal cluster means: pooled variance"] = found.clustering.balanced
        clustered = f"clustered by {columns.cluster} ({options.cluster_type})"
        source = clustered if rule == "cell" else f"{source}, {clustered}"
    own_dof = np.where(sampling.follows, found.dof, dof)
    return RawMeans(
        cells=Summary(found.fit.mean, variance * count, count, dof),
        mean=found.fit.mean,
        sampling=sampling._replace(
            dof=np.maximum(own_dof, 1), dispersion=np.where(scored, dispersion, 0)
        ),
        problem_dof=found.problem_dof,
        source=source,
        notes=notes | _no_spread(variance == 0),
        failures=failures,
        follow=follow,
        sandwich=found,
    )
