"""The process that `crugp run` starts: Snakemake's own command line, with our watcher as logger."""

import io
import os
import shutil
import signal
import sys
from argparse import ArgumentParser, Namespace
from contextlib import redirect_stderr, suppress
from importlib.util import find_spec
from types import FrameType

from crugp.cli.console import WATCHED, job, usable_cores
from crugp.errors import InputError
from crugp.files import bundled

# Whoever gives one of these wants to read what Snakemake says.
_ASKING_FOR_RECORDS = (
    *("dryrun", "verbose", "debug", "debug_dag"),
    *("printshellcmds", "show_failed_logs", "logger"),
)


def main(arguments: list[str]) -> int:
    from snakemake.cli import args_to_api
    from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

    from crugp.cli.terminal.watcher import Watcher

    with job():
        parser, options = _parse([word for word in arguments if word != "--full-log"])
        executor = ExecutorPluginRegistry().get_plugin(options.executor or "local")
        is_submitting = options.executor == "slurm" and not options.dryrun
        if is_submitting and not shutil.which("sbatch"):
            raise InputError("Slurm's `sbatch` is not found. Run this on the cluster's login node.")
    # On a cluster, `cores` caps all jobs together, so this machine's count is no default.
    if options.cores is None and executor.common_settings.local_exec:
        options.cores = usable_cores()
    if "--full-log" in arguments or any(getattr(options, name) for name in _ASKING_FOR_RECORDS):
        return 0 if args_to_api(options, parser) else 1

    watcher = Watcher(quiet=bool(options.quiet), keeps_going=options.keep_going)
    options.logger = [watcher.register()]
    os.environ[WATCHED] = "1"

    def interrupt(number: int, frame: FrameType | None) -> None:
        watcher.is_interrupted = True  # Snakemake swallows the exception.
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    with watcher:
        has_succeeded = args_to_api(options, parser)
    watcher.conclude(has_succeeded)
    return 0 if has_succeeded else 1


def _parse(arguments: list[str]) -> tuple[ArgumentParser, Namespace]:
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
