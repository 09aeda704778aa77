"""Atomic writes, checksums and the files that ship with the package."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from crugp.errors import InputError


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds."""
    path = Path(path)
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.part{path.suffix}")
    check_writable(path)
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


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
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def bundled(relative: str) -> Path:
    """Find the workflow, its config or the example: in the checkout, or else inside the wheel."""
    package = Path(__file__).parent
    in_wheel = package / "_bundled"
    return (in_wheel if in_wheel.is_dir() else package.parents[1]) / relative


@cache
def code_hash(*parts: str) -> str:
    """A hash of these files and folders of the package, to rerun what depends on them."""
    digest = hashlib.sha256()
    for part in parts:
        path = Path(__file__).parent / part
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.suffix in (".py", ".j2"):
                digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
