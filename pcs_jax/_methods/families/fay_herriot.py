"""The family that empirical Bayes and SURE share. They differ in how τ² is chosen."""

import abc
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pcs_jax._arrays.arithmetic import total
from pcs_jax._methods.families.iterative import Iterative
from pcs_jax._methods.families.marginal import Marginal, Means, standardize
from pcs_jax._protocol.basis import Basis
from pcs_jax._protocol.method import Smoother
from pcs_jax._protocol.problem import Problem
from pcs_jax._solvers.descent import Solver
from pcs_jax._solvers.lanes import per_lane
from pcs_jax._solvers.scalar import differentiable_minimum, minimize_scalar


class FayHerriot(Iterative):
    """μ̂_k = ȳ_k − v_k/(v_k + τ²)·(ȳ_k − fit_k), the target fitted under weights 1/(v_j + τ²)."""

    accepts_target: ClassVar[bool] = True
    default_variance: ClassVar[str] = "auto"

    optimizer: Any = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(self, *, optimizer: Any = None, max_steps: int | None = None) -> None:
        self._set_solver(optimizer, max_steps)

    @staticmethod
    @abc.abstractmethod
    def _criterion(marginal: Marginal) -> tuple[Array, Array]:
        """What τ² minimises, as a part that rises with it and one that falls, of order 1 in all."""

    def fit(self, problem: Problem) -> Smoother:
        basis, noisy = problem.project.basis, problem.variance > 0
        means = standardize(
            problem.deviation, problem.variance, problem.count, basis, searching=False
        )
        tau2, status, moving = self._choose_tau2(problem)
        marginal = Marginal(means, tau2 / means.unit)

        def smooth(marginal: Marginal, mean: Array) -> Array:
            return mean - marginal.removed * (mean - marginal.project(mean))

        def at(tau2: Array) -> Array:
            return smooth(Marginal(means, tau2 / means.unit), problem.deviation)

        def divergence() -> Array:
            # The weights move with the means through τ² alone: one product each way finds how.
            step = means.unit + tau2
            along = jax.jvp(at, (tau2,), (step,))[1]
            moved = jax.jvp(moving, (problem.deviation,), (along * noisy,))[1] / step
            return total(noisy - marginal.removed * (1 - marginal.project.leverage())) + moved

        return Smoother(
            functools.partial(smooth, marginal),
            status=status,
            fill=marginal.project,
            divergence=divergence,
            tau2=tau2,
            **self._inference(problem, marginal),
        )

    def _inference(self, problem: Problem, marginal: Marginal) -> dict[str, Any]:
        """The smoother's fields that rest on a model for the true means."""
        return {}

    def _choose_tau2(self, problem: Problem) -> tuple[Array, Array, Any]:
        """τ², a status, and τ² as a differentiable function of the deviations."""
        basis, variance, count = problem.project.basis, problem.variance, problem.count
        arrays = problem.deviation, variance, count, *(basis or ())
        narrow = basis is None or basis.is_narrow
        found, status = self._search(self._best_tau2, arrays, (), copies=16, in_kernel=narrow)

        def moving(deviation: Array) -> Array:
            means = standardize(deviation, variance, count, basis, searching=True)
            t = jnp.maximum(found / means.unit - means.offset, 0)
            t = differentiable_minimum(self._parts, t, found > 0, means)
            return jnp.where(found > 0, means.unit * (means.offset + t), 0)

        return moving(problem.deviation), status, moving

    @classmethod
    def _best_tau2(
        cls, solver: Solver, deviation: Array, variance: Array, count: Array, *basis: Array
    ) -> tuple[Array, Array]:
        target = Basis(*basis) if basis else None
        means = standardize(deviation, variance, count, target, searching=True)
        # A target that fits every cell leaves τ² unidentified.
        identified = total(means.observed) > means.rank
        top = jnp.where(identified, 2 * (means.deviation**2 + means.own).max(), jnp.nan)
        t, converged = minimize_scalar(cls._parts, solver, means, top, means.variance.max())
        tau2 = jnp.where(identified & (t > 0), means.unit * (means.offset + t), 0)
        return tau2, converged | ~identified

    @classmethod
    def _parts(cls, t: Array, means: Means) -> tuple[Array, Array]:
        # The library's factorisation cannot run across lanes.
        in_lanes = means.basis is None or means.basis.is_narrow
        one = per_lane(
            lambda t, means: cls._criterion(Marginal(means, t)), 0 if in_lanes else t.ndim
        )
        return one(t, means)

    def _work(self, num_cells: int) -> int:
        return 16 * num_cells
