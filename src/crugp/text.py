"""The one place where bytes become text, and where text is made safe for a terminal."""

import codecs
import logging
import re
from pathlib import Path

from crugp.errors import InputError

log = logging.getLogger(__name__)

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# How many bytes are examined for unmarked UTF-16: many lines of a table, at no cost.
_BYTES_EXAMINED = 4096

_UNPRINTABLE = re.compile(
    r"""[\x00-\x09\x0b-\x1f\x7f-\x9f]  # control characters, all but the newline
    | [\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]  # those that reorder the text around them
    | [\u2028\u2029]  # Unicode's own line breaks
    | [\ud800-\udfff]  # undecodable bytes of a file's name, which would be written back raw
    """,
    re.VERBOSE,
)


def printable(text: str) -> str:
    r"""Return `text` with each character that a terminal would obey spelled out as an escape.

    A name or an attribute in someone else's file could otherwise clear the screen or rewrite
    what is on it. Newlines, and the letters of every script, are kept.

    >>> print(printable("\x1b[2J 20 °C"))
    \x1b[2J 20 °C
    """
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a text file as people save them, with `\\n` for every kind of line end.

    A byte-order mark decides the encoding; then `encoding`; then UTF-16 or UTF-8 if the bytes
    are such; and last Windows-1252.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    encoding = _marked_encoding(raw) or encoding or _unmarked_utf16(raw)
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
    encoding = _marked_encoding(head) or _unmarked_utf16(head) or "utf-8"
    return _tidy(head.decode(encoding, errors="replace"))


def _marked_encoding(raw: bytes) -> str | None:
    """Return the encoding that a leading byte-order mark declares, if there is one."""
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)


def _unmarked_utf16(raw: bytes) -> str | None:
    """Return the kind of UTF-16 that bytes with no mark are in, if they are in one.

    In UTF-16 every other byte of digits and Latin letters is zero. So most of the even bytes
    are zero and few of the odd ones, or the reverse.
    """
    head = raw[:_BYTES_EXAMINED]
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 > 4 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _tidy(text: str) -> str:
    """Drop a byte-order mark and DOS's end-of-file mark, and end every line with a newline."""
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
