"""Finding the compiled kernels, and making them known to XLA."""

import ctypes
import filecmp
import functools
import os
import sys
from pathlib import Path
from typing import NamedTuple

from pcs_jax._kernels.digest import source_digest

# Narrowest first. A CPU that runs one runs those before it.
WIDTHS = ("baseline", "avx2", "avx512")
_PACKAGE = Path(__file__).parents[1]
_REBUILD = "run `pip install --force-reinstall --no-deps .` in the clone"


class Library(NamedTuple):
    """The bridge to XLA, if kernels are in use, and their vector width or why they are not."""

    bridge: ctypes.CDLL | None
    detail: str


def target_name() -> str:
    """What compiled programs call the kernels. Those cached by other sources ask for another."""
    return f"pcs_jax_kernel_{source_digest()}"


@functools.cache
def load() -> Library:
    """Load the widest kernels that this CPU runs, or those that PCS_JAX_NATIVE names."""
    setting = os.environ.get("PCS_JAX_NATIVE") or "1"
    if setting not in ("0", "1", *WIDTHS):
        raise ValueError(f"PCS_JAX_NATIVE must be 0, 1, {', '.join(WIDTHS)}; got {setting!r}")
    if setting == "0":
        return Library(None, "PCS_JAX_NATIVE=0 turns the compiled CPU kernels off")
    try:
        if (path := _find("bridge")) is None:
            return Library(None, _why_absent())
        bridge = ctypes.CDLL(path)
        runnable = runnable_widths(bridge)
        width = setting if setting in runnable else runnable[-1]
        use_width(bridge, width)
        _register(bridge)
    except Exception as error:  # The JAX code can always run instead.
        return Library(None, f"slower: the CPU kernels did not load: {error}; {_REBUILD}")
    return Library(bridge, width)


def runnable_widths(bridge: ctypes.CDLL) -> list[str]:
    """The widths that were built and that this CPU runs."""
    return [width for width in WIDTHS[: bridge.pcs_widest() + 1] if _find(width)] or ["baseline"]


def use_width(bridge: ctypes.CDLL, width: str) -> None:
    """Send every later call to the kernels of this width."""
    if (path := _find(width)) is None:
        raise OSError(f"those for {width} are missing")
    bridge.pcs_use(ctypes.CDLL(path).pcs_kernels)


@functools.cache
def signatures(kernel: str) -> list[str]:
    """The operands and results that the kernels of this name declare. See signature.py."""
    if (bridge := load().bridge) is None:
        return []
    bridge.pcs_signature.restype = ctypes.c_char_p
    found: list[str] = []
    while text := bridge.pcs_signature(kernel.encode(), len(found)):
        found.append(text.decode())
    if not found:
        raise LookupError(f"there is no kernel named {kernel}")
    return found


def describe_route() -> str:
    """One line that says what runs on a CPU."""
    bridge, detail = load()
    return f"route: JAX code ({detail})" if bridge is None else f"route: CPU kernels ({detail})"


def _register(bridge: ctypes.CDLL) -> None:
    import jax

    jax.ffi.register_ffi_target(target_name(), jax.ffi.pycapsule(bridge.pcs_call), platform="cpu")
    jax.ffi.register_ffi_target_as_batch_partitionable(target_name())


def _folders() -> list[Path]:
    # An editable install keeps built files apart from the source.
    return [_PACKAGE / "_kernels", *(Path(entry, "pcs_jax", "_kernels") for entry in sys.path)]


def _find(name: str) -> str | None:
    files = (folder / f"pcs_{name}_{source_digest()}.so" for folder in _folders())
    return next((str(x) for x in files if x.is_file() and _same_python(x.parents[1])), None)


@functools.cache
def _same_python(package: Path) -> bool:
    """Whether the Python that kernels were installed with, and that they mirror, is this one."""
    if package == _PACKAGE:
        return True
    names = [str(file.relative_to(package)) for file in package.rglob("*.py")]
    return len(filecmp.cmpfiles(package, _PACKAGE, names, shallow=False)[0]) == len(names)


def _why_absent() -> str:
    if any(any(folder.glob("pcs_bridge*.so")) for folder in _folders()):
        return f"slower: the CPU kernels were built from other sources; {_REBUILD}"
    return f"slower: the CPU kernels were not built; install GCC or Clang, then {_REBUILD}"
