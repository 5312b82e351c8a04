"""Timing rivals on the same inputs, in turns, so that a noisy machine treats them alike."""

import ctypes
import dataclasses
import gc
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

ROUNDS = 5


@dataclasses.dataclass
class Peer:
    """A rival. ``target`` is the least ratio of its time to ours, and ``scale`` multiplies its
    time where it runs on a part of the input."""

    name: str
    run: Callable[[], Any]
    target: float | None = None
    scale: float = 1
    checked: bool = True


@dataclasses.dataclass
class Row:
    workload: str
    case: str
    seconds: float
    first_seconds: float | None = None
    peak_mb: float | None = None
    peer: str | None = None
    peer_seconds: float | None = None
    target: float | None = None  # the least ratio, or with no peer the most seconds
    items: int | None = None  # the problems in the batch, where the time of one is of interest

    @property
    def ratio(self) -> float | None:
        return None if self.peer_seconds is None else self.peer_seconds / self.seconds

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return self.seconds <= self.target if self.ratio is None else self.ratio >= self.target


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def settled(run: Callable[[], Any]) -> float:
    """The seconds of one call. A short one is run twice, since a rival's threads spin for some
    milliseconds after its turn, and would take a core from the first."""
    seconds = timed(run)[0]
    return timed(run)[0] if seconds < 0.25 else seconds


def extra_memory_mb(run: Callable[[], Any]) -> float | None:
    """How far one call raises the process's resident memory, where Linux can tell."""

    def read(field: str) -> float:
        return (
            int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        )

    # Earlier results are freed late and their pages kept, which would hide this call's.
    gc.collect()
    time.sleep(0.1)
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    before = read("VmRSS")
    timed(run)
    return max(read("VmHWM") - before, 0)


def close(tolerance: float) -> Callable[[Any, Any], None]:
    return lambda ours, theirs: np.testing.assert_allclose(ours, theirs, tolerance, tolerance)


def compare(
    workload: str,
    case: str,
    ours: Callable[[], Any],
    peers: list[Peer],
    check: Callable[[Any, Any], None],
    rounds: int = ROUNDS,
    items: int | None = None,
) -> list[Row]:
    """A row for each peer: the median warm times, once ``check`` has found the results equal."""
    first, expected = timed(ours)
    for peer in peers:
        result = timed(peer.run)[1]
        if peer.checked:
            check(expected, result)
    runs = [ours, *(peer.run for peer in peers)]
    samples = [[settled(run) for run in runs] for _ in range(rounds)]
    own, *others = map(statistics.median, zip(*samples, strict=True))
    memory = extra_memory_mb(ours)
    return [
        Row(workload, case, own, first, memory, peer.name, seconds * peer.scale, peer.target, items)
        for peer, seconds in zip(peers, others, strict=True)
    ]
