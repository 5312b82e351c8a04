"""A file's bytes, taken out of any compression or archive, and its format told from them."""

import contextlib
import importlib
import io
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from pcs_jax._files import limits
from pcs_jax._system.scratch import scratch_folder
from pcs_jax._text.display import quoted

# A table's first bytes, as regular expressions.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "Parquet": rb"PAR1[\x15\x00]",
    "Feather": rb"ARROW1\0\0",
    "Excel 97": rb"\xd0\xcf\x11\xe0",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb"(?s).{456,480}SPSSPORT",
    # Before release 117 the file began with its release, byte order and the number 1.
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_UNREAD_ARCHIVES = {
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "LZ4": rb"\x04\x22\x4d\x18",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "tar": rb"(?s).{257}ustar(\0| +\0)",
}
_UNREAD_FORMATS = {
    "PDF": rb"%PDF-\d",
    "SQLite": rb"SQLite format 3\0",
    "DuckDB": rb"(?s).{8}DUCK.\0",
    "R data": rb"RD[XA][23]\n|X\n\0\0\0",
    "HDF5": rb"\x89HDF",
    "Avro": rb"Obj\x01",
    "ORC": rb"ORC[\0-\x08\x0b-\x0c\x11]|ORC\n[\0-\x08]",
    "Feather version 1": rb"FEA1\0",
    "Arrow stream": rb"\xff\xff\xff\xff",
    "NumPy": rb"\x93NUMPY",
    "pickle": rb"\x80[\x02-\x05]",
    "SAS CPORT": rb"\*\*COMPRESSED\*\*",
    "XML or HTML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml\s|!doctype\s|html[\s>]|table[\s>])",
}
_ENCRYPTED = rb"(?s).{8}ENCRYPTEDSAV|PARE.{0,3}\0"
# Some builds of Python lack the last two modules, so each is imported only for a file of its kind.
_DECOMPRESSORS = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma"}
_DAMAGE: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error, zipfile.BadZipFile)
with contextlib.suppress(ImportError):
    _DAMAGE += (importlib.import_module("lzma").LZMAError,)
_ZIP_DAMAGE: tuple[type[Exception], ...] = (*_DAMAGE, RuntimeError, UnicodeDecodeError)
# Enough to show at once that a file which is dense from its start is over the limit.
_HEAD_BYTES = limits.EXPANDED_BYTES // limits.EXPANSION
_PIECE_BYTES = 2**22


class Stream(io.RawIOBase):
    """Bytes that are read once, in order, whose start can be looked at first."""

    def __init__(
        self,
        read: Callable[[int], bytes],
        path: str | None = None,
        on_read: Callable[[int], None] = lambda size: None,
    ) -> None:
        self._read, self._on_read, self.path = read, on_read, path
        self.head = read(_HEAD_BYTES)
        self.position = 0
        self.kind = _first_match(_SIGNATURES, self.head) or "text"

    def readable(self) -> bool:
        return True

    def read(self, size: int = _PIECE_BYTES) -> bytes:
        data = self.head[self.position : self.position + size] or self._read(size)
        self.position += len(data)
        self._on_read(len(data))
        return data

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[str]:
        """A path to these bytes, for the formats that cannot be read in order."""
        if self.path is not None:
            yield self.path
            self._on_read(os.path.getsize(self.path))
            return
        with scratch_folder() as folder:
            with Path(folder, "data").open("wb") as copy:
                shutil.copyfileobj(self, copy, _PIECE_BYTES)
            yield copy.name


def _first_match(signatures: dict[str, bytes], head: bytes) -> str | None:
    return next((kind for kind, start in signatures.items() if re.match(start, head)), None)


