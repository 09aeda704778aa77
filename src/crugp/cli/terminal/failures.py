"""Why a run failed, in a sentence or two, where no job's own message says."""

import fcntl
import os
import re
from contextlib import suppress
from pathlib import Path

_WRAPPER = re.compile(r"\w*(Error|Exception)( in .*)?:$")


def of_job(executor_says: str | None, executor_logs: list[str]) -> str:
    if executor_says:
        cause = re.split("sbatch call:|For further error details", executor_says)[0]
        return " ".join([*cause.split(), *(f"See {os.path.relpath(log)}" for log in executor_logs)])
    return "It stopped without a message, as when it is killed for lack of memory."


def of_rival(folder: Path) -> list[str]:
    """Another run can upset the planning, which comes before the workflow tries its lock."""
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
    if kind == "MissingRuleException" and (target := re.search(r"produce (.*?)( \(if|$)", text)):
        return (
            f"Nothing makes {target[1]}. Name a rule that `crugp run --list-target-rules` shows, "
            "or a file such as results/example/kale.nc."
        )
    lines = text.strip().splitlines() or [kind]
    if lines[0].startswith("Traceback"):
        return lines[-1]
    told = re.split(r"\n\s*(?:Traceback|Wildcards:|File \")", "\n".join(lines))[0].splitlines()
    return " ".join(line.strip() for line in told if not _WRAPPER.match(line)) or kind
