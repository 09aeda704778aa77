"""The check, before any work, that writing a run's files destroys nothing."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from crugp.errors import InputError

# Two paths are one file if they have the same key, whatever links or letter case lead to it.
FileKey = tuple[int, int] | Path


def file_key(path: Path) -> FileKey:
    """The device and inode of a file that exists, and otherwise its resolved path."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino


def check_nothing_is_lost(outputs: Mapping[str, Path], inputs: Iterable[Path], mend: str) -> None:
    """Refuse an output that is an input, or is also another output or its folder.

    `outputs` has each path under what a message should call it.
    """
    input_keys = set(map(file_key, inputs))
    folders = {folder for path in outputs.values() for folder in path.resolve().parents}
    claimed: dict[FileKey, str] = {}
    for purpose, path in outputs.items():
        key = file_key(path)
        if key in input_keys:
            raise InputError(f"{path} is an input, and would be lost to {purpose}. {mend}")
        if key in claimed:
            raise InputError(f"{path} is {claimed[key]}, and would be lost to {purpose}. {mend}")
        if path.resolve() in folders:
            raise InputError(f"{path} cannot be both {purpose} and a folder of results. {mend}")
        claimed[key] = purpose
