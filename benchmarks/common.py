"""Timing, agreement checks and the data that several rows share."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

Rows = Iterator[tuple[str, ...]]
PRIORS = {"tau2": (0.0, 10.0), "beta": (1e-6, 1e-2), "nugget": (0.0, 10.0)}
_MEMORY_POLL_SECONDS = 0.25


def reference(name: str) -> Path:
    folder = os.environ.get("CRUGP_REFERENCE_DATA")
    if not folder:
        print("skipped: set CRUGP_REFERENCE_DATA to the folder of reference data")
        sys.exit(0)
    return Path(folder).resolve() / name


def race(*works: Callable[[], Any], rounds: int = 1) -> list[tuple[float, Any]]:
    """Each work's best time and its result. They take turns, so that drift touches all alike."""
    best: list[tuple[float, Any]] = [(np.inf, None)] * len(works)
    for _ in range(rounds):
        for which, work in enumerate(works):
            start = time.perf_counter()
            result = work()
            best[which] = min(best[which][0], time.perf_counter() - start), result
    return best


def command(*arguments: Any, folder: str | Path) -> tuple[float, float]:
    """The seconds that a crugp command takes, and the most GB seen in any one of its processes."""
    start = time.perf_counter()
    with Path(folder, "log").open("w+") as log:
        words = [sys.executable, "-m", "crugp", *map(str, arguments)]
        child = psutil.Popen(words, cwd=folder, stdout=log, stderr=log)
        # The system's own peak leaves out the workflow's jobs, which are forks of a server.
        peak = 0
        while True:
            try:
                status = child.wait(timeout=_MEMORY_POLL_SECONDS)
                break
            except psutil.TimeoutExpired:
                peak = max(peak, _largest_memory(child))
        log.seek(0)
        check(status == 0, log.read()[-2000:])
    return time.perf_counter() - start, peak / 1e9


def _largest_memory(parent: psutil.Process) -> int:
    """The resident bytes of the largest among a process and all that it has started."""
    sizes = [0]
    with suppress(psutil.Error):
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.Error):
                sizes.append(process.memory_info().rss)
    return max(sizes)


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def check(agreed: Any, what: str) -> None:
    if not agreed:
        sys.exit(f"check failed: {what}")


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.1 else f"{seconds:.3g} s"


def faster(work: str, peer: str, ours: float, theirs: float) -> tuple[str, ...]:
    return work, peer, duration(ours), duration(theirs), f"{theirs / ours:.3g}× faster"


def within(work: str, peer: str, ours: float, theirs: float) -> tuple[str, ...]:
    return work, peer, duration(ours), duration(theirs), f"{ours / theirs:.3g}× the time"


def whole(work: str, cost: tuple[float, float], beside: str, theirs: float) -> tuple[str, ...]:
    """A row for a `command`."""
    return *within(work, beside, cost[0], theirs), f"{cost[1]:.2f} GB"


def convergence(fit: Any) -> str:
    outcome = f"R-hat {fit.rhat_max.item():.4f}, least ESS {fit.ess_min.item():.0f}"
    outcome += f", {fit.divergences.item()} divergent"
    return outcome + ", not converged" * bool(fit.status.item())
