"""What work says as it goes: bars that stay out of the way, and notes that are not repeated."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from tqdm import tqdm

_FILE: ContextVar[Path | None] = ContextVar("file", default=None)


def progress(items: Iterable[Any] | None, label: str, total: int | None = None) -> tqdm:
    """Wrap `items` in a bar that appears after two seconds, and ticks slowly off a terminal."""
    bar = tqdm
    interval = 0.2 if sys.stderr.isatty() else 15.0
    if _FILE.get():
        bar = _Reported
        interval = 1.0
    return bar(
        items, label, total, leave=False, delay=2.0, mininterval=interval, disable=total == 1
    )


@contextmanager
def only_errors_from(logger_name: str) -> Iterator[None]:
    """Silence a logger's notes and warnings, for work whose messages are given elsewhere."""
    logger = logging.getLogger(logger_name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def reported_in(path: Path) -> Iterator[None]:
    """Draw no bars, but keep the outermost one's state in a file, for `crugp run` to show."""
    path.unlink(missing_ok=True)  # A killed job leaves one.
    token = _FILE.set(path)
    try:
        yield
    finally:
        _FILE.reset(token)
        path.unlink(missing_ok=True)


class _Reported(tqdm):
    """A bar that writes its state to the file that `reported_in` names."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if self.pos == 0 and (path := _FILE.get()):
            shape = "{percentage:.0f}% ({remaining} left)" if self.total else "{n} {desc}"
            state = self.format_meter(**self.format_dict | {"bar_format": shape, "ncols": None})
            with suppress(OSError):
                path.write_text(state if msg is None else msg, encoding="utf-8")
        return False
