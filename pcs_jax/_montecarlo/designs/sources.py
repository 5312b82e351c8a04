"""Where a study's samples come from: the paper's model, or the user's own function."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.platform import by_platform
from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._arrays.status import Status, first_failure, flag
from pcs_jax._cells.cells import Cells, replace
from pcs_jax._cells.moments import Moments
from pcs_jax._cells.variance_rules import to_cells
from pcs_jax._montecarlo.designs.design import Design, FunctionDesign, expected_counts, working_type
from pcs_jax._montecarlo.designs.errors import rows_at_a_position
from pcs_jax._montecarlo.designs.sampler import (
    POSITIONS_AT_ONCE,
    FixedLength,
    Sampler,
    draw,
    draws_rows,
    fixed_length,
    make_sampler,
)
from pcs_jax._montecarlo.designs.stream import seed_words, threefry
from pcs_jax._montecarlo.running.questions import Answers, Questions, answer, any_cell
from pcs_jax._montecarlo.traced import Traced, make_key
from pcs_jax._protocol.problem import pose, screen


class Source(eqx.Module):
    """A design and a seed, ready to be compiled."""

    shape: tuple[int, ...] = eqx.field(static=True)  # the grid, then J
    dtype: np.dtype = eqx.field(static=True)

    @abc.abstractmethod
    def answers(
        self, questions: Questions, replication: Array, fixed: FixedLength | None
    ) -> tuple[Answers, Array]:
        """What the methods make of these replications [R], and where ``fixed`` fell short [R]."""

    @abc.abstractmethod
    def types(self) -> tuple[Cells, Cells]:
        """The shapes and types of a sample and of the true values, with any leading axes."""

    @abc.abstractmethod
    def widest(self) -> int:
        """The entries in the largest array that drawing one replication makes."""

    @abc.abstractmethod
    def work(self) -> int:
        """Roughly how many numbers one replication draws."""

    @abc.abstractmethod
    def fixed_length(self) -> FixedLength | None:
        """The lengths of its loops on an accelerator, if they are ours to choose."""


def make_source(design: Design, seed: int) -> Source:
    """Check the design, and fix its draws."""
    return (
        UserDraw(design.draw, seed)
        if isinstance(design, FunctionDesign)
        else PaperDraw(design, seed)
    )


class PaperDraw(Source):
    """Eq. 2.1, with the grid flattened to G."""

    sampler: Sampler
    mean: Any  # [G, J]
    variance: Any  # [G, J]
    expected_count: Any  # [J]
    pooled: Any  # a bool, or [G] if the grid has both kinds

    def __init__(self, design: Design, seed: int) -> None:
        self.shape, self.dtype = design.mean.shape, working_type(design)
        self.sampler = make_sampler(design, seed, self.dtype)
        self.mean = design.mean.reshape(-1, self.shape[-1]).astype(self.dtype)
        self.variance = design.variance.reshape(self.mean.shape).astype(self.dtype)
        self.expected_count = expected_counts(design).astype(self.dtype)
        pooled = design.pooled.ravel()
        self.pooled = bool(pooled[0]) if (pooled == pooled[0]).all() else pooled

    def answers(
        self, questions: Questions, replication: Array, fixed: FixedLength | None
    ) -> tuple[Answers, Array]:
        errors, unfinished = draw(self.sampler, replication, fixed)
        truth = self._truth()
        target = questions.target
        if target is not None and target.ndim > 2:
            questions = questions._replace(target=target.reshape(-1, 1, *target.shape[-2:]))
        answers = answer(questions, _stored(self._cells(errors, truth), replication), truth)
        # Every design has the same counts.
        answers = answers._replace(observed=errors.count.T[None] > 0)
        answers = jax.tree.map(lambda x: x.swapaxes(1, 2), answers)
        return _stacked(answers, replication), unfinished

    def types(self) -> tuple[Cells, Cells]:
        @usual_promotion()
        def drawn(moment: Array) -> tuple[Cells, Cells]:
            return self._cells(Moments(moment, moment, moment), self._truth()), self._truth()

        return jax.eval_shape(drawn, jax.ShapeDtypeStruct((self.shape[-1], 1), self.dtype))

    def _truth(self) -> Cells:
        return Cells(self.mean[:, None], self.variance[:, None], self.expected_count)

    def _cells(self, errors: Moments, truth: Cells) -> Cells:
        """Every design's samples [G, R, J], from one set of standardised errors [J, R]."""
        mean = truth.mean + jnp.sqrt(truth.variance) * errors.mean.T[None]
        count = jnp.broadcast_to(errors.count.T, mean.shape)
        moments = Moments(count, mean, truth.variance * errors.spread.T[None])
        if isinstance(self.pooled, bool):
            return to_cells(moments, "pooled" if self.pooled else "cell")
        own, pooled = (to_cells(moments, rule) for rule in ("cell", "pooled"))
        chosen = self.pooled[:, None, None]
        variance = jnp.where(chosen, pooled.variance, own.variance)
        dof = jnp.where(chosen, pooled.dof, own.dof)  # type: ignore[arg-type]
        return replace(own, variance=variance, dof=dof)

    def widest(self) -> int:
        return POSITIONS_AT_ONCE * rows_at_a_position(self.sampler.errors)

    def work(self) -> int:
        return int(self.sampler.n) if draws_rows(self.sampler) else 0

    def fixed_length(self) -> FixedLength:
        return fixed_length(self.sampler, self.expected_count)


