"""A progress bar on standard error. The core install has no library for one."""

import datetime
import sys
import threading
import time
from typing import ClassVar, Self

_QUIET_SECONDS = 1.0
_WIDTH = 24


class Progress:
    """Shows once a run has lasted a second; by default, only at a terminal."""

    def __init__(self, done: int, total: int, enabled: bool | None) -> None:
        self.enabled = bool(sys.stderr and sys.stderr.isatty()) if enabled is None else enabled
        self.first, self.total = done, total
        self.started = time.monotonic()
        self.next_draw = self.started + (0 if enabled else _QUIET_SECONDS)
        self.drawn = False

    def update(self, done: int) -> None:
        now = time.monotonic()
        last = self.drawn and done == self.total
        if not self.enabled or (now < self.next_draw and not last):
            return
        self.next_draw, self.drawn = now + 0.1, True
        seconds = (now - self.started) * (self.total - done) / (done - self.first)
        bar = "#" * (_WIDTH * done // self.total)
        left = datetime.timedelta(seconds=round(seconds))
        sys.stderr.write(f"\r[{bar:<{_WIDTH}}] {done:,} of {self.total:,}, {left} left ")
        sys.stderr.flush()

    def close(self) -> None:
        if self.drawn:
            sys.stderr.write("\n")


class Activity:
    """A line at a terminal that says what is going on, once it has lasted a second.

    It is redrawn from a thread, so it also moves during one long call, and is erased at the end.
    One that starts during another shares its line and its clock.
    """

    _under_way: ClassVar[list["Activity"]] = []

    def __init__(self, what: str, total_bytes: int | None = None) -> None:
        self.what, self.total, self.done = what, total_bytes, 0
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)

    def advance(self, size: int) -> None:
        """Count this many more bytes as done."""
        self.done += size

    def __enter__(self) -> Self:
        self._under_way.append(self)
        if self._under_way[0] is self and sys.stderr and sys.stderr.isatty():
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join()
        self._under_way.remove(self)

    def _draw(self) -> None:
        started, width, pause = time.monotonic(), 0, _QUIET_SECONDS
        while not self._ended.wait(pause):
            line = self._under_way[-1]._describe(time.monotonic() - started)
            width, pause = max(width, len(line)), 0.2
            print(f"\r{line:<{width}}", end="", file=sys.stderr, flush=True)
        if width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)

    def _describe(self, seconds: float) -> str:
        elapsed = datetime.timedelta(seconds=round(seconds))
        if not self.done:
            return f"{self.what}, {elapsed}"
        if not self.total:
            return f"{self.what}, {self.done / 1e6:,.0f} MB, {elapsed}"
        bar = "#" * (_WIDTH * min(self.done, self.total) // self.total)
        amount = f"{self.done / 1e6:,.0f} of {self.total / 1e6:,.0f} MB"
        return f"{self.what} [{bar:<{_WIDTH}}] {amount}, {elapsed}"
