"""Timing, agreement checks and the data that several rows share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

Rows = Iterator[tuple[str, ...]]
PRIORS = {"tau2": (0.0, 10.0), "beta": (1e-6, 1e-2), "nugget": (0.0, 10.0)}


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
    """The seconds that a crugp command takes, and the peak GB of its largest process."""
    start = time.perf_counter()
    with Path(folder, "log").open("w+") as log:
        words = [sys.executable, "-m", "crugp", *map(str, arguments)]
        child = subprocess.Popen(words, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        log.seek(0)
        check(status == 0, log.read()[-2000:])
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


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
