"""The one place where bytes become text."""

import codecs
import logging
from pathlib import Path

from crugp.errors import InputError

log = logging.getLogger(__name__)

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a text file as people save them, with `\\n` for every kind of line end.

    A byte-order mark decides the encoding; then `encoding`; then UTF-16 or UTF-8 if the bytes
    are such; and last Windows-1252.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    encoding = _marked_encoding(raw) or encoding or _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: {encoding} is not an encoding. Try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"{path} is not valid {encoding}. Save it again as UTF-8.") from None
        log.info("%s is not UTF-8; reading it as Windows-1252.", path.name)
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        line = _tidy(text[: text.index("\0")]).count("\n") + 1
        raise InputError(
            f"{path} is not a text file, or is damaged: line {line} has a NUL byte. Save it again "
            "as UTF-8."
        )
    return _tidy(text)


def preview(head: bytes) -> str:
    """Decode the first bytes of a file well enough to tell what it is."""
    encoding = _marked_encoding(head) or _wide_encoding(head) or "utf-8"
    return _tidy(head.decode(encoding, errors="replace"))


def _marked_encoding(raw: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)


def _wide_encoding(raw: bytes) -> str | None:
    """Spot unmarked UTF-16, where every other byte of digits and Latin letters is zero."""
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _tidy(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
