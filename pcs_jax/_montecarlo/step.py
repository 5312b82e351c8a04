"""The compiled unit of a study: some blocks of replications on every device."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from pcs_jax._cells.cells import Cells
from pcs_jax._cells.moments import Moments
from pcs_jax._cells.variance_rules import to_cells
from pcs_jax._engine.solution import solve
from pcs_jax._engine.task import Task, check_method, for_each_problem
from pcs_jax._montecarlo.contenders import Contender, Oracle
from pcs_jax._montecarlo.design import Design, expected_counts
from pcs_jax._montecarlo.sampler import Sampler, draw, make_sampler
from pcs_jax._montecarlo.tally import Tally, tally
from pcs_jax._protocol.method import method_name

_CELLS_IN_A_BLOCK = 2**15
_LARGEST_BLOCK = 4096
_WORK_IN_A_STEP = 2**25
_MOST_BLOCKS = 64


class Study(NamedTuple):
    """A design with its grid flattened to G, the methods, and how the work is cut up."""

    sampler: Sampler
    mean: Any  # [G, J]
    variance: Any  # [G, J]
    expected_count: Any  # [J]
    pooled: Any  # a bool, or [G] if the grid has both kinds
    contenders: tuple[Contender, ...]
    block: int  # replications that are vectorised together
    blocks: int  # the most blocks that one device runs in a step


def make_study(
    design: Design, contenders: list[Contender], seed: int, dtype: np.dtype, block: int | None
) -> Study:
    """Check the methods against the design, and size the blocks to suit a cache."""
    size = design.mean.shape[-1]
    methods = [c.method if isinstance(c, Oracle) else c for c in contenders]
    for method in methods:
        if any(check_method(method, size).values()):
            raise ValueError(
                f"{method_name(method)} has a batch of parameters; give simulate a dict with one "
                "method for each value"
            )
    if block is None:
        block = int(
            np.clip(2 ** int(math.log2(_CELLS_IN_A_BLOCK / design.mean.size)), 16, _LARGEST_BLOCK)
        )
    work = design.mean.size // size * sum(method._work(size) for method in methods)
    work += 0 if design.errors == "normal" else design.n
    pooled = design.pooled.ravel()
    return Study(
        make_sampler(design, seed, dtype),
        design.mean.reshape(-1, size).astype(dtype),
        design.variance.reshape(-1, size).astype(dtype),
        expected_counts(design).astype(dtype),
        bool(pooled[0]) if (pooled == pooled[0]).all() else pooled,
        tuple(contenders),
        block,
        int(np.clip(_WORK_IN_A_STEP // (block * work), 1, _MOST_BLOCKS)),
    )


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("replications",))


def run_step(study: Study, first: int, count: int) -> Tally:
    """The tallies of ``count`` replications from ``first`` on, stacked by block."""
    blocks = _step(study, np.uint32(first), np.uint32(count), _mesh())
    used = -(-count // study.block)
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0))[:used], blocks)


@eqx.filter_jit
def _step(study: Study, first: Any, count: Any, mesh: Mesh) -> Tally:
    arrays, static = eqx.partition(study, eqx.is_array)

    def on_device(arrays: Study, first: Array, count: Array) -> Tally:
        study = eqx.combine(arrays, static)
        device = lax.axis_index("replications").astype(jnp.uint32)

        @jax.jit
        def run_block(turn: Array) -> Tally:
            start = (turn.astype(jnp.uint32) * mesh.size + device) * study.block
            offset = start + jnp.arange(study.block, dtype=jnp.uint32)
            return _score(study, draw(study.sampler, first + offset), offset < count)

        def store(turn: Array, stack: Tally) -> Tally:
            return jax.tree.map(lambda all_, one: all_.at[turn].set(one), stack, run_block(turn))

        turn = study.block * mesh.size
        turns = ((count + (turn - 1)) // turn).astype(jnp.int32)
        shapes = jax.eval_shape(run_block, turns)
        stack = jax.tree.map(lambda x: jnp.zeros((study.blocks, *x.shape), x.dtype), shapes)
        stack = lax.fori_loop(jnp.int32(0), turns, store, stack)
        gathered = lax.all_gather(stack, "replications", axis=1)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), gathered)

    whole = PartitionSpec()
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(arrays, first, count)


def _score(study: Study, errors: Moments, active: Array) -> Tally:
    """Run every method on every design, from one set of standardised errors [J, R]."""
    mean, variance = study.mean[:, None], study.variance[:, None]
    sample_mean = mean + jnp.sqrt(variance) * errors.mean.T
    count = jnp.broadcast_to(errors.count.T, sample_mean.shape)
    moments = Moments(count, sample_mean, variance * errors.spread.T)
    if isinstance(study.pooled, bool):
        cells = to_cells(moments, "pooled" if study.pooled else "cell")
    else:
        own, pooled = (to_cells(moments, rule) for rule in ("cell", "pooled"))
        chosen = jnp.where(study.pooled[:, None, None], pooled.variance, own.variance)
        cells = eqx.tree_at(lambda cells: cells.variance, own, chosen)

    truth = Cells(mean, variance, study.expected_count)
    results = [
        for_each_problem(
            lambda one: solve(one).shrinkage(),
            Task(cells, c.method, oracle=truth) if isinstance(c, Oracle) else Task(cells, c),
        )
        for c in study.contenders
    ]
    error = jnp.stack([(result.estimate - mean).swapaxes(1, 2) for result in results])
    status = jnp.stack([result.status for result in results])
    # Stored once, or XLA would solve again inside each of the tally's sums.
    error, status = lax.optimization_barrier((error, status))
    return tally(error, status, errors.count > 0, active, study.expected_count / study.variance)
