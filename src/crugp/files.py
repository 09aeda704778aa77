"""Writing files whole or not at all, and finding the files that ship with the package."""

import errno
import hashlib
import os
import re
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from crugp.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# A disk that cannot take this much is full. A library may fail with a few blocks still free.
_PROBE_BYTES = 2**20
# Another machine's process cannot be asked whether it lives. None pauses a write for a day.
_ABANDONED_AFTER_SECONDS = 24 * 3600
_SCRATCH_NAME = re.compile(
    r"\..*\.(?P<machine>[0-9a-f]{8})(-(?P<process>\d+)-[0-9a-f]{4})?\.part(\.\w+)?"
)


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds."""
    path = Path(path)
    check_writable(path)
    with scratch_beside(path) as scratch:
        try:
            yield scratch
        except InputError:
            raise
        except Exception:
            # NetCDF, GDAL and others each report a full disk as some error of their own.
            if reason := why_no_room(scratch):
                # A library may still hold it open, and the log needs room to say what happened.
                with suppress(OSError):
                    os.truncate(scratch, 0)
                raise OSError(reason.errno, reason.strerror, str(path)) from None
            raise
        scratch.replace(path)


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Yield a hidden name with the folder and suffix of `path`, and remove that file afterwards.

    The name says which process owns it, so the next write to the folder can remove the scratch
    files of a process that was killed.
    """
    _remove_abandoned(path.parent)
    owner = f"{_this_machine()}-{os.getpid()}-{uuid.uuid4().hex[:4]}"
    scratch = path.with_name(f".{path.stem}.{owner}.part{path.suffix}")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def why_no_room(scratch: Path) -> OSError | None:
    """Try to lengthen a scratch file, and return the error if a full disk or a quota forbids it."""
    try:
        with scratch.open("ab") as stream:
            stream.write(os.urandom(_PROBE_BYTES))  # Zeros would take no room if compressed.
    except OSError as error:
        return error if error.errno in NO_ROOM else None
    return None


def check_writable(path: Path) -> None:
    """Make the folder of `path`, or say why nothing can be written there."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot make its folder ({error.strerror}). Choose another place."
        ) from None
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its folder is read-only. Choose another place.")


def user_cache() -> Path | None:
    """The user's folder for caches, unless nothing can be written there, as in some containers."""
    with suppress(OSError, RuntimeError):  # The user may have no home at all.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return None


def sha256(path: Path) -> str:
    """The SHA-256 of a file's content, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def bundled(relative: str) -> Path:
    """Find the workflow, its config or the example: in the checkout, or else inside the wheel."""
    package = Path(__file__).parent
    in_wheel = package / "_bundled"
    return (in_wheel if in_wheel.is_dir() else package.parents[1]) / relative


@cache
def _this_machine() -> str:
    """Eight characters that are the same wherever a process number means the same process."""
    name = socket.gethostname()
    with suppress(OSError):  # Containers may share a host's name, but number their own processes.
        name += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:8]


def _remove_abandoned(folder: Path) -> None:
    """Remove the scratch files in `folder` that no living process will finish."""
    for path in folder.glob(".*.part*"):
        name = _SCRATCH_NAME.fullmatch(path.name)
        if name is None:
            continue
        with suppress(OSError):  # Another process may remove it first.
            if name["process"] and name["machine"] == _this_machine():
                is_abandoned = not _is_running(int(name["process"]))
            else:
                is_abandoned = time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS
            if is_abandoned:
                path.unlink()


def _is_running(process: int) -> bool:
    import psutil

    try:
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    except psutil.AccessDenied:
        return True
    except psutil.NoSuchProcess:
        return False
