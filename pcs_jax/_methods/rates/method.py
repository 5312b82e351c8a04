"""The posterior mean of a rate under a conjugate prior."""

import functools
from statistics import NormalDist
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.arithmetic import any_of, ratio, total
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.dispersion import believed_dispersion
from pcs_jax._methods.rates.bounds import fitted_prior_bounds, known_prior_bounds
from pcs_jax._methods.rates.likelihood import Prior, Rates, log_likelihood
from pcs_jax._methods.rates.prior import SEARCH_WORK, fit_prior, given_prior
from pcs_jax._methods.rates.search import has_information
from pcs_jax._protocol.method import Method, Smoother, method_name, parameter
from pcs_jax._protocol.problem import Problem


def _optional(name: str) -> Any:
    """A keyword-only parameter. It is a field, so that a subclass's constructor takes it too."""
    convert = functools.partial(parameter, name)
    return eqx.field(default_factory=lambda: None, kw_only=True, converter=convert)


class ConjugateRate(Method):
    """μ̂_k = (events_k + M p)/(n_k + M), with the prior's mean p and size M given or fitted."""

    default_variance: ClassVar[str] = "pooled"
    interval: ClassVar[str] = "own"
    interval_promise: ClassVar[str] = "posterior intervals, which cover on average over the cells"
    parameter_shapes: ClassVar[dict[str, str]] = {"alpha": "", "beta": ""}

    alpha: Array | None = _optional("alpha")
    beta: Array | None = _optional("beta")

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        # A pickle from before these fields has no state at all, so nothing else would set them.
        method = super().__new__(cls, *arguments, **options)
        vars(method).update(alpha=None, beta=None)
        return method

    def __check_init__(self) -> None:
        for name, value in zip(("alpha", "beta"), self._given() or (), strict=False):
            if isinstance(value, np.ndarray) and not ((value > 0) & (value < np.inf)).all():
                raise ValueError(f"{name} must be positive and finite, got {value}")

    def fit(self, problem: Problem) -> Smoother:
        bounded, given = self.outcome == "share", self._given()
        if bounded and problem.counted == "exposure":
            raise ValueError(
                f"method {method_name(self)} needs trials; for exposure use gamma_poisson"
            )
        cells, impossible = observed_rates(problem, bounded, problem._row_spread)
        if given:
            alpha, beta = (jnp.asarray(x, cells.rate.dtype) for x in given)
            prior, valid = given_prior(alpha, beta, bounded)
            status = flag(~valid, Status.INVALID_PARAMETER)
        else:
            prior, converged = fit_prior(cells, bounded, self._kernel("search"))
            status = flag(~converged, Status.NOT_CONVERGED)
        trust = prior.dispersion * cells.size
        borrowed = 1 / (1 + trust)
        # The first form keeps the digits of the derivative, and the second those of the value.
        kept = jnp.where(trust > 1, 1 - borrowed, trust * borrowed)

        def apply(rate: Array) -> Array:
            return borrowed * prior.mean + kept * rate

        def bounds(level: float, critical: Array) -> tuple[Array, Array]:
            if problem.counted is None:
                # The t quantile is for a cell's sample variance, which these intervals do not use.
                critical = jnp.full_like(critical, NormalDist().inv_cdf(0.5 + level / 2))
            if given:
                lower, upper = known_prior_bounds(cells, prior, critical, bounded)
            else:
                lower, upper = fitted_prior_bounds(
                    cells, prior, critical, bounded, self._kernel("misfits")
                )
            return jnp.minimum(lower, apply(cells.rate)), jnp.maximum(upper, apply(cells.rate))

        tau2 = prior.mean * prior.rest * prior.dispersion
        return Smoother(
            apply,
            status=first_failure(flag(impossible, Status.INVALID_COUNT), status),
            fill=lambda rate: jnp.full_like(rate, prior.mean),
            tau2=tau2 / (1 + prior.dispersion) if bounded else tau2,
            bounds=bounds,
            log_likelihood=lambda: (log_likelihood if given else _at_fit)(cells, prior, bounded),
        )

    def _given(self) -> tuple[Array, Array] | None:
        if self.alpha is not None and self.beta is not None:
            return self.alpha, self.beta
        if self.alpha is not None or self.beta is not None:
            raise ValueError(f"{type(self).__name__} needs both alpha and beta, or neither")
        return None

    def _work(self, num_cells: int) -> int:
        return SEARCH_WORK * num_cells

    def _is_linear(self) -> bool:
        return False


def _at_fit(cells: Rates, prior: Prior, bounded: bool) -> Array:
    """``log_likelihood``, with its limits where a fitted prior has no spread or no events."""
    certain = ~has_information(cells, bounded)
    mean, rest = (jnp.where(certain, 0.5, x) for x in prior[:2])
    least = float(jnp.finfo(mean.dtype).eps) / lax.stop_gradient(cells.size.max() + 1)
    dispersion = jnp.where(prior.dispersion > 0, prior.dispersion, least)
    return jnp.where(certain, 0, log_likelihood(cells, Prior(mean, rest, dispersion), bounded))


def observed_rates(problem: Problem, bounded: bool, spread: Array | None) -> tuple[Rates, Array]:
    """The cells as rates in their effective sizes, and whether one cannot be a rate of events.

    ``spread`` [J] is Σ(y − ȳ)² of each cell's rows. Counts that vary more than Poisson ones weigh
    as fewer rows, as in tables; a 0/1 row cannot vary more than its law says.
    """
    impossible = any_of(_impossible(problem, bounded))
    rate, size = jnp.where(impossible, 0, problem.mean), problem.count
    if spread is not None and problem.counted is None and not bounded:
        dof = total(jnp.where(rate > 0, jnp.maximum(size - 1, 0), 0))
        size /= believed_dispersion(ratio(total(ratio(spread, rate)), dof), dof)
    return Rates(rate, size), impossible


def _impossible(problem: Problem, bounded: bool) -> Array:
    """The cells [J] whose means cannot be rates of events."""
    rate = lax.stop_gradient(problem.mean)
    impossible = (rate < 0) | ((rate > 1) & bounded)
    if problem.counted is None:
        # Only whole events tell means of 0/1 or count rows from estimates of any other kind.
        events = rate * lax.stop_gradient(problem.count)
        rounding = float(jnp.finfo(rate.dtype).eps) ** 0.5 * (1 + events)
        impossible |= jnp.abs(events - jnp.round(events)) > rounding
    return impossible
