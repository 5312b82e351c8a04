"""The files that a name stands for: itself, those in a folder, or those that match a pattern."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"
# In such a table a log says which files and rows count, and the folder keeps the others too.
_LOGS = {
    "Delta Lake": "_delta_log",
    "Iceberg": "metadata/*.metadata.json",
    "Hudi": ".hoodie",
    "Spark streaming": "_spark_metadata",
}


class Part(NamedTuple):
    """A file, and the columns that folders such as ``year=2024`` give all of its rows."""

    path: str
    keys: dict[str, str | None]


def find_parts(sources: Sequence[str]) -> list[Part]:
    """The files that these names stand for, each once."""
    paths: dict[str, str] = {}
    for source in sources:
        for path in _paths(source):
            paths.setdefault(os.path.abspath(path), path)
    if len(sources) > 1 or list(paths.values()) != list(sources):
        _refuse_logged_tables(paths)
    return [Part(path, _keys(path)) for path in paths.values()]


def _refuse_logged_tables(paths: Iterable[str]) -> None:
    folders = set(map(os.path.dirname, paths))
    for folder in sorted({above for x in folders for above in (Path(x), *Path(x).parents)}):
        for kind, log in _LOGS.items():
            if glob.glob(log, root_dir=folder):
                raise ValueError(
                    f"{folder} is a table in {kind} format, whose files may hold rows that are no "
                    "longer in it; export it as Parquet, or fit it from Python as a lazy table"
                )


def _paths(source: str) -> list[str]:
    """A name that exists is never taken for a pattern."""
    if os.path.isdir(source):
        paths = _files_in(source)
    elif not _is_pattern(source):
        return [source]
    else:
        matches = glob.glob(os.path.expanduser(source), recursive=True)
        paths = [
            path
            for match in matches
            if _is_data(os.path.basename(match)) or source.endswith(os.path.basename(match))
            for path in (_files_in(match) if os.path.isdir(match) else [match])
        ]
    if not paths:
        raise FileNotFoundError(f"found no file in {source}")
    return sorted(paths)


def would_read(source: str, path: Path) -> bool:
    """Whether ``path`` is a part of this folder or pattern, or would be once it is written."""
    if not os.path.isdir(source) and not _is_pattern(source):
        return False
    if path.exists():
        return path.is_file() and any(map(path.samefile, _paths(source)))
    if os.path.isdir(source):
        return _is_data(path.name) and path.resolve().is_relative_to(Path(source).resolve())
    return _is_data(path.name) and path.absolute().match(os.path.abspath(source))


def _is_pattern(source: str) -> bool:
    return bool(re.search(r"[*?[]", source)) and not os.path.lexists(source)


def _is_data(name: str) -> bool:
    """Spark's _SUCCESS, checksums and Excel's lock files are not, but ``_year=2024`` is."""
    return not name.startswith((".", "~$")) and ("=" in name or not name.startswith("_"))


def _files_in(folder: str) -> list[str]:
    paths, visited = [], set()

    def fail(error: OSError) -> None:
        raise error

    for parent, folders, files in os.walk(folder, onerror=fail, followlinks=True):
        if os.path.realpath(parent) in visited:
            folders.clear()
            continue
        visited.add(os.path.realpath(parent))
        folders[:] = sorted(filter(_is_data, folders))
        paths += [os.path.join(parent, name) for name in files if _is_data(name)]
    return paths


def _keys(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in Path(path).parent.parts if "=" in folder)
    return {unquote(key): None if label == _NO_LABEL else unquote(label) for key, label in pairs}
