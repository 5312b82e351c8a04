"""From bytes to text."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN_LETTERS = "àáâãäåæçèéêëíîïñóôõöøùúûüßœ"
_WESTERN = set(_WESTERN_LETTERS + _WESTERN_LETTERS.upper() + "€°®™©’‘“”–—…«»\xa0")
_RUN_OF_ACCENTS = re.compile(r"[^\x00-\x7f]{3}")


def decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is certain. An unmarked code page is read as cp1252."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    encoding = encoding or marked or _unmarked_utf16(raw[:4000])
    try:
        text, certain = raw.decode(encoding or "utf-8"), True
    except LookupError:
        raise ValueError(f"unknown --encoding {encoding!r}; try utf-8, cp1252 or cp1250") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"the file is not valid {encoding} at byte {error.start}; name its encoding with "
                "--encoding"
            ) from None
        text, certain = raw.decode("cp1252", "replace"), False
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"line {line} has a NUL byte: the file is damaged, or is not text, Parquet, Excel, "
            "Stata or SPSS"
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), certain


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = (start[k::2].count(0) / max(len(start) // 2, 1) for k in (0, 1))
    if max(even, odd) < 0.3 or min(even, odd) > 0.05:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def review_guess(raw: bytes, used: set[str]) -> str | None:
    """A remark if the guess of cp1252 shaped any ``used`` text; an error if it looks wrong."""
    affected = sorted(text for text in used if not text.isascii())
    if not affected:
        return None
    odd = [
        text
        for text in affected
        if _RUN_OF_ACCENTS.search(text) or any(not c.isascii() and c not in _WESTERN for c in text)
    ]
    if odd:
        raise ValueError(f"the file is not UTF-8, and as cp1252 it has {odd[0]!r}; {advice(raw)}")
    return (
        f"The file is not UTF-8 and was read as cp1252, giving {affected[0]!r}. "
        "If that is wrong, use --encoding."
    )


def advice(raw: bytes) -> str:
    """How to settle the encoding, with the likeliest ones."""
    import charset_normalizer

    valid = raw.decode("utf-8", "replace").partition("\ufffd")[0]
    line = valid.count("\n") + 1
    likely = [match.encoding for match in charset_normalizer.from_bytes(raw[:200_000])][:3]
    perhaps = f", perhaps {' or '.join(likely)}" if likely else ""
    return f"mend line {line}, the first that is not UTF-8, or set --encoding{perhaps}"
