"""A progress bar on standard error. The core install has no library for one."""

import datetime
import sys
import time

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
