"""Following a job through its own log, which works on a cluster as it does here."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from crugp.cli.console import progress_file

_START = re.compile(r"^crugp: (?:(warning|error|critical): )?", re.MULTILINE)


class Message(NamedTuple):
    """One entry of a log. Its `level` is info, warning, error or critical."""

    level: str
    text: str


def messages_in(text: str) -> list[Message]:
    r"""What `console.job` logged, in order.

    >>> [tuple(one) for one in messages_in("crugp: read\ncrugp: error: two\nlines\n")]
    [('info', 'read'), ('error', 'two\nlines')]
    """
    parts = _START.split(text)[1:]
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return [Message(level or "info", words.rstrip()) for level, words in pairs]


class JobLog:
    """The log of a job that was started, or sent to a queue, at the time `started`."""

    def __init__(self, path: Path, started: float = 0.0) -> None:
        self.path = path
        self._count = 0  # Of the messages already given.
        # An earlier run's log is still there. Another machine's clock may be behind ours, so it
        # is known by its own time, and not by being older than the start.
        written = self._written()
        self._stale = written if written and written < started else None

    @property
    def folder(self) -> Path:
        """The folder of results that the job writes to."""
        return self.path.parents[1]

    def news(self) -> list[Message]:
        """The messages since the last call."""
        if not self._is_fresh():
            return []
        with suppress(OSError):
            text = self.path.read_text(encoding="utf-8", errors="replace")
            found = messages_in(text[: text.rfind("\n") + 1])[self._count :]
            self._count += len(found)
            return found
        return []

    def progress(self) -> str:
        """How far the job says that it has got, or "" if it has not said."""
        with suppress(OSError):
            return progress_file(self.path).read_text(encoding="utf-8") if self._is_fresh() else ""
        return ""

    def _is_fresh(self) -> bool:
        return self._written() not in (None, self._stale)

    def _written(self) -> float | None:
        with suppress(OSError):
            return self.path.stat().st_mtime
        return None
