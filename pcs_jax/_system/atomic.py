"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_MOST_LINKS = 40


def check_writable(path: Path) -> None:
    """Raise now, before any work is done, if ``path`` could not be written."""
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: permission denied")


def _descriptor(path: Path) -> int | None:
    """The open file that a name such as /dev/stdout or /dev/fd/3 stands for."""
    for _ in range(_MOST_LINKS):
        folder = path.parent.resolve()
        if path.name.isdigit() and folder == Path("/dev/fd").resolve():
            return int(path.name)
        if not path.is_symlink():
            break
        path = folder / path.readlink()
    return None


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only once it is complete."""
    check_writable(path)
    try:
        with _draft_of(path) as file:
            yield file
    except OSError as error:
        if error.strerror and (error.filename is None or str(error.filename).endswith(".part")):
            error.filename = str(path)
        raise


@contextlib.contextmanager
def _draft_of(path: Path) -> Iterator[BinaryIO]:
    if (descriptor := _descriptor(path)) is not None:
        # Opening it again would erase a file that the shell opened for appending.
        with open(descriptor, "wb", closefd=False) as file:
            yield file
        return
    if path.exists() and not path.is_file():
        # A device or a pipe must be written to, not replaced.
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
