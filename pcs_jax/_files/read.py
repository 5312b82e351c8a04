"""Reading any supported file, told by its content rather than its name."""

import functools
import gzip
import sys
import zlib
from pathlib import Path

import polars as pl

from pcs_jax._files.delimited import read_delimited
from pcs_jax._files.request import Request
from pcs_jax._files.typed import read_excel, read_parquet, read_statistical

_STATA = functools.partial(read_statistical, kind="dta")
_FORMATS = (
    ((b"PAR1\x15",), "Parquet", read_parquet),
    ((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), "Excel", read_excel),
    ((b"$FL2", b"$FL3"), "SPSS", functools.partial(read_statistical, kind="sav")),
    # Before release 117 the file began with its release, byte order and the number 1.
    (
        (b"<stata_dta>", *(bytes([r, order, 1]) for r in range(102, 116) for order in (1, 2))),
        "Stata",
        _STATA,
    ),
)


def read_table(source: str, request: Request) -> pl.DataFrame:
    """The wanted columns of a file, or of standard input for ``-``, named as asked for."""
    frame = _read(source, request)
    for name in request.labels:
        if frame[name].dtype == pl.String:
            labels = frame[name].drop_nulls().unique().sort()
            folded = labels.str.to_lowercase()
            if len(twins := labels.filter(folded.is_duplicated())):
                pair = labels.filter(folded == twins.str.to_lowercase()[0])
                request.remarks.append(
                    f"In {name}, labels that differ only in case are kept apart, such as "
                    f"{pair[0]!r} and {pair[1]!r}."
                )
    return frame


def _read(source: str, request: Request) -> pl.DataFrame:
    raw = sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{source} is a damaged gzip file: {error}") from None
    kind, reader = next(
        ((k, r) for magic, k, r in _FORMATS if raw.startswith(magic)), ("text", None)
    )
    unusable = {
        "--sheet": request.sheet and kind != "Excel",
        "--delimiter": request.delimiter and kind != "text",
        "--encoding": request.encoding and kind in ("Parquet", "Excel"),
    }
    for option in filter(unusable.get, unusable):
        raise ValueError(f"{option} does not apply to {source}, which is {kind}")
    if reader is None:
        return read_delimited(raw, request)
    try:
        return reader(raw, request)
    except ValueError:
        raise
    except Exception as error:
        # Each library has its own errors for a damaged file.
        raise ValueError(f"cannot read {source} as {kind}: {str(error).splitlines()[0]}") from None
