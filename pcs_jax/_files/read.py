"""Reading any supported file, or many parts, told by content rather than by name."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable, Iterator, Sequence

import polars as pl

from pcs_jax._files import columnar
from pcs_jax._files.delimited import read_delimited
from pcs_jax._files.labels import are_tidy, review_labels, tidy_labels
from pcs_jax._files.parts import Part, find_parts
from pcs_jax._files.request import Batch, Request, folded
from pcs_jax._files.statistical import read_statistical
from pcs_jax._files.store import Store, require_flat, stack_parts
from pcs_jax._files.streams import Stream, unpack
from pcs_jax._files.workbook import OPENERS, read_workbook
from pcs_jax._text.display import counted, shortened
from pcs_jax._text.progress import Activity

_COLUMNAR = ("Parquet", "Feather")


@dataclasses.dataclass
class Table:
    """The wanted columns, named as they were asked for. They are lazy if they are long."""

    rows: pl.DataFrame | pl.LazyFrame
    # The file's own columns, before labels are tidied, if no row of it has been read yet.
    stored: pl.LazyFrame | None = None

    def collect(self, request: Request) -> pl.DataFrame:
        """The rows in memory."""
        frame = self.rows.lazy().collect(engine="streaming")
        if self.stored is not None:
            review_labels(frame, request)
        return frame

    def with_untrimmed(self, names: list[str]) -> pl.LazyFrame:
        """The rows, with the labels in these columns as they are stored."""
        assert self.stored is not None
        return _tidied(self.stored, but=names)

    def are_tidy(self, names: list[str]) -> bool:
        """Whether these columns are stored with tidy labels. This reads them."""
        assert self.stored is not None
        distinct = self.stored.select(pl.col(set(names))).unique()
        return all(map(are_tidy, distinct.collect(engine="streaming")))


def _tidied(frame: pl.LazyFrame, but: list[str]) -> pl.LazyFrame:
    types = frame.collect_schema()
    return frame.with_columns(tidy_labels(name, types[name]) for name in types if name not in but)


@contextlib.contextmanager
def open_table(sources: Sequence[str], request: Request) -> Iterator[Table]:
    """The table in files, folders or patterns of parts, or on standard input for ``-``."""
    parts = find_parts(sources)
    if len(parts) > 1:
        request.remark(f"Read {counted(len(parts), 'file')}, {parts[0].path} to {parts[-1].path}.")
    if (table := _scan_in_place(parts, request)) is not None:
        try:
            yield table
        except (pl.exceptions.ComputeError, pl.exceptions.PanicException) as error:
            # Damage to the rows shows only when they are used.
            raise ValueError(f"cannot read {', '.join(sources)}: {_cause(error)}") from None
        return
    with contextlib.ExitStack() as stack:
        store = Store(request, stack)
        with Activity("Reading", _total_bytes(parts)) as activity:
            for part in parts:
                with _named(part, parts, request):
                    for batch in _read_part(part, request, activity.advance):
                        store.add(batch)
            request.remark_on_noticed()
            rows = store.table()
            review_labels(rows, request)
        yield Table(rows)


def read_table(source: str, request: Request) -> pl.DataFrame:
    """The table of one source, in memory."""
    with open_table([source], request) as table:
        return table.collect(request)


def _total_bytes(parts: list[Part]) -> int | None:
    if all(map(_is_on_disk, parts)):
        return sum(os.path.getsize(part.path) for part in parts)
    return None


def _is_on_disk(part: Part) -> bool:
    return part.path != "-" and os.path.isfile(part.path)


@contextlib.contextmanager
def _named(part: Part, parts: list[Part], request: Request) -> Iterator[None]:
    """Among several parts, every error and remark says which."""
    request.part = part.path if len(parts) > 1 else None
    try:
        yield
    except ValueError as error:
        if request.part is None or part.path in str(error):
            raise
        raise ValueError(f"in {part.path}: {error}") from None


def _folder_columns(part: Part, request: Request) -> dict[str, str | None]:
    keys = {folded(key): label for key, label in part.keys.items()}
    found = {name: keys[folded(name)] for name in request.names if folded(name) in keys}
    return found if len(found) < len(request.names) else {}


def _scan_in_place(parts: list[Part], request: Request) -> Table | None:
    """Long Parquet or Feather whose numbers are stored as numbers needs no reading of ours."""
    frames, length = [], 0
    for part in parts:
        if not _is_on_disk(part):
            return None
        with open(part.path, "rb") as file:
            kind = Stream(lambda size: file.read(16)).kind
        if kind not in _COLUMNAR:
            return None
        keys = _folder_columns(part, request)
        with _named(part, parts, request), _explaining(part.path, kind):
            _check_options(request, part.path, kind)
            frame = columnar.scan(os.path.abspath(part.path), kind, request.without(list(keys)))
            length += columnar.count_rows(frame)
        own = frame.collect_schema()
        frame = frame.with_columns(
            pl.lit(label, pl.String).alias(name) for name, label in keys.items() if name not in own
        )
        for name, dtype in frame.collect_schema().items():
            require_flat(name, dtype)
            if name in request.numbers and not (dtype.is_numeric() or dtype == pl.Boolean):
                return None
            if name not in request.numbers and dtype == pl.Float32:
                frame = frame.with_columns(tidy_labels(name, dtype))
        frames.append(frame.select(request.names).cast(dict.fromkeys(request.numbers, pl.Float64)))
    if length <= columnar.ROWS_AT_ONCE:
        return None
    whole = stack_parts(frames)
    return Table(_tidied(whole, but=[]), whole)


def _read_part(part: Part, request: Request, on_read: Callable[[int], None]) -> Iterator[Batch]:
    name = "standard input" if part.path == "-" else part.path
    keys = _folder_columns(part, request)
    with contextlib.ExitStack() as stack:
        file = sys.stdin.buffer if part.path == "-" else stack.enter_context(open(part.path, "rb"))
        path = os.path.abspath(part.path) if _is_on_disk(part) else None
        stream = unpack(Stream(file.read, path, on_read), name, stack)
        if request.part is not None and stream.kind == "text" and not stream.head:
            request.notice("Skipped as empty", name)
            return
        _check_options(request, name, stream.kind)
        for batch in _read_stream(stream, name, request.without(list(keys))):
            length = len(next(iter(batch.columns.values())))
            for key, label in keys.items():
                if key not in batch.columns:
                    batch.columns[key] = pl.repeat(label, length, dtype=pl.String, eager=True)
            yield batch


def _read_stream(stream: Stream, name: str, request: Request) -> Iterator[Batch]:
    if stream.kind == "text":
        yield from read_delimited(stream, request)
        return
    with stream.on_disk() as path, _explaining(name, stream.kind):
        if stream.kind in _COLUMNAR:
            yield from columnar.read_columnar(path, stream.kind, request)
        elif stream.kind in OPENERS:
            yield from read_workbook(path, stream.kind, request)
        else:
            yield from read_statistical(path, stream.kind, request)


def _check_options(request: Request, name: str, kind: str) -> None:
    options = {
        "--sheet": (request.sheet, kind in OPENERS),
        "--delimiter": (request.delimiter, kind == "text"),
        "--encoding": (request.encoding, kind not in (*OPENERS, *_COLUMNAR, "SPSS portable")),
    }
    for option, (given, applies) in options.items():
        if given is not None and not applies:
            raise ValueError(f"{option} does not apply to {name}, which is {kind}")


@contextlib.contextmanager
def _explaining(name: str, kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except (Exception, pl.exceptions.PanicException) as error:
        if type(error) is ValueError or isinstance(error, ImportError | MemoryError):
            raise
        raise ValueError(f"cannot read {name} as {kind}: {_cause(error)}") from None


def _cause(error: BaseException) -> str:
    return shortened(str(error).strip().partition("\n")[0] or type(error).__name__, 200)
