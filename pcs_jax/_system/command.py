"""How a command's process ends: on an error, a closed pipe or Ctrl-C."""

import contextlib
import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from types import FrameType

_RETRY_SECONDS = 0.05
_MOST_RETRIES = 100


@contextlib.contextmanager
def quiet_ending() -> Iterator[None]:
    """Ctrl-C, or a reader that has gone, ends the process with the usual status and no message."""
    with _interrupts_between_imports(), _whole_writes():
        try:
            try:
                yield
            finally:
                write_output("")
        except BrokenPipeError:
            sys.exit(141)


def write_output(text: str) -> None:
    """Send UTF-8 text, and all that is waiting, to standard output."""
    if sys.stdout is None:
        if text:
            raise OSError("standard output is closed")
        return
    try:
        sys.stdout.flush()
        if text:
            sys.stdout.buffer.write(text.encode())
            sys.stdout.flush()
    except OSError as error:
        error.filename = "standard output"
        raise


@contextlib.contextmanager
def _whole_writes() -> Iterator[None]:
    # Under PYTHONUNBUFFERED, Python drops the rest of a write that a full disk cut short.
    if isinstance(raw := getattr(sys.stdout, "buffer", None), io.FileIO) and raw.name == "<stdout>":
        whole = io.BufferedWriter(io.FileIO(raw.fileno(), "w", closefd=False))
        encoding, errors = sys.stdout.encoding, sys.stdout.errors
        sys.stdout = io.TextIOWrapper(whole, encoding, errors, line_buffering=True)
    try:
        yield
    finally:
        try:
            write_output("")
        except OSError:
            # It has been reported, and Python would fail again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def _interrupts_between_imports() -> Iterator[None]:
    """An exception aborts a compiled module that is loading, so Ctrl-C waits for the import."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupts, usual_hook = 0, sys.unraisablehook

    def try_later() -> None:
        threading.Timer(_RETRY_SECONDS, os.kill, [os.getpid(), signal.SIGINT]).start()

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal interrupts
        interrupts += 1
        files = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
        if interrupts > _MOST_RETRIES or "<frozen importlib._bootstrap>" not in files:
            raise KeyboardInterrupt
        try_later()

    signal.signal(signal.SIGINT, interrupt)
    # One that lands in a finaliser cannot be raised from there.
    sys.unraisablehook = lambda x: try_later() if x.exc_type is KeyboardInterrupt else usual_hook(x)
    try:
        yield
    finally:
        if interrupts:
            # Our files are in order by now. A usual exit could crash under XLA's busy threads.
            os._exit(130)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = usual_hook
