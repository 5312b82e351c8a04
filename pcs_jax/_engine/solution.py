"""A method fitted to one problem, under the rules for failures and thin cells."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from pcs_jax._arrays.arithmetic import any_of
from pcs_jax._arrays.status import Status, first_failure, flag, has_answer
from pcs_jax._engine.task import Task
from pcs_jax._protocol.method import Smoother, method_name
from pcs_jax._protocol.problem import Problem, pose, screen


class Shrinkage(eqx.Module):
    """What ``shrink`` returns.

    Attributes:
        estimate: [..., J], the shrunk means.
        status: [...], zero on success; see ``Status``.
        tau2: [...], τ² for ``EmpiricalBayes`` and ``SURE``, and otherwise None.
        factor_variances: [..., K], each factor's variance for ``Multilevel``, and otherwise None.
    """

    estimate: Float[Array, "*batch J"]
    status: Int[Array, "*batch"]
    tau2: Float[Array, "*batch"] | None = None
    factor_variances: Float[Array, "*batch K"] | None = None


class Solution(NamedTuple):
    """One problem and the smoother that its method chose."""

    task: Task
    problem: Problem
    smoother: Smoother
    status: Array

    def smooth(self, mean: Array, smoothed: Array | None = None) -> Array:
        """The weights applied to ``mean``, with empty and exactly known cells put right."""
        problem = self.problem
        mean = jnp.where(problem.observed, mean, 0)
        smoothed = self.smoother.apply(mean) if smoothed is None else smoothed
        if jnp.shape(smoothed) != mean.shape:
            raise ValueError(
                f"method {method_name(self.task.method)} must map means of shape {mean.shape} "
                f"to estimates of that shape, not of {jnp.shape(smoothed)}"
            )
        fill = (self.smoother.fill or problem.project)(mean)
        if self.task.target is not None:
            fill = jnp.where(jnp.isfinite(self.task.target).all(1), fill, jnp.nan)
        kept = jnp.where(problem.variance > 0, smoothed, mean)
        return jnp.where(problem.observed, kept, fill).astype(mean.dtype)

    def answer(self, value: Array) -> Array:
        """``value``, or NaN if the problem has no answer."""
        return jnp.where(has_answer(self.status), value, jnp.nan)

    def estimate(self) -> Array:
        """The estimates [J], before failures are blanked."""
        shorter = self.smoother.estimate if self.task.oracle is None else None
        return self.smooth(self.task.cells.mean, shorter)

    def shrinkage(self) -> Shrinkage:
        """The public result."""
        estimate = self.estimate()
        overflow = flag(any_of(self.problem.observed & ~jnp.isfinite(estimate)), Status.NOT_FINITE)
        final = self._replace(status=first_failure(self.status, overflow))
        variances = jax.tree.map(final.answer, (self.smoother.tau2, self.smoother.factor_variances))
        return Shrinkage(final.answer(estimate), final.status, *variances)

    def weights(self) -> Array:
        """The matrix ω [J, J]."""
        identity = jnp.eye(len(self.problem.mean), dtype=self.problem.mean.dtype)
        return jax.vmap(self.smooth, out_axes=1)(identity)


def solve(task: Task) -> Solution:
    """Fit the method to the one problem in ``task``."""
    observed, status = screen(task.cells)
    if task.oracle is not None:
        known, oracle_status = screen(task.oracle)
        unknown = flag(any_of(observed & ~known), Status.INVALID_CELL)
        status = first_failure(status, oracle_status, unknown)
        observed &= known
    source = task.cells if task.oracle is None else task.oracle
    target = task.method.extend_target(source, observed, task.target)
    problem, target_status = pose(source, observed, target)
    smoother = task.method.fit(problem)
    if not isinstance(smoother, Smoother):
        raise TypeError(f"{type(task.method).__name__}.fit must return a Smoother")
    return Solution(task, problem, smoother, first_failure(status, target_status, smoother.status))
