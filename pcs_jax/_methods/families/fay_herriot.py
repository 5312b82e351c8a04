"""The family that empirical Bayes and SURE share. They differ in how τ² is chosen."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from pcs_jax._arrays.arithmetic import ratio, root, total
from pcs_jax._arrays.status import Status, flag
from pcs_jax._protocol.basis import Basis
from pcs_jax._protocol.method import Method, Smoother
from pcs_jax._protocol.problem import Problem
from pcs_jax._protocol.projection import Projection
from pcs_jax._solvers.descent import make_solver
from pcs_jax._solvers.lanes import per_lane
from pcs_jax._solvers.scalar import minimize_scalar


class Marginal(NamedTuple):
    """The means under one value of τ², in units of the least standard error."""

    variance: Array  # v_j
    observed: Array  # 1 or 0
    project: Projection  # under the precisions 1/(v_j + τ²)
    deviation: Array  # from the fit at τ² = 0


class _Data(NamedTuple):
    deviation: Array
    variance: Array
    observed: Array
    basis: Basis | None


class FayHerriot(Method):
    """μ̂_k = ȳ_k − v_k/(v_k + τ²)·(ȳ_k − fit_k), the target fitted under weights 1/(v_j + τ²)."""

    accepts_target: ClassVar[bool] = True
    default_variance: ClassVar[str] = "auto"
    _grid_points: ClassVar[int]

    optimizer: Any = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(self, *, optimizer: Any = None, max_steps: int | None = None) -> None:
        make_solver(optimizer, max_steps)
        self.optimizer, self.max_steps = optimizer, max_steps

    @staticmethod
    @abc.abstractmethod
    def _criterion(marginal: Marginal) -> Array:
        """What τ² minimises, scaled to be of order 1."""

    def fit(self, problem: Problem) -> Smoother:
        observed, basis = problem.observed, problem.project.basis
        noisy = problem.variance > 0
        size = total(noisy.astype(problem.mean.dtype))
        spread = ratio(total(problem.deviation**2), problem.size)
        # Below the least variance, τ² hardly matters. That makes it the natural unit of the search.
        unit = jnp.where(size > 0, jnp.where(noisy, problem.variance, jnp.inf).min(), spread)
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
        # An exactly known cell needs some variance for the likelihood to exist at τ² = 0.
        floor = float(jnp.finfo(unit.dtype).eps) ** 0.7
        variance = jnp.where(noisy, problem.variance / unit, jnp.where(observed, floor, 1))
        shrinkable = jnp.where(noisy, variance, 0)

        def choose_tau2(deviation: Array) -> tuple[Array, Array]:
            data = _Data(deviation / root(unit), variance, observed.astype(unit.dtype), basis)
            upper = jnp.log1p(2 * (data.deviation**2 + shrinkable).max())
            u, converged = minimize_scalar(
                self._objective,
                data,
                upper,
                make_solver(self.optimizer, self.max_steps),
                self._grid_points,
                kernel=self._kernel("search") if basis is None or basis.is_narrow else None,
            )
            # A target that fits every cell leaves τ² unidentified.
            rank = 1 if basis is None else total(1 - basis.unused)
            identified = problem.size > rank
            return jnp.where(identified, jnp.exp(u) - 1, 0), converged | ~identified

        def projection(tau2: Array) -> Projection:
            return Projection(observed / (variance + tau2), basis)

        def smooth(tau2: Array, mean: Array) -> Array:
            return mean - shrinkable / (variance + tau2) * (mean - projection(tau2)(mean))

        tau2, converged = choose_tau2(problem.deviation)

        def divergence() -> Array:
            # The weights move with the means through τ² alone: one product each way finds how.
            _, along = jax.jvp(
                lambda t: smooth(t, problem.deviation), (tau2,), (jnp.ones_like(tau2),)
            )
            moved = jax.jvp(lambda d: choose_tau2(d)[0], (problem.deviation,), (along * noisy,))[1]
            removed = shrinkable / (variance + tau2) * (1 - projection(tau2).leverage())
            return size - total(removed) + moved

        return Smoother(
            lambda mean: smooth(tau2, mean),
            status=flag(~converged, Status.NOT_CONVERGED),
            fill=projection(tau2),
            divergence=divergence,
            tau2=unit * tau2,
        )

    @classmethod
    def _objective(cls, u: Array, data: _Data) -> Array:
        def value(u: Array, data: _Data) -> Array:
            project = Projection(data.observed / (data.variance + (jnp.exp(u) - 1)), data.basis)
            return cls._criterion(Marginal(data.variance, data.observed, project, data.deviation))

        # The library's factorisation cannot run across lanes.
        in_lanes = data.basis is None or data.basis.is_narrow
        return per_lane(value, 0 if in_lanes else u.ndim - 1)(u, data)

    def _kernel(self, result: str) -> str | None:
        default_solver = self.optimizer is None and self.max_steps is None
        return super()._kernel(result) if default_solver else None

    def _work(self, num_cells: int) -> int:
        return self._grid_points * num_cells
