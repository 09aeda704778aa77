"""The process that `crugp run` starts: Snakemake's own command line, with our watcher as logger."""

import io
import logging
import os
import shutil
import signal
import subprocess
import sys
from argparse import ArgumentParser, Namespace
from contextlib import redirect_stderr, suppress
from importlib.util import find_spec
from types import FrameType
from typing import TYPE_CHECKING

from crugp.cli.console import WATCHED, job, usable_cores
from crugp.errors import InputError
from crugp.files import bundled

if TYPE_CHECKING:
    from crugp.cli.terminal.watcher import Watcher

# Whoever gives one of these wants to read what Snakemake says.
_ASKING_FOR_RECORDS = (
    "dryrun",
    "verbose",
    "debug",
    "debug_dag",
    "printshellcmds",
    "show_failed_logs",
    "logger",
)
# What a newer Snakemake raises if it has moved or changed a name that it does not promise to keep.
_CHANGED_INSIDE = (ImportError, AttributeError, TypeError)


def main(arguments: list[str]) -> int:
    """Run Snakemake with these arguments, and return its exit status."""
    logging.raiseExceptions = False  # A closed pipe is no reason for a traceback.
    wants_full_log = "--full-log" in arguments
    arguments = [word for word in arguments if word != "--full-log"]
    try:
        from snakemake.cli import args_to_api

        with job():
            parser, options = _parse(arguments)
            _settle_cores(options)
        wants_records = wants_full_log or any(vars(options).get(n) for n in _ASKING_FOR_RECORDS)
        watcher = None if wants_records else _start_watching(options)
    except _CHANGED_INSIDE:
        return _run_plain_snakemake(arguments)
    if watcher is None:
        return 0 if args_to_api(options, parser) else 1
    with watcher:
        has_succeeded = args_to_api(options, parser)
    watcher.conclude(has_succeeded)
    return 0 if has_succeeded else 1


def _run_plain_snakemake(arguments: list[str]) -> int:
    print("crugp: this Snakemake is unlike those tested, so its own log is shown.", file=sys.stderr)
    # The last `--cores` counts, so the user's own still does.
    command = [sys.executable, "-m", "snakemake", "--cores", str(usable_cores()), "--nocolor"]
    return subprocess.run([*command, *arguments], check=False).returncode


def _settle_cores(options: Namespace) -> None:
    """Use all of this machine's cores, unless they are set or the jobs go to a cluster."""
    from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

    executor = ExecutorPluginRegistry().get_plugin(options.executor or "local")
    is_submitting = options.executor == "slurm" and not options.dryrun
    if is_submitting and not shutil.which("sbatch"):
        raise InputError("Slurm's `sbatch` is not found. Run this on the cluster's login node.")
    # On a cluster, `cores` caps all jobs together, so this machine's count is no default.
    if options.cores is None and executor.common_settings.local_exec:
        options.cores = usable_cores()


def _start_watching(options: Namespace) -> "Watcher":
    """Make a watcher Snakemake's logger, and have it told of Ctrl-C."""
    from crugp.cli.terminal.watcher import Watcher

    watcher = Watcher(quiet=bool(options.quiet), keeps_going=options.keep_going)
    options.logger = [watcher.register()]
    os.environ[WATCHED] = "1"

    def interrupt(number: int, frame: FrameType | None) -> None:
        watcher.is_interrupted = True  # Snakemake swallows the exception.
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    return watcher


def _parse(arguments: list[str]) -> tuple[ArgumentParser, Namespace]:
    """Parse with Snakemake's own parser, but find our profiles and give errors in one line."""
    from snakemake.cli import parse_args

    arguments = [part for word in arguments for part in _split_profile(word)]
    for place, word in enumerate(arguments[:-1]):
        if word == "--profile":
            arguments[place + 1] = _find_profile(arguments[place + 1])
    try:
        with redirect_stderr(io.StringIO()) as said:
            return parse_args(arguments)
    except SystemExit as stop:
        if not stop.code:
            raise
        # The cause comes last, after a hundred lines of usage.
        cause = said.getvalue().strip().rpartition("\n")[2].rpartition("rror: ")[2].rstrip(".")
        raise InputError(f"{cause}. See `crugp run --help` and `snakemake --help`.") from None


def _split_profile(word: str) -> list[str]:
    return word.split("=", 1) if word.startswith("--profile=") else [word]


def _find_profile(name: str) -> str:
    """The user's own profile of this name, or else ours."""
    from snakemake.cli import get_profile_dir

    if name not in ("slurm", "workflow/profiles/slurm") or get_profile_dir(name):
        return name
    if not find_spec("snakemake_executor_plugin_slurm"):
        raise InputError(
            "Snakemake needs a plugin for Slurm. Run `pip install snakemake-executor-plugin-slurm`."
        )
    return str(bundled("workflow/profiles/slurm"))


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):  # `crugp run` hears it too, and says so.
        sys.exit(main(sys.argv[1:]))
    sys.exit(130)
