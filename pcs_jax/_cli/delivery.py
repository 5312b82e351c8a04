"""Results go to standard output or a file, and remarks to standard error."""

import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pcs_jax._plots import canvas
from pcs_jax._system.atomic import atomic_write, check_writable
from pcs_jax._system.command import write_output
from pcs_jax._system.extras import require
from pcs_jax._text.display import (
    LONGEST_MESSAGE,
    decimals_for,
    number,
    printable,
    shortened,
    text_table,
)

pl = require("polars", "cli")

from pcs_jax._files.parts import would_read  # noqa: E402
from pcs_jax._files.write import as_csv, as_json  # noqa: E402

_UNWRITTEN = (".xlsx", ".xls", ".parquet", ".dta", ".sav", ".gz", ".tsv")


class Delivery:
    """The output options of a command, checked before any work is done."""

    def __init__(self, options: dict[str, Any], inputs: Iterable[Any]) -> None:
        self.output, self.plot = (options[key] and Path(options[key]) for key in ("output", "plot"))
        if str(self.output) == "-":
            self.output = None
        ending = self.output.suffix.lower() if self.output else ""
        if ending in _UNWRITTEN:
            raise ValueError(f"cannot write {ending} files; end the name in .csv, .json or .txt")
        self.format = options["output_format"] or {".csv": "csv", ".json": "json"}.get(
            ending, "table"
        )
        if self.plot:
            if self.plot.suffix.lower() not in canvas.FORMATS:
                raise ValueError(f"--plot must end in one of {', '.join(canvas.FORMATS)}")
            require("matplotlib", "plot").use("agg")
        sources = [str(source) for source in inputs if source]
        taken = [Path("/dev/stdin" if source == "-" else source) for source in sources]
        for path in filter(None, (self.output, self.plot)):
            check_writable(path)
            if any(would_read(source, path) for source in sources):
                raise ValueError(f"{path} would be read as a part of the input; write it elsewhere")
            if any(_same_file(path, other) for other in taken):
                raise ValueError(f"{path} is also an input or another output; give another name")
            taken.append(path)

    def send(
        self,
        frame: Any,
        table: Callable[[], str],
        figure: Callable[[], Any],
        remarks: Iterable[str],
    ) -> None:
        """Deliver the result. Nothing is written unless all of it could be made."""
        if self.format == "csv":
            text = as_csv(frame, terminal=self._to_terminal())
        elif self.format == "json":
            text = as_json(frame)
        else:
            text = table() + "\n"
        if self.plot:
            remarks = [*remarks, *canvas.save(figure(), self.plot)]
        if self.output:
            write_text(self.output, text)
        else:
            write_output(text)
        if self.format == "table" and not self.output:
            print(file=sys.stderr)
        for remark in remarks:
            print(printable(shortened(remark, LONGEST_MESSAGE)), file=sys.stderr)

    def _to_terminal(self) -> bool:
        if self.output is None:
            return bool(sys.stdout and sys.stdout.isatty())
        if not self.output.is_char_device():
            return False
        with self.output.open("ab") as device:
            return device.isatty()


def _same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.is_file() and os.path.samefile(path, other)
    return path.resolve() == other.resolve()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def frame_as_text(frame: Any) -> str:
    """A small frame as a table, each number column to a few digits."""

    def shown(column: Any) -> list[str]:
        if not column.dtype.is_float():
            return [str(value) for value in column]
        values = column.to_list()
        if column.name in ("p_value", "dof", "delta"):
            return ["" if x != x else f"{x:.4g}" for x in values]
        decimals = decimals_for(values) + (not column.name.endswith("_se"))
        return [number(x, decimals) for x in values]

    rows = zip(*map(shown, frame), strict=True)
    return text_table(frame.columns, rows, [dtype.is_numeric() for dtype in frame.dtypes])
