"""Running a study step by step."""

import collections
import contextlib
import os
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcs_jax._arrays.checks import whole_number
from pcs_jax._montecarlo import checkpoint as checkpoints
from pcs_jax._montecarlo.contenders import name_contenders
from pcs_jax._montecarlo.design import Design, working_type
from pcs_jax._montecarlo.result import Simulation, conclude
from pcs_jax._montecarlo.step import Study, make_study, run_step
from pcs_jax._montecarlo.tally import Tally, Totals
from pcs_jax._system.atomic import check_writable
from pcs_jax._text.progress import Progress

MAX_REPLICATIONS = 4 * 10**9
_SECONDS_BETWEEN_SAVES = 2.0
_MOST_THREADS = 16


def simulate(
    design: Design,
    methods: Any,
    replications: int,
    *,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Measure the methods' risk (eq. 5.1) against OLS, on common draws, on every device.

    Args:
        design: a ``Design``, with a grid [...] of J cells.
        methods: a list of names, ``Method`` instances and ``Oracle``s, or a dict that names them.
        replications: how many samples to draw, up to 4·10⁹. Memory does not grow with it.
        seed: fixes the draws, whatever the chunk size and the devices.
        checkpoint: a file that is saved as the study runs. If it exists, the study goes on from it.
        chunk_size: the replications that are vectorised together; by default what suits a cache.
        progress: whether to show a bar on standard error; by default, on long runs at a terminal.

    Returns:
        ``.relative_risk[name]`` [...], ``.relative_risk_se[name]`` [...] and more, with
        ``.tidy()`` and ``.plot()``.
    """
    if not isinstance(design, Design):
        raise TypeError(f"design must be a Design, got {type(design).__name__}")
    contenders = name_contenders(methods)
    replications, seed = whole_number("replications", replications), whole_number("seed", seed, 0)
    if replications > MAX_REPLICATIONS:
        raise ValueError(f"replications is limited to {MAX_REPLICATIONS:,}; run several seeds")
    if seed >= 2**64:
        raise ValueError(f"seed must be below 2**64, got {seed}")
    if chunk_size is not None:
        chunk_size = min(whole_number("chunk_size", chunk_size), replications, 2**20)
    dtype = working_type(design)
    study = make_study(design, list(contenders.values()), seed, dtype, chunk_size)

    done, totals = 0, Totals.zero(len(contenders), *study.mean.shape)
    path = None if checkpoint is None else Path(checkpoint)
    if path is not None:
        check_writable(path)
        identity = checkpoints.identify(
            design=[design.mean, design.variance, design.n, design.probability],
            sampling=[design.errors, design.pooled, design.fixed_counts],
            methods=contenders,
            seed=seed,
            precision=dtype.name,
        )
        done, totals = checkpoints.load(path, identity, totals)
        if done > replications:
            raise ValueError(
                f"checkpoint {path} already holds {done:,} replications, more than the "
                f"{replications:,} asked for. It was left as it is."
            )
    _agree_across_hosts(seed=seed, replications=replications, checkpoint=done)

    leader = jax.process_index() == 0
    next_save = 0.0
    with contextlib.closing(Progress(done, replications, leader and progress)) as bar:
        for count, blocks in _steps(study, done, replications):
            done, totals = done + count, totals.add(blocks)
            if path and leader and (done == replications or time.monotonic() >= next_save):
                checkpoints.save(path, identity, done, totals)
                next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
            bar.update(done)
    return conclude(totals, list(contenders), design.mean.shape[:-1], replications)


def _agree_across_hosts(**values: int) -> None:
    if jax.process_count() == 1:
        return
    from jax.experimental.multihost_utils import process_allgather

    everyone = process_allgather(np.array(list(values.values()), np.uint64).view(np.uint32))
    for name, column in zip(values, everyone.view(np.uint64).T, strict=True):
        if (column != column[0]).any():
            raise ValueError(
                f"the processes disagree on {name}: all must make the same call, and see the "
                "same checkpoint file"
            )


def _steps(study: Study, first: int, end: int) -> Iterator[tuple[int, Tally]]:
    """Each step's number of replications and tallies, in order.

    A block is too small for XLA to spread over a CPU's cores, so one CPU device runs a step on
    each core at once.
    """
    lone_cpu = jax.device_count() == 1 and jax.default_backend() == "cpu"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS) if lone_cpu else 1
    turn = study.block * jax.device_count()
    size = turn * min(study.blocks, -(-(end - first) // (turn * threads)) or 1)
    x64 = jax.config.read("jax_enable_x64")

    def run(start: int) -> tuple[int, Tally]:
        count = min(size, end - start)
        # The setting is local to a thread.
        with jax.enable_x64(x64):
            return count, run_step(study, start, count)

    if first < end:
        # Compiled here, once, rather than by every thread.
        run_step(study, first, 0)
    with ThreadPoolExecutor(threads) as pool:
        running: collections.deque[Future[tuple[int, Tally]]] = collections.deque()
        for start in range(first, end, size):
            running.append(pool.submit(run, start))
            if len(running) > threads:
                yield running.popleft().result()
        for future in running:
            yield future.result()
