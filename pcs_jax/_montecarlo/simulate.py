"""Running a study from its first replication, or its checkpoint, to its result."""

import contextlib
import functools
import math
import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcs_jax._arrays.checks import whole_number
from pcs_jax._montecarlo.checkpoints.checkpoint import Checkpoint
from pcs_jax._montecarlo.contenders import method_of, name_contenders
from pcs_jax._montecarlo.designs.design import Design
from pcs_jax._montecarlo.designs.sources import make_source
from pcs_jax._montecarlo.reporting.grid import check_grid
from pcs_jax._montecarlo.reporting.measures import conclude
from pcs_jax._montecarlo.result import Simulation, check_column_names
from pcs_jax._montecarlo.running.layout import LARGEST_BLOCK
from pcs_jax._montecarlo.running.questions import make_questions
from pcs_jax._montecarlo.running.schedule import run_steps
from pcs_jax._montecarlo.running.step import Step, Study, make_step
from pcs_jax._montecarlo.running.tally import Totals
from pcs_jax._text.progress import Progress

MAX_REPLICATIONS = 4 * 10**9
_SECONDS_BETWEEN_SAVES = 2.0


def simulate(
    design: Design,
    methods: Any,
    replications: int,
    *,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    target: Any = None,
    contrast: Any = None,
    level: float | None = None,
    statistics: Mapping[str, Callable[[Any], Any]] | None = None,
    keep: int | None = None,
    grid: Mapping[str, Any] | None = None,
) -> Simulation:
    """Measure the methods' risk (eq. 5.1) against OLS, on common draws, on every device.

    Args:
        design: a ``Design``, with a grid [...] of J cells.
        methods: a list, or a dict that names them. Each is a method's name as in ``shrink``, such
            as ``"pcs"`` or ``"eb"``; a ``Method``; an ``Oracle``; or your own JAX function from
            one problem's Cells [J] to estimates [J], which gets OLS's intervals.
        replications: how many samples to draw, up to 4·10⁹. Memory does not grow with it.
        seed: fixes the draws, whatever the chunk size and the devices.
        checkpoint: a file that is saved as the study runs. If it exists, the study goes on from it.
        chunk_size: the replications that are vectorised together; by default what suits a CPU's
            cache or an accelerator's memory.
        progress: whether to show a bar on standard error; by default, on long runs at a terminal.
        target: [..., J, p], a design matrix whose fit the methods shrink toward.
        contrast: [J], weights c. Adds ``.contrast_risk``, the mean squared error of c′μ̂.
        level: such as 0.95. Adds the ``.coverage`` and ``.interval_length`` of ``intervals``.
        statistics: JAX functions by name, each from a replication r to a number or an array. r has
            the sample ``.cells`` and the ``.truth``, both Cells [J], and one method's
            ``.estimate`` [J], with ``.lower`` and ``.upper`` if there is a ``level``. Adds their
            means, as ``.statistics[name][method]``.
        keep: adds the ``.estimates[method]`` [keep, ..., J] of this many first replications.
        grid: for each of the design's leading axes in turn, its name and its values.

    Returns:
        A ``Simulation``, with ``.relative_risk[method]`` [...] and more.

    Example:
        >>> import pcs_jax as pcs
        >>> design = pcs.Design([[0, 0, 0, 0], [0, 0, 0, 1]], variance=1, n=100)
        >>> result = pcs.simulate(
        ...     design,
        ...     {"pcs": "pcs", "half": lambda cells: cells.mean / 2},
        ...     4000,
        ...     statistics={"too_low": lambda r: r.estimate[3] < r.truth.mean[3]},
        ...     grid={"effect": [0, 1]},
        ... )
        >>> result.statistics["too_low"]["half"].round(1)
        array([0.5, 1. ])
    """
    contenders = name_contenders(methods)
    replications, seed = whole_number("replications", replications), whole_number("seed", seed, 0)
    if replications > MAX_REPLICATIONS:
        raise ValueError(f"replications is limited to {MAX_REPLICATIONS:,}; run several seeds")
    if seed >= 2**64:
        raise ValueError(f"seed must be below 2**64, got {seed}")
    if chunk_size is not None:
        chunk_size = min(whole_number("chunk_size", chunk_size), replications, LARGEST_BLOCK)

    # A study has a mesh of its own, over every device.
    with jax.set_mesh(None):
        study = make_study(
            design,
            contenders,
            seed,
            target=target,
            contrast=contrast,
            level=level,
            statistics=statistics,
            keep=keep,
        )
        axes = check_grid(grid, study.source.shape[:-1])
        check_column_names(axes, study.questions.statistics)
        kept = _room_for_estimates(study, replications)
        nothing = Totals.zero(study.questions, study.source.shape)

        @functools.cache
        def step() -> Step:
            return make_step(study, jax.devices(), replications, block=chunk_size)

        def repeat(count: int) -> Totals:
            return _run(step(), 0, count, nothing, kept, None, progress)

        file, done, totals = None, 0, nothing
        if checkpoint is not None:
            path = Path(checkpoint)
            file = Checkpoint(path, study, design=design, contenders=contenders, seed=seed)
            done, totals = file.load(replications, repeat)
        _agree_across_hosts(seed=seed, replications=replications, checkpoint=done, keep=len(kept))
        if done and len(kept):
            # A checkpoint holds no estimates, since the same replications can be drawn again.
            repeat(min(done, len(kept)))
        if done < replications:
            totals = _run(step(), done, replications, totals, kept, file, progress)
    result = conclude(study, totals, kept, list(contenders), replications, axes)
    functions = [name for name, x in contenders.items() if method_of(x) is None]
    for remark in result._left_out(functions):
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    return result


def make_study(design: Design, methods: Any, seed: int = 0, **options: Any) -> Study:
    """Check a design, its methods, and the options of ``make_questions``."""
    if not isinstance(design, Design):
        hint = "; wrap a function in Design.from_function" if callable(design) else ""
        raise TypeError(f"design must be a Design, got {type(design).__name__}{hint}")
    source = make_source(design, seed)
    questions = make_questions(name_contenders(methods), source.shape, source.types(), **options)
    return Study(source, questions)


def _room_for_estimates(study: Study, replications: int) -> np.ndarray:
    """An array [keep, M, G, J], made before the study starts in case it is too large."""
    (*grid, size), questions = study.source.shape, study.questions
    shape = (min(questions.keep, replications), len(questions.contenders), math.prod(grid), size)
    try:
        return np.empty(shape, study.source.dtype)
    except MemoryError as error:
        raise ValueError(f"keep is too large for this machine's memory: {error}") from None


def _run(
    step: Step,
    done: int,
    end: int,
    totals: Totals,
    kept: np.ndarray,
    file: Checkpoint | None,
    progress: bool | None,
) -> Totals:
    """``totals``, of the first ``done`` replications, with those up to ``end`` added.

    Their estimates are written to ``kept``, as far as it reaches.
    """
    _agree_across_hosts(chunk_size=step.layout.block)
    leader = jax.process_index() == 0
    next_save = 0.0
    with contextlib.closing(Progress(done, end, leader and progress)) as bar:
        for count, (tallies, estimates) in run_steps(step, done, end):
            if estimates is not None:
                kept[done : done + len(estimates)] = estimates
            done, totals = done + count, totals.add(tallies)
            if file is not None and leader and (done == end or time.monotonic() >= next_save):
                file.save(done, totals)
                next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
            bar.update(done)
    return totals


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
