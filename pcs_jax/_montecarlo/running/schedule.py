"""Keeping the devices busy with a study's steps."""

import collections
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pcs_jax._montecarlo.running.step import Step, StepResult

_MOST_THREADS = 16


def run_steps(step: Step, first: int, end: int) -> Iterator[tuple[int, StepResult]]:
    """Each step's number of replications and result, in order, from ``first`` up to ``end``."""
    threads = _threads(step)
    turn = step.layout.block * len(step.devices)
    size = turn * min(step.layout.blocks, -(-(end - first) // (turn * threads)) or 1)

    def run(start: int, count: int, step: Step = step) -> Any:
        return step.collect(step.launch(start, count), start, count)

    def begin(start: int, count: int) -> Callable[[], StepResult | None]:
        if threads > 1:
            return pool.submit(run, start, count).result
        launched = step.launch(start, count)
        return lambda: step.collect(launched, start, count)

    def finish(
        start: int, count: int, wait: Callable[[], StepResult | None]
    ) -> tuple[int, StepResult]:
        result = wait()
        return count, run(start, count, step.open_ended) if result is None else result

    # One more step is begun than can run, so that no device waits for the host.
    with ThreadPoolExecutor(threads) as pool:
        begun: collections.deque[tuple[Any, ...]] = collections.deque()
        for start in range(first, end, size):
            count = min(size, end - start)
            begun.append((start, count, begin(start, count)))
            if len(begun) > threads:
                yield finish(*begun.popleft())
        while begun:
            yield finish(*begun.popleft())


def _threads(step: Step) -> int:
    """A block is too small for XLA to spread over a CPU's cores, so each core runs a step.

    Batched LAPACK calls, which a user's function may make, wait on XLA's threads from inside
    them. As many at once as there are cores would never return.
    """
    if len(step.devices) > 1 or step.devices[0].platform != "cpu" or step.calls_lapack:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)
