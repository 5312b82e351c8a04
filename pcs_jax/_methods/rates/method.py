"""The posterior mean of a rate under a conjugate prior."""

import statistics
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import any_of
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._methods.rates.bounds import posterior_bounds
from pcs_jax._methods.rates.likelihood import Counts
from pcs_jax._methods.rates.prior import fit_prior
from pcs_jax._protocol.method import Method, Smoother, method_name
from pcs_jax._protocol.problem import Problem


class ConjugateRate(Method):
    """μ̂_k = (events_k + M p)/(n_k + M), with the prior's mean p and size M fitted."""

    default_variance: ClassVar[str] = "pooled"
    interval: ClassVar[str] = "own"
    interval_promise: ClassVar[str] = "posterior intervals, which cover on average over the cells"

    def fit(self, problem: Problem) -> Smoother:
        bounded = self.outcome == "share"
        if bounded and problem.counted == "exposure":
            raise ValueError(
                f"method {method_name(self)} needs trials; for exposure use gamma_poisson"
            )
        impossible = any_of(_impossible(problem, bounded))
        counts = Counts(jnp.where(impossible, 0, problem.mean), problem.count)
        prior = fit_prior(counts, bounded)
        borrowed = 1 / (1 + prior.dispersion * counts.size)

        def apply(rate: Array) -> Array:
            return borrowed * (prior.mean + prior.dispersion * counts.size * rate)

        def bounds(level: float, critical: Array) -> tuple[Array, Array]:
            z = statistics.NormalDist().inv_cdf(0.5 + level / 2)
            lower, upper = posterior_bounds(counts, prior, z, bounded)
            return jnp.minimum(lower, apply(counts.rate)), jnp.maximum(upper, apply(counts.rate))

        tau2 = prior.mean * prior.dispersion
        if bounded:
            tau2 *= (1 - prior.mean) / (1 + prior.dispersion)
        return Smoother(
            apply,
            status=first_failure(
                flag(impossible, Status.INVALID_COUNT), flag(~prior.converged, Status.NOT_CONVERGED)
            ),
            fill=lambda rate: jnp.full_like(rate, prior.mean),
            tau2=tau2,
            bounds=bounds,
        )

    def _work(self, num_cells: int) -> int:
        return 100 * num_cells

    def _is_linear(self) -> bool:
        return False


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
