"""A temporary folder that may hold gigabytes, and so must not outlive the process."""

import contextlib
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def scratch_folder() -> Iterator[str]:
    """A folder that is removed afterwards, even if the process is told to end meanwhile."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for ending in signal.Signals:
                if (
                    ending.name in ("SIGTERM", "SIGHUP")
                    and signal.getsignal(ending) == signal.SIG_DFL
                ):
                    signal.signal(ending, lambda number, frame: sys.exit(128 + number))
                    stack.callback(signal.signal, ending, signal.SIG_DFL)
        yield stack.enter_context(tempfile.TemporaryDirectory(prefix="pcs-jax-"))
