"""The compiled unit of a study: some blocks of replications on every device."""

import functools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pcs_jax._arrays.platform import is_accelerator
from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._montecarlo.designs.sources import Source
from pcs_jax._montecarlo.running.layout import (
    StepLayout,
    accelerator_layout,
    cpu_layout,
    narrower,
    step_memory,
)
from pcs_jax._montecarlo.running.questions import Questions
from pcs_jax._montecarlo.running.tally import Tally, Totals, tally, unpack

_AXIS = "replications"


class Study(NamedTuple):
    """What to draw, and what to ask of each sample."""

    source: Source
    questions: Questions


class StepResult(NamedTuple):
    """What a step found, on the host."""

    tallies: Tally  # stacked by block
    estimates: np.ndarray | None  # [R, M, G, J], of its replications that the study keeps


class Step:
    """A study compiled for some devices, which any thread may run under the caller's settings."""

    def __init__(self, study: Study, layout: StepLayout, devices: Sequence[Any]) -> None:
        self.study, self.layout, self.devices = study, layout, tuple(devices)
        mesh = Mesh(np.array(devices), (_AXIS,))
        arrays, static = eqx.partition(study, eqx.is_array)
        self._arrays = jax.tree.leaves(arrays)
        self._x64 = jax.config.read("jax_enable_x64")
        self._nothing = Totals.zero(study.questions, study.source.shape)
        whole = NamedSharding(mesh, PartitionSpec())
        arguments = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole),
            (self._arrays, np.uint32(0), np.uint32(0)),
        )
        leaves, structure = jax.tree.flatten(static)
        fixed = _Static(jax.tree.structure(arrays), structure, tuple(leaves), layout, mesh)
        self.compiled, self.calls_lapack = _compile(_step.trace(fixed, *arguments))

    def launch(self, first: int, count: int) -> Any:
        """Start on ``count`` replications from ``first`` on. ``collect`` waits for the result."""
        # The setting is local to a thread.
        with jax.enable_x64(self._x64):
            return self.compiled(self._arrays, np.uint32(first), np.uint32(count))

    def collect(self, launched: Any, first: int, count: int) -> StepResult | None:
        """The step's result, or None if a sampler of fixed length fell short."""
        rows, kept = jax.tree.map(lambda x: x.addressable_data(0), launched)
        sums = np.asarray(rows)[: -(-count // self.layout.block)]
        if sums[:, 0].any():
            return None
        estimates, wanted = None, min(self.study.questions.keep - first, count)
        if wanted > 0:
            estimates = np.moveaxis(np.asarray(kept), -1, 1).reshape(-1, *kept.shape[1:-1])[:wanted]
        return StepResult(unpack(sums[:, 1:], self._nothing), estimates)

    @functools.cached_property
    def open_ended(self) -> "Step":
        """The same step, with samplers that go on for as long as they need."""
        return Step(self.study, self.layout._replace(fixed=None), self.devices)


def make_step(
    study: Study,
    devices: Sequence[Any],
    replications: int,
    *,
    block: int | None = None,
    memory: int | None = None,
) -> Step:
    """Size the study for the devices, and compile it. ``memory`` is the bytes that it may use."""
    if not is_accelerator(devices[0].platform):
        return Step(study, cpu_layout(*study, block), devices)
    memory = memory or step_memory(jax.local_devices()[0])
    layout = accelerator_layout(*study, block, memory, -(-replications // len(devices)))
    step = Step(study, layout, devices)
    # Only the compiler knows what a solver or a user's function needs.
    while block is None and step.layout.block > 1:
        analysis = step.compiled.memory_analysis()
        if analysis is None or analysis.temp_size_in_bytes <= memory:
            break
        step = Step(study, narrower(step.layout, memory / analysis.temp_size_in_bytes), devices)
    return step


_compiled: weakref.WeakKeyDictionary[Any, tuple[Any, bool]] = weakref.WeakKeyDictionary()


def _compile(traced: Any) -> tuple[Any, bool]:
    """The executable, and whether it calls LAPACK. Both last as long as JAX keeps the trace."""
    if traced.jaxpr not in _compiled:
        lowered = traced.lower()
        _compiled[traced.jaxpr] = lowered.compile(), "@lapack_" in lowered.as_text()
    return _compiled[traced.jaxpr]


class _Static(NamedTuple):
    """All of a step but its arrays."""

    array_structure: Any
    other_structure: Any
    others: tuple[Any, ...]
    layout: StepLayout
    mesh: Mesh


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _step(static: _Static, arrays: list[Array], first: Array, count: Array) -> Any:
    """For each block, a row (whether a sampler fell short, then the tally), and kept estimates."""
    layout, mesh = static.layout, static.mesh

    def on_device(arrays: list[Array], first: Array, count: Array) -> Any:
        source, questions = eqx.combine(
            jax.tree.unflatten(static.array_structure, arrays),
            jax.tree.unflatten(static.other_structure, static.others),
        )
        device = lax.axis_index(_AXIS).astype(jnp.uint32)

        @jax.jit
        def run_block(turn: Array) -> tuple[Array, Array | None]:
            start = (turn.astype(jnp.uint32) * mesh.size + device) * layout.block
            offset = start + jnp.arange(layout.block, dtype=jnp.uint32)
            answers, short = source.answers(questions, first + offset, layout.fixed)
            active = offset < count
            kept = answers.estimate[..., : questions.keep] if questions.keep else None
            parts = [(short & active).any(), *jax.tree.leaves(tally(answers, active, questions))]
            # Each array that a loop carries adds to the time to compile.
            return jnp.concatenate([x.ravel() for x in parts], dtype=source.dtype), kept

        turn = layout.block * mesh.size
        # Every step has room for the estimates to keep, so that one program serves them all.
        room = (layout.blocks, min(layout.blocks, -(-questions.keep // turn)))
        stack = _stack(run_block, ((count + (turn - 1)) // turn).astype(jnp.int32), room)
        if mesh.size == 1:
            return stack
        gathered = lax.all_gather(stack, _AXIS, axis=1)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), gathered)

    whole = PartitionSpec()
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(arrays, first, count)


def _stack(run_block: Any, turns: Array, room: tuple[int, ...]) -> Any:
    """The results of the first ``turns`` blocks, each on a new first axis as long as its room."""
    if max(room) == 1:
        return jax.tree.map(lambda x: x[None], run_block(jnp.int32(0)))

    def store(turn: Array, stack: Any) -> Any:
        return jax.tree.map(lambda x, one: x.at[turn].set(one, mode="drop"), stack, run_block(turn))

    def zeros(length: int, shapes: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)

    empty = tuple(map(zeros, room, jax.eval_shape(run_block, turns)))
    return lax.fori_loop(jnp.int32(0), turns, store, empty)
