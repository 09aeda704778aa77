"""Progress bars that stay out of the way of short work and of log files."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(items: Iterable[Any] | None, label: str, total: int | None = None) -> tqdm:
    """Wrap `items` in a bar that appears after two seconds, and ticks slowly off a terminal."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    return tqdm(
        items, label, total, leave=False, delay=2.0, mininterval=interval, disable=total == 1
    )