def unpack(stream: Stream, name: str, stack: contextlib.ExitStack) -> Stream:
    """The table inside ``stream``. What has to stay open while it is read is put on ``stack``."""
    for _ in range(limits.NESTING + 1):
        if stream.kind in _DECOMPRESSORS:
            stream = _decompressed(stream, name)
        elif stream.kind == "zip":
            stream = _unzipped(stack.enter_context(stream.on_disk()), name, stack)
        elif stream.kind != "text":
            return stream
        elif kind := _first_match(_UNREAD_ARCHIVES, stream.head):
            raise ValueError(f"{name} is packed with {kind}; unpack it first or through a pipe")
        elif kind := _first_match(_UNREAD_FORMATS, stream.head):
            raise unread_format(name, kind)
        elif re.match(_ENCRYPTED, stream.head):
            raise _encrypted(name)
        else:
            return stream
    raise ValueError(f"{name} is packed more than {limits.NESTING} times over, which is the limit")


def unread_format(name: str, kind: str) -> ValueError:
    """The error for a format that is recognised but not read."""
    return ValueError(f"{name} is in {kind} format, which is not read; save it as CSV or Parquet")


def _encrypted(name: str) -> ValueError:
    return ValueError(f"{name} is encrypted; save it without a password")


def _decompressed(packed: Stream, name: str) -> Stream:
    decompress = importlib.import_module(_DECOMPRESSORS[packed.kind]).open
    # A trial of the head alone refuses a dense file before any of its rows are parsed.
    with contextlib.suppress(*_DAMAGE), decompress(io.BytesIO(packed.head)) as trial:
        while trial.read(_PIECE_BYTES):
            limits.check_expansion(trial.tell(), len(packed.head))
    file = decompress(packed)

    def read(size: int) -> bytes:
        data = _read_or_explain(file, size, name, packed.kind)
        limits.check_expansion(file.tell(), packed.position)
        return data

    return Stream(read)


def _read_or_explain(file: IO[bytes], size: int, name: str, kind: str) -> bytes:
    try:
        return file.read(size)
    except _DAMAGE as error:
        raise ValueError(f"{name} is a damaged {kind} file: {error}") from None


def _unzipped(path: str, name: str, stack: contextlib.ExitStack) -> Stream:
    """A workbook, which is a zip file, or else the archive's one member."""
    try:
        archive = stack.enter_context(zipfile.ZipFile(path))
    except _ZIP_DAMAGE as error:
        raise ValueError(f"cannot read {name} as Excel or zip: {error}") from None
    members = archive.infolist()
    limits.check_expansion(sum(member.file_size for member in members), os.path.getsize(path))
    paths = {member.filename.replace("\\", "/"): member for member in members}
    names = set(map(str.lower, paths))
    if "mimetype" in names and (manifest := paths.get("META-INF/manifest.xml")):
        with contextlib.suppress(*_ZIP_DAMAGE), archive.open(manifest) as listing:
            if b"encryption-data" in listing.read(_PIECE_BYTES):
                raise _encrypted(name)
    if "word/document.xml" in names or "index/document.iwa" in names:
        raise unread_format(name, "Word" if "word/document.xml" in names else "Apple Numbers")
    if "_rels/.rels" in names or "xl/workbook.xml" in names or {"mimetype", "content.xml"} <= names:
        book = Stream(lambda size: b"", path)
        book.kind = "OpenDocument" if "content.xml" in names else "Excel"
        if "xl/workbook.bin" in names:
            book.kind = "Excel binary"
        return book

    files = [
        member.filename
        for member in members
        if not re.search(r"(^|/)(\.[^./]|__MACOSX/)|/$", member.filename.replace("\\", "/"))
    ]
    if len(files) != 1:
        listed = ", ".join(map(quoted, files[:5])) or "none"
        raise ValueError(
            f"{name} is a zip archive of {len(files)} files ({listed}); "
            "unpack it, and give one file or the folder"
        )
    try:
        file = stack.enter_context(archive.open(files[0]))
    except _ZIP_DAMAGE as error:
        cause = "it needs a password" if "password" in str(error) else error
        raise ValueError(f"cannot read {name} as zip: {cause}") from None
    return Stream(lambda size: _read_or_explain(file, size, name, "zip"))