class UserDraw(Source):
    """The function of ``Design.from_function``."""

    draw: Traced
    keys: Any  # [2], the seed

    def __init__(self, draw: Any, seed: int) -> None:
        self.draw = Traced(lambda key: _checked(draw(key)))
        sample, _ = self.draw.results()
        self.shape, self.dtype = sample.mean.shape, sample.mean.dtype
        self.keys = seed_words(seed)

    def answers(
        self, questions: Questions, replication: Array, fixed: FixedLength | None
    ) -> tuple[Answers, Array]:
        # Under vmap, what is the same in every replication, such as the factor of a known
        # covariance, is computed once.
        def one(words: Array) -> Answers:
            cells, truth = _stored(self.draw(make_key(words)), replication)
            return _against_any_truth(answer(questions, cells, truth), truth)

        def flatten_grid(x: Array) -> Array:
            return x.reshape(-1, *x.shape[-2:])

        # The keys of jax.random.fold_in, by a route that XLA vectorises.
        words = jnp.stack(threefry((self.keys[0], self.keys[1]), 0, replication), -1)
        answers = jax.tree.map(flatten_grid, jax.vmap(one, out_axes=-1)(words))
        return _stacked(answers, replication), jnp.zeros(replication.shape, bool)

    def types(self) -> tuple[Cells, Cells]:
        return self.draw.results()

    def widest(self) -> int:
        return self.draw.widest()

    def work(self) -> int:
        return self.widest()

    def fixed_length(self) -> None:
        return None


def _stored(tree: Any, replication: Array) -> Any:
    """``tree`` written to memory once, where XLA would compute it again for each of its readers."""

    def through_a_branch(tree: Any) -> Any:
        # On a CPU, XLA ignores optimization_barrier, but does not fuse across a branch. This
        # condition always holds, which XLA cannot prove.
        always = replication[0] != np.uint32(2**32 - 1)
        return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)

    return by_platform(tree, cpu=through_a_branch, accelerator=lax.optimization_barrier)


def _stacked(answers: Answers, replication: Array) -> Answers:
    """``answers`` with its lists as first axes. Fused with other work, stacking is slow."""
    fields = (jnp.stack(x) if isinstance(x, list) else x for x in _stored(answers, replication))
    return _stored(Answers(*fields), replication)


def _checked(drawn: Any) -> tuple[Cells, Cells]:
    """What a user's function returned, with both parts in one shape and float type."""
    pair = isinstance(drawn, tuple | list) and len(drawn) == 2
    if not pair or not all(isinstance(part, Cells) for part in drawn):
        parts = drawn if isinstance(drawn, tuple | list) else [drawn]
        names = ["array" if eqx.is_array(part) else type(part).__name__ for part in parts]
        raise TypeError(
            f"draw must return two Cells, the sample and the true values; got ({', '.join(names)})"
        )
    cells, truth = drawn
    shape, true_shape = cells.mean.shape, truth.mean.shape
    fits = all(own in (1, other) for own, other in zip(true_shape[::-1], shape[::-1], strict=False))
    if not fits or len(true_shape) > len(shape) or true_shape[-1] != shape[-1]:
        raise ValueError(
            f"draw must return Cells of one shape [..., J], but the sample has shape {shape} and "
            f"the true values {true_shape}"
        )
    if not math.prod(shape):
        raise ValueError(f"draw returned an empty grid, of shape {shape}")

    def as_sample(x: Array) -> Array:
        x = x.astype(cells.mean.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x
        return jnp.broadcast_to(x, shape[:-1] + x.shape[len(true_shape) - 1 :])

    return cells, jax.tree.map(as_sample, truth)


def _against_any_truth(answers: Answers, truth: Cells) -> Answers:
    """``answers`` under true values that, unlike a model's, may be invalid or correlated."""

    def one_design(truth: Cells, observed: Array, errors: list[Array]) -> tuple[Array, Any]:
        known, status = screen(truth)
        status = first_failure(status, flag(any_cell(observed & ~known), Status.INVALID_CELL))
        if truth.covariance is None:
            return status, None
        problem, singular = pose(truth, observed & known, None)
        errors = [jnp.where((problem.variance > 0) & jnp.isfinite(x), x, 0) for x in errors]
        return first_failure(status, singular), [problem.project.inner(x, x)[None] for x in errors]

    judge: Any = one_design
    for _ in truth.mean.shape[:-1]:
        judge = jax.vmap(judge)
    status, loss = judge(truth, answers.observed, answers.error)
    return answers._replace(
        status=[first_failure(status[..., None], own) for own in answers.status],
        precision=jnp.where(jnp.isfinite(answers.precision), answers.precision, 0),
        loss=loss,
    )
