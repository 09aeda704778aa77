"""The SHA-256 of files, remembered for large ones so that each is read for it only once."""

import hashlib
import logging
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from crugp.errors import InputError
from crugp.files import atomic, sha256, user_cache
from crugp.progress import progress

log = logging.getLogger(__name__)

# Less than this is read again in a few hundredths of a second, and is not worth a note.
_QUICK_BYTES = 64 * 2**20
_QUICK_FILES = 1000
_SLOW_BYTES = 10**9  # More takes long enough for the log to say why.


def checksum(paths: Sequence[Path]) -> str:
    """The SHA-256 of one file; for several, the SHA-256 of their sorted checksums."""
    digests = sorted(sha256_of_each(paths))
    return digests[0] if len(digests) == 1 else _sha256_of_lines(digests)


def content_digest(paths: Sequence[Path]) -> str:
    """A hash that changes if any of the files is changed, renamed, made or removed.

    Their times do not count: `cp -p`, `mv` and `unzip` all give new content an old time.
    """
    present = [path for path in paths if path.is_file()]
    digests = zip(present, sha256_of_each(present), strict=True)
    return _sha256_of_lines(f"{path.name} {digest}" for path, digest in digests)


def sha256_of_each(paths: Sequence[Path]) -> list[str]:
    """Each file's SHA-256, from a note in the user's cache if none has been touched since."""
    statuses = [path.stat() for path in paths]
    size = sum(status.st_size for status in statuses)
    is_quick = size < _QUICK_BYTES and len(paths) < _QUICK_FILES
    cache = None if is_quick else user_cache()
    if cache is None:
        return [sha256(path) for path in progress(paths, "Checksums")]
    # The system sets a file's ctime at every write or rename, and no program can set it back.
    identity = _sha256_of_lines(
        f"{path.absolute()} {each.st_ino} {each.st_size} {each.st_mtime_ns} {each.st_ctime_ns}"
        for path, each in zip(paths, statuses, strict=True)
    )
    note = cache / "crugp" / "sha256" / identity
    with suppress(OSError):
        return note.read_text(encoding="ascii").split()
    if size > _SLOW_BYTES:
        log.info("Taking the SHA-256 of %s, once for as long as it is unchanged.", paths[0])
    digests = [sha256(path) for path in progress(paths, "Checksums")]
    with suppress(OSError, InputError), atomic(note) as scratch:  # A full disk only costs time.
        scratch.write_text("\n".join(digests), encoding="ascii")
    return digests


def _sha256_of_lines(lines: Iterable[str]) -> str:
    return hashlib.sha256(os.fsencode("\n".join(lines))).hexdigest()
