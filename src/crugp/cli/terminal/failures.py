"""Why a run failed, in a sentence or two, where no job's own message says."""

import fcntl
import os
import re
from contextlib import suppress
from pathlib import Path

from crugp.cli.console import FREE_SOME_SPACE
from crugp.files import scratch_beside, why_no_room

_WRAPPER = re.compile(r"\w*(Error|Exception)( in .*)?:$")


def of_job(executor_says: str | None, executor_logs: list[str]) -> str:
    """Why a job that logged no error failed, from what a cluster's executor says, if any does."""
    if executor_says:
        cause = re.split("sbatch call:|For further error details", executor_says)[0]
        return " ".join([*cause.split(), *(f"See {os.path.relpath(log)}" for log in executor_logs)])
    return "It stopped without a message, as when it is killed for lack of memory."


def of_full_disk(folder: Path) -> list[str]:
    """The cause, if the disk is full. That can stop a job or Snakemake before either says why."""
    results = folder / "results"
    with scratch_beside((results if results.is_dir() else folder) / "probe") as scratch:
        error = why_no_room(scratch)
    return [f"{error.strerror}. {FREE_SOME_SPACE}"] if error else []


def of_rival(folder: Path) -> list[str]:
    """The cause, if another run is here. It can upset planning, before the lock is tried."""
    with suppress(OSError), (folder / ".snakemake/crugp.lock").open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return ["another run is using this folder. Wait for it."]
    return []


def of_workflow(kind: str, text: str) -> str:
    r"""Snakemake's account of an exception, without its header and traceback.

    >>> of_workflow("WorkflowError", "WorkflowError:\nNo space.\n  File \"a.py\", line 1, in f")
    'No space.'
    """
    if ours := re.search(r"InputError: (.*)", text):
        return ours[1]
    target = re.search(r"produce (.*?)( \(if|$)", text)
    if kind == "MissingRuleException" and target:
        return (
            f"Nothing makes {target[1]}. Name a rule that `crugp run --list-target-rules` shows, "
            "or a file such as results/example/kale.nc."
        )
    lines = text.strip().splitlines() or [kind]
    if lines[0].startswith("Traceback"):
        return lines[-1]
    told = re.split(r"\n\s*(?:Traceback|Wildcards:|File \")", "\n".join(lines))[0].splitlines()
    return " ".join(line.strip() for line in told if not _WRAPPER.match(line)) or kind
