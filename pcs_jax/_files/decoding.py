"""From bytes in any encoding to blocks of whole lines in UTF-8."""

import codecs
import io
import re
from collections.abc import Iterator

from pcs_jax._files import limits
from pcs_jax._files.request import Request
from pcs_jax._files.streams import Stream
from pcs_jax._text.display import quoted

BLOCK_BYTES = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN_LETTERS = "àáâãäåæçèéêëíîïñóôõöøùúûüßœ"
_WESTERN = set(_WESTERN_LETTERS + _WESTERN_LETTERS.upper() + "€£°®™©’‘“”–—…«»\xa0")
_RUN_OF_ACCENTS = re.compile(r"[^\x00-\x7f]{3}")
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")


class Text:
    """A text file. Unless its encoding is known, what is not UTF-8 is read as cp1252."""

    def __init__(self, stream: Stream, request: Request) -> None:
        self._stream, self._request = stream, request
        marked = next((name for mark, name in _MARKS if stream.head.startswith(mark)), None)
        self._encoding = _checked(request.encoding, marked) or _unmarked_utf16(stream.head[:4000])
        self._lines = 0
        self._foreign: tuple[int, bytes] | None = None  # its first line, and a sample
        self._guessed_letters: set[str] = set()
        self._remarked = False

    @property
    def guessed(self) -> bool:
        """Whether any line so far was read as cp1252."""
        return self._foreign is not None

    def blocks(self) -> Iterator[bytes]:
        """Whole lines, each of which ends in a line feed alone."""
        errors = "strict" if self._encoding else "surrogateescape"
        characters = codecs.getincrementaldecoder(self._encoding or "utf-8")(errors)
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        rest, ended = "", False
        while not ended:
            data = self._stream.read(BLOCK_BYTES)
            ended = not data
            try:
                text = rest + decoder.decode(data, ended)
            except UnicodeError as error:
                raise self._invalid(error) from None
            if not self._lines:
                text = text.lstrip("\ufeff")
            if "\0" in text:
                line = self._lines + text.count("\n", 0, text.index("\0")) + 1
                raise ValueError(
                    f"line {line} has a NUL byte: the file is damaged, or is not text or another "
                    "format that can be read"
                )
            if len(text) > limits.CHARACTERS and not 0 <= text.find("\n") <= limits.CHARACTERS:
                raise limits.too_long(f"line {self._lines + 1}")
            if ended and (text := text.rstrip("\x1a")) and not text.endswith("\n"):
                text += "\n"
            cut = text.rfind("\n") + 1
            rest = text[cut:]
            if cut:
                yield self._as_utf8(text[:cut])

    def _as_utf8(self, text: str) -> bytes:
        try:
            block = text.encode()
        except UnicodeEncodeError as error:
            if self._encoding:
                raise self._invalid(error) from None
            raw = text.encode(errors="surrogateescape")
            if self._foreign is None:
                start = raw.rfind(b"\n", 0, error.start) + 1
                line = self._lines + text.count("\n", 0, error.start) + 1
                self._foreign = line, raw[start : start + 200_000]
            block = _NOT_ASCII.sub(self._utf8_or_western, raw)
        self._lines += block.count(b"\n")
        return block

    def _utf8_or_western(self, run: re.Match[bytes]) -> bytes:
        try:
            text = run[0].decode()
        except UnicodeDecodeError:
            text = run[0].decode("cp1252", "replace")
            self._guessed_letters.update(text)
        return text.encode()

    def _invalid(self, error: UnicodeError) -> ValueError:
        line = self._lines + 1
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        return ValueError(
            f"the file is not valid {self._encoding} near line {line}; name its encoding with "
            "--encoding"
        )

    def review_guess(self, labels: list[str]) -> None:
        """Remark on labels that the guess of cp1252 shaped, and refuse it if they look wrong."""
        affected = sorted(text for text in labels if not self._guessed_letters.isdisjoint(text))
        for text in affected:
            if _RUN_OF_ACCENTS.search(text) or any(not c.isascii() for c in set(text) - _WESTERN):
                raise ValueError(
                    f"the file is not UTF-8, and as cp1252 it has {quoted(text)}; {self.advice()}"
                )
        if affected and not self._remarked:
            self._remarked = True
            self._request.remark(
                f"{self._request.part or 'The file'} is not UTF-8 and was read as cp1252, giving "
                f"{quoted(affected[0])}. If that is wrong, use --encoding."
            )

    def advice(self) -> str:
        """How to settle the encoding, with the likeliest ones."""
        import charset_normalizer

        assert self._foreign is not None
        line, sample = self._foreign
        likely = [match.encoding for match in charset_normalizer.from_bytes(sample)][:3]
        perhaps = f", perhaps {' or '.join(likely)}" if likely else ""
        return f"mend line {line}, the first that is not UTF-8, or set --encoding{perhaps}"


def _checked(encoding: str | None, marked: str | None) -> str | None:
    if encoding is None:
        return marked
    try:
        b"text".decode(encoding, "ignore")
    except (LookupError, UnicodeError):
        raise ValueError(f"unknown --encoding {encoding!r}; try utf-8, cp1252 or cp1250") from None
    if marked is None and (name := codecs.lookup(encoding).name) in ("utf-16", "utf-32"):
        return f"{name}-le"
    return encoding


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = (start[k::2].count(0) / max(len(start) // 2, 1) for k in (0, 1))
    if max(even, odd) < 0.3 or min(even, odd) > 0.05:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
