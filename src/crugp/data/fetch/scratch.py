"""Temporary folders that last until the process ends, and do not pile up if it is killed.

A process keeps all of its folders inside one, which it locks. The system frees that lock however
the process ends, so a later run can tell which folders have no owner, and remove them.
"""

import hashlib
import os
import shutil
import socket
import tempfile
from contextlib import suppress
from multiprocessing.util import Finalize
from pathlib import Path

# This process's locked folder, by the system's temporary folder that it lies in.
_own_folders: dict[Path, Path] = {}


def scratch_folder() -> Path:
    """Make an empty, private folder that lasts until the process ends."""
    parent = Path(tempfile.gettempdir())
    # The system may clear its temporary folder under a session that lives for days.
    if parent not in _own_folders or not _own_folders[parent].is_dir():
        _own_folders[parent] = _claim_folder(parent)
    return Path(tempfile.mkdtemp(dir=_own_folders[parent]))


def _claim_folder(parent: Path) -> Path:
    """Remove the folders of dead processes, then make and lock one for this process."""
    # Machines may share the parent without sharing locks, so each minds only its own folders.
    machine = hashlib.sha256(os.fsencode(socket.gethostname())).hexdigest()[:8]
    prefix = f"crugp-unpacked-{machine}-"
    for other in parent.glob(f"{prefix}*"):
        _remove_if_abandoned(other)
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
    # Unlike `atexit`, this also runs in the workflow's jobs, which are forks of a server.
    Finalize(None, shutil.rmtree, args=(folder,), kwargs={"ignore_errors": True}, exitpriority=0)
    # Where there are no locks, no other process can take one either, and so none removes it.
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX)  # Held by never being closed.
    return folder


def _remove_if_abandoned(folder: Path) -> None:
    """Remove a folder of this user's, unless a living process holds its lock."""
    with suppress(ImportError, OSError):
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # An empty one may have just been made, by a process that is about to lock it.
            if os.fstat(descriptor).st_uid == os.getuid() and any(folder.iterdir()):
                shutil.rmtree(folder)
        finally:
            os.close(descriptor)
