"""Finding and loading the compiled kernels. Nothing here imports JAX."""

import ctypes
import functools
import os
import sys
from pathlib import Path
from typing import NamedTuple

from pcs_jax import _kernels

# Narrowest first. A CPU that runs one runs those before it.
WIDTHS = ("baseline", "avx2", "avx512")


class Library(NamedTuple):
    """The bridge to XLA, if kernels are in use, and their vector width or why they are not."""

    bridge: ctypes.CDLL | None
    detail: str


@functools.cache
def load() -> Library:
    """Load the widest kernels that this CPU runs, or those that PCS_JAX_NATIVE names."""
    setting = os.environ.get("PCS_JAX_NATIVE") or "1"
    if setting not in ("0", "1", *WIDTHS):
        raise ValueError(f"PCS_JAX_NATIVE must be 0, 1, {', '.join(WIDTHS)}; got {setting!r}")
    if setting == "0":
        return Library(None, "PCS_JAX_NATIVE=0 turns the compiled CPU kernels off")
    if _find("bridge") is None:
        return Library(None, "the CPU kernels were not built; they need a C++17 compiler")
    try:
        bridge = ctypes.CDLL(_find("bridge"))
        runnable = runnable_widths(bridge)
        width = setting if setting in runnable else runnable[-1]
        use_width(bridge, width)
    except OSError as error:
        return Library(None, f"the CPU kernels did not load: {error}")
    return Library(bridge, width)


def runnable_widths(bridge: ctypes.CDLL) -> list[str]:
    """The widths that were built and that this CPU runs."""
    return [width for width in WIDTHS[: bridge.pcs_widest() + 1] if _find(width)] or ["baseline"]


def use_width(bridge: ctypes.CDLL, width: str) -> None:
    """Send every later call to the kernels of this width."""
    if (path := _find(width)) is None:
        raise OSError(f"those for {width} are missing")
    bridge.pcs_use(ctypes.CDLL(path).pcs_make_job)


def describe_route() -> str:
    """One line that says what runs on a CPU."""
    bridge, detail = load()
    return f"route: JAX code ({detail})" if bridge is None else f"route: CPU kernels ({detail})"


def _find(name: str) -> str | None:
    # An editable install keeps built files apart from the source.
    folders: list[str | Path] = [
        *_kernels.__path__,
        *(Path(entry, "pcs_jax", "_kernels") for entry in sys.path),
    ]
    files = (Path(folder, f"pcs_{name}.so") for folder in folders)
    return next((str(file) for file in files if file.is_file()), None)
