"""Progress as one changing line on a terminal, and as a line a job anywhere else."""

import time
from contextlib import suppress
from typing import TextIO

from tqdm import tqdm

_BAR = "{n}/{total} jobs |{bar:10}| {elapsed}  {desc}"
_SILENT_SECONDS = 60.0  # After this long, a log file is told what the run is waiting for.


class ProgressDisplay:
    """Shows how many of the `total` jobs are done, and messages in between."""

    def __init__(self, stream: TextIO, *, quiet: bool) -> None:
        self.total = 0
        self._stream = stream
        self._quiet = quiet
        self._bar: tqdm | None = None
        self._done = 0
        self._last_said = time.monotonic()

    def say(self, line: str) -> None:
        """Print a line above the bar."""
        self._last_said = time.monotonic()
        with suppress(OSError):  # A closed pipe or terminal is no reason to stop the work.
            tqdm.write(line, self._stream)
            self._stream.flush()

    def running(self, jobs: list[str]) -> None:
        """Show the names of the jobs that are running now."""
        if self._quiet:
            return
        if self._stream.isatty():
            if self._bar is None:
                self._bar = tqdm(
                    total=self.total,
                    file=self._stream,
                    leave=False,
                    dynamic_ncols=True,
                    bar_format=_BAR,
                )
            self._bar.n = self._done
            self._bar.set_description_str(", ".join(jobs))
        elif jobs and time.monotonic() > self._last_said + _SILENT_SECONDS:
            more = f" and {len(jobs) - 4} more" if len(jobs) > 4 else ""
            self.say(f"{self._count()} waiting for {', '.join(jobs[:4])}{more}")

    def finished(self, job: str, seconds: float) -> None:
        """Count a job as done."""
        self._done += 1
        if not (self._quiet or self._stream.isatty()):
            self.say(f"{self._count()} {job} done in {tqdm.format_interval(seconds)}")

    def clear(self) -> None:
        """Take the bar off the terminal."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _count(self) -> str:
        return f"[{self._done:{len(str(self.total))}}/{self.total}]"
