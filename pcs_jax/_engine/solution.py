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
from pcs_jax._pickles.stored import Stored
from pcs_jax._protocol.method import Smoother, method_name
from pcs_jax._protocol.problem import Problem, pose, screen, usable_cells


class Shrinkage(Stored, eqx.Module):
    """What ``shrink`` returns: the estimates, a status, and any fitted variances.

    Attributes:
        estimate: [..., J], the shrunk means.
        status: [...], zero on success; see ``Status``.
        tau2: [...], τ², the variance of the true means about the fit, if the method estimates it.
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

    def smooth(
        self, mean: Array, smoothed: Array | None = None, fitted: Array | None = None
    ) -> Array:
        """The weights applied to ``mean``, with empty and exactly known cells put right.

        ``smoothed`` and ``fitted`` are the smoother's and the target's values for it, if at hand.
        """
        problem = self.problem
        mean = jnp.where(problem.observed, mean, 0)
        smoothed = self.smoother.apply(mean) if smoothed is None else smoothed
        if jnp.shape(smoothed) != mean.shape:
            raise ValueError(
                f"method {method_name(self.task.method)} must map means of shape {mean.shape} "
                f"to estimates of that shape, not of {jnp.shape(smoothed)}"
            )
        if self.smoother.fill is not None:
            fill = self.smoother.fill(mean)
        else:
            fill = problem.project(mean) if fitted is None else fitted
        if self.task.target is not None:
            fill = jnp.where(jnp.isfinite(self.task.target).all(1), fill, jnp.nan)
        kept = jnp.where(problem.variance > 0, smoothed, mean)
        return jnp.where(problem.observed, kept, fill).astype(mean.dtype)

    def answer(self, value: Array) -> Array:
        """``value``, or NaN if the problem has no answer."""
        return jnp.where(has_answer(self.status), value, jnp.nan)

    def estimate(self) -> Array:
        """The estimates [J], before failures are blanked."""
        if self.task.oracle is not None:
            return self.smooth(self.task.cells.mean)
        return self.smooth(self.task.cells.mean, self.smoother.estimate, self.problem._fitted)

    def shrinkage(self) -> Shrinkage:
        """The public result."""
        estimate = self.estimate()
        overflow = flag(self._overflows(estimate), Status.NOT_FINITE)
        final = self._replace(status=first_failure(self.status, overflow))
        variances = jax.tree.map(final.answer, (self.smoother.tau2, self.smoother.factor_variances))
        return Shrinkage(final.answer(estimate), final.status, *variances)

    def _overflows(self, estimate: Array) -> Array:
        in_range = self.problem._in_range
        stays_between = vars(type(self.task.method)).get("_stays_between")
        if in_range is not None and stays_between and self.task.oracle is None:
            # Looking at the estimates themselves would cost two more passes over memory.
            return ~in_range
        return any_of(self.problem.observed & ~jnp.isfinite(estimate))

    def weights(self) -> Array:
        """The matrix ω [J, J]."""
        problem = self.problem
        identity = jnp.eye(len(problem.mean), dtype=problem.mean.dtype)
        if self.smoother._matrix is None:
            return jax.vmap(self.smooth, out_axes=1)(identity)
        exact = problem.observed & (problem.variance == 0)
        return jnp.where(exact[:, None], identity, self.smoother._matrix())


def solve(task: Task) -> Solution:
    """Fit the method to the one problem in ``task``."""
    observed, status = usable_cells(task.cells), None
    if task.oracle is not None:
        known, oracle_status = screen(task.oracle)
        unknown = flag(any_of(observed & ~known), Status.INVALID_CELL)
        status = first_failure(screen(task.cells)[1], oracle_status, unknown)
        observed &= known
    source = task.cells if task.oracle is None else task.oracle
    target = task.method.extend_target(source, observed, task.target)
    problem, posed_status = pose(source, observed, target)
    smoother = task.method.fit(problem)
    if not isinstance(smoother, Smoother):
        raise TypeError(f"{type(task.method).__name__}.fit must return a Smoother")
    return Solution(task, problem, smoother, first_failure(status, posed_status, smoother.status))
