"""Tables as plain text and as HTML, in which a user's labels stay literal."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

# Controls, line breaks, marks that reverse the text after them, and what XML cannot hold.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
LONGEST_MESSAGE = 2000
_LONGEST_CELL = 200


def printable(value: Any) -> str:
    """``value`` with control characters escaped, so that it cannot act on a terminal."""
    return UNPRINTABLE.sub(lambda found: repr(found[0])[1:-1], str(value))


def shortened(text: str, longest: int) -> str:
    """``text``, without its middle if it has more than ``longest`` characters."""
    if len(text) <= longest:
        return text
    return f"{text[: longest * 2 // 3]}…{text[-(longest // 3) + 1 :]}"


def quoted(value: Any) -> str:
    """A user's value for a message: its ``repr``, cut short if it is long."""
    return repr(shortened(value, 80)) if isinstance(value, str) else shortened(repr(value), 200)


def decimals_for(scales: Iterable[float]) -> int:
    """Decimal places that show three digits of the typical scale, such as a standard error."""
    usable = sorted(abs(x) for x in scales if x and math.isfinite(x))
    return max(0, 2 - math.floor(math.log10(usable[len(usable) // 2]))) if usable else 3


def number(value: float, decimals: int) -> str:
    """``value`` to fixed places; a missing one is blank."""
    if math.isnan(value):
        return ""
    return f"{value:.4g}" if decimals > 9 or abs(value) >= 1e15 else f"{value:z.{decimals}f}"


def text_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[bool]
) -> str:
    """Aligned columns under a ruled header."""
    lines = [[printable(shortened(cell, _LONGEST_CELL)) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])

    def pad(cell: str, width: int, right: bool) -> str:
        space = " " * (width - _width(cell))
        return space + cell if right else cell + space

    return "\n".join("  ".join(map(pad, line, widths, numeric)).rstrip() for line in lines)


def html_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[bool]
) -> str:
    """The same table for a notebook."""

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ("right" if right else "left" for right in numeric)
        return "".join(
            f'<{tag} style="text-align:{side}">{html.escape(printable(cell))}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    # The classes stop a notebook from typesetting labels between dollar signs.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead><tr>{line('th', header)}</tr></thead><tbody>{body}</tbody></table>"
    )


def counted(count: int, noun: str) -> str:
    """Such as ``1 row`` or ``1,200 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
