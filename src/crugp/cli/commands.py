"""The `crugp` command. Each subcommand imports what it needs only when it runs."""

import argparse
import io
import sys
from collections.abc import Sequence

from crugp.cli.arguments import build_parser, flag_of, settings_in
from crugp.cli.console import job
from crugp.config.analysis import Analysis
from crugp.config.checking import checked, nearest
from crugp.config.data import DataSettings
from crugp.errors import InputError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with these arguments, or with those of the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal has σ.
    options, extra = build_parser().parse_known_args(arguments)
    with job(quiet=getattr(options, "quiet", False)):
        if options.command == "run":
            from crugp.cli.launch import run_workflow

            sys.exit(run_workflow(extra, options.cores, options.scheduler, options.full_log))
        if extra:
            raise _unknown_argument(extra[0])
        if options.command == "inspect":
            _inspect(options)
        else:
            _interpolate(options)


def _unknown_argument(word: str) -> InputError:
    hint = "Quote a glob or a path with spaces."
    if word.startswith("-"):
        hint = nearest(word, [flag_of(key) for key in Analysis.model_fields if key != "source"])
    return InputError(f"unknown argument {word}. {hint}")


def _inspect(options: argparse.Namespace) -> None:
    from crugp.data.inspection import describe

    print(describe(checked(DataSettings, settings_in(options, DataSettings))))


def _interpolate(options: argparse.Namespace) -> None:
    settings = checked(Analysis, settings_in(options, Analysis))
    from crugp.cli.interpolate import interpolate_file

    interpolate_file(
        settings,
        options.output,
        figure=options.figure,
        tables=options.tables,
        cores=options.cores,
        scheduler=options.scheduler,
    )
