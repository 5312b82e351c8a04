"""The cache folder: private entries, each read whole or not at all. Nothing here imports JAX."""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
import zlib
from pathlib import Path

MOST_BYTES = 2**28

_PREFIX, _SUFFIX = "pcs-", ".program"
_CHECKSUM_BYTES = 32


def cache_folder() -> Path | None:
    """The folder that PCS_JAX_CACHE names, or the platform's usual one. None if it is off."""
    setting = os.environ.get("PCS_JAX_CACHE") or "1"
    if setting != "1":
        return None if setting == "0" else Path(os.path.expanduser(setting))
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    base = os.environ.get(variable, "")
    if not os.path.isabs(base):
        base = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return Path(base, "pcs_jax") if os.path.isabs(base) else None


def read_entry(folder: Path, key: str) -> bytes | None:
    """What was stored under ``key``, unless it is missing or damaged, or is not the user's own."""
    path = _path(folder, key)
    try:
        with open(path, "rb", opener=_open_without_waiting) as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(packed)


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """Store ``content`` if the disk allows, and drop the entries that have been unused longest."""
    packed = zlib.compress(content, 1)
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        # A draft is named like an entry, so that one left by a killed process is dropped in time.
        descriptor, draft = tempfile.mkstemp(_SUFFIX, f"{_PREFIX}draft-", folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(draft, _path(folder, key))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _path(folder: Path, key: str) -> Path:
    return folder / f"{_PREFIX}{key}{_SUFFIX}"


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _open_without_waiting(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


def _is_private(status: os.stat_result) -> bool:
    """An entry is code, so nobody else may have been able to write it."""
    if sys.platform == "win32":
        return True
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid() and not shared


def _trim(folder: Path) -> None:
    entries = []
    for path in folder.glob(f"{_PREFIX}*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            status = path.lstat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
