"""Cutting a study into blocks of replications, to suit a CPU's cache or an accelerator's memory."""

import math
from typing import Any, NamedTuple

import numpy as np

from pcs_jax._montecarlo.contenders import method_of
from pcs_jax._montecarlo.designs.sampler import FixedLength
from pcs_jax._montecarlo.designs.sources import Source
from pcs_jax._montecarlo.running.questions import Questions

# About four replications for each of an H100's threads. Float32 counts exactly up to 2²⁴.
LARGEST_BLOCK = 2**20

_CELLS_IN_A_CPU_BLOCK = 2**15
_DRAWS_IN_A_CPU_BLOCK = 2**19
_CPU_BLOCKS = (16, 4096)
_WORK_IN_A_CPU_STEP = 2**25
_MOST_BLOCKS_IN_A_STEP = 64
# Beyond this many entries in a block's largest array, memory matters more than vectors.
_MOST_DRAWS_IN_A_BLOCK = 2**24

_ARRAYS_AT_ONCE = 8
_MEMORY_IF_UNKNOWN = 2**32


class StepLayout(NamedTuple):
    """What one device does in one step."""

    block: int  # replications that are vectorised together
    blocks: int  # the most that it runs, one after another
    fixed: FixedLength | None


def cpu_layout(source: Source, questions: Questions, block: int | None) -> StepLayout:
    """Blocks that stay in the cache, and enough of them in a step to hide its launch."""
    if block is None:
        widest = max(source.widest(), math.prod(source.shape[:-1]) * questions.widest())
        fitting = min(
            _CELLS_IN_A_CPU_BLOCK / math.prod(source.shape), _DRAWS_IN_A_CPU_BLOCK / widest
        )
        block = _power_of_two(min(np.clip(fitting, *_CPU_BLOCKS), _MOST_DRAWS_IN_A_BLOCK / widest))
    work = _method_work(source, questions) + source.work()
    blocks = int(np.clip(_WORK_IN_A_CPU_STEP // (block * work), 1, _MOST_BLOCKS_IN_A_STEP))
    return StepLayout(block, blocks, None)


def accelerator_layout(
    source: Source, questions: Questions, block: int | None, memory: int, needed: int
) -> StepLayout:
    """One block in a step, as wide as ``memory`` bytes allow, for ``needed`` replications."""
    if block is None:
        entries = _ARRAYS_AT_ONCE * (_method_work(source, questions) + source.widest())
        fitting = memory / (entries * source.dtype.itemsize)
        block = _power_of_two(min(fitting, LARGEST_BLOCK, 2 * needed - 1))
    return StepLayout(block, 1, source.fixed_length())


def narrower(layout: StepLayout, share: float) -> StepLayout:
    """``layout`` with at most this share of its block."""
    return layout._replace(block=_power_of_two(layout.block * share))


def step_memory(device: Any) -> int:
    """The bytes that a step may use: a third, as two may be under way beside the user's arrays."""
    return (device.memory_stats() or {}).get("bytes_limit", _MEMORY_IF_UNKNOWN) // 3


def _method_work(source: Source, questions: Questions) -> int:
    *grid, size = source.shape
    columns = 1 if questions.target is None else questions.target.shape[-1]
    methods = list(map(method_of, questions.contenders))
    work = columns * sum(size if method is None else method._work(size) for method in methods)
    return math.prod(grid) * (work + len(methods) * questions.widest())


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))
