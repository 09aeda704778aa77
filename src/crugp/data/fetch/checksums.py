"""The SHA-256 of a source, remembered for large files so that each is read for it once."""

import hashlib
import logging
import os
from contextlib import suppress
from pathlib import Path

from crugp.errors import InputError
from crugp.files import atomic, sha256, user_cache
from crugp.progress import progress

log = logging.getLogger(__name__)

_QUICK_BYTES = 64 * 2**20


def checksum(paths: list[Path]) -> str:
    """The SHA-256 of one file; for several, the SHA-256 of their sorted checksums."""
    is_quick = sum(path.stat().st_size for path in paths) < _QUICK_BYTES
    digest = sha256 if is_quick else _remembered_sha256
    digests = sorted(digest(path) for path in progress(paths, "Checksums"))
    if len(digests) == 1:
        return digests[0]
    return hashlib.sha256("\n".join(digests).encode()).hexdigest()


def _remembered_sha256(path: Path) -> str:
    status = path.stat()
    identity = f"{path.resolve()} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    if (cache := user_cache()) is None:
        return sha256(path)
    note = cache / "crugp" / "sha256" / hashlib.sha256(os.fsencode(identity)).hexdigest()
    with suppress(OSError):
        return note.read_text(encoding="ascii")
    if status.st_size > 10**9:
        log.info("Taking the SHA-256 of %s, once for as long as it is unchanged.", path)
    digest = sha256(path)
    with suppress(OSError, InputError), atomic(note) as scratch:  # a full disk only costs time
        scratch.write_text(digest, encoding="ascii")
    return digest
