"""The `crugp` command. Each subcommand imports what it needs only when it runs."""

import argparse
import io
import re
import sys
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from pydantic import BaseModel

import crugp
from crugp.cli.console import job, usable_cores
from crugp.config.analysis import METHODS, Analysis
from crugp.config.checking import checked, nearest
from crugp.config.data import DataSettings
from crugp.data.fetch.credentials import hide_credentials
from crugp.errors import InputError

_REPEATABLE = ("select", "parameters", "priors", "boxes")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # So that `--region -180,180,45,85` is a value, not a flag.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"crugp: error: {message}. See `{self.prog} --help`.\n")


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal has σ.
    parser = build_parser()
    options, extra = parser.parse_known_args(arguments)
    with job(quiet=getattr(options, "quiet", False)):
        if options.command == "run":
            from crugp.cli.launch import run_workflow

            sys.exit(run_workflow(extra, options.cores, options.scheduler, options.full_log))
        if extra:
            flags = [_flag(key) for key in Analysis.model_fields if key != "source"]
            hint = (
                nearest(extra[0], flags)
                if extra[0][0] == "-"
                else "Quote a glob or a path with spaces."
            )
            raise InputError(f"unknown argument {extra[0]}. {hint}")
        if options.command == "inspect":
            from crugp.data.inspection import describe

            print(describe(checked(DataSettings, _settings(options, DataSettings))))
        else:
            _interpolate(options)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="crugp", description=str(crugp.__doc__).partition("\n")[0])
    parser.add_argument("--version", action="version", version=f"crugp {crugp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_Parser)

    run = commands.add_parser(
        "run",
        help="run the workflow in this folder",
        usage="crugp run [CONFIG.yaml] [options] [Snakemake's arguments]",
        description="Run the analyses of a config file, or the offline example, into results/. "
        "Other arguments go to Snakemake, as `--config run=crutem5`, `-n`, `--profile slurm` or "
        "the target `paper`.",
    )
    _add_running(run)
    run.set_defaults(cores=None)  # A profile may set them, and a cluster needs none.
    run.add_argument(
        "--full-log", action="store_true", help="show all that Snakemake and the jobs print"
    )

    one = commands.add_parser("interpolate", help="map a file with one method, without Snakemake")
    one.add_argument("source", metavar="FILE", help=Analysis.model_fields["source"].description)
    one.add_argument(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="OUT.nc",
        help="the file to write: NetCDF, or by its suffix .csv or .tif",
    )
    one.add_argument(
        "--method",
        "--methods",
        dest="methods",
        default="kale",
        type=str.lower,
        choices=METHODS,
        help="default: kale",
    )
    one.add_argument("--figure", type=Path, metavar="MAP.png", help="also draw the map")
    one.add_argument(
        "--tables", type=Path, metavar="FOLDER", help="also write parameters, scores and area means"
    )
    one.add_argument("-q", "--quiet", action="store_true", help="log only warnings and errors")
    _add_running(one)
    _add_keys(one, Analysis)

    inspect = commands.add_parser("inspect", help="show what a file holds and how it would be read")
    inspect.add_argument("source", metavar="FILE", help=Analysis.model_fields["source"].description)
    _add_keys(inspect, DataSettings)
    return parser


def _add_running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c", "--cores", type=_cores, default="all", metavar="N", help="default: all"
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler for series"
    )


def _cores(text: str) -> int:
    if text == "all":
        return usable_cores()
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number from 1, or all")
    return int(text)


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _add_keys(parser: argparse.ArgumentParser, model: type[BaseModel]) -> None:
    group = parser.add_argument_group("settings (each is also a config key)")
    for key, field in model.model_fields.items():
        if key in ("source", "methods"):
            continue
        text, extras = str(field.description).replace("%", "%%"), dict[str, Any]()
        if field.default not in (None, {}, ()) and field.annotation is not bool:
            text += f" Default: {field.default}."
        if field.annotation is bool:
            extras = {"nargs": "?", "const": True, "metavar": "true|false"}
        elif typing.get_origin(field.annotation) is typing.Literal:
            extras = {"metavar": "|".join(typing.get_args(field.annotation))}
        elif key in _REPEATABLE:
            extras = {"nargs": "+", "action": "extend", "metavar": "NAME=VALUE"}
        elif key == "covariates":
            extras = {"nargs": "+", "action": "extend", "metavar": "[FILE:]NAME"}
        elif key == "region":
            extras = {"nargs": "+", "metavar": "W,E,S,N"}
        elif key == "hindcast":
            extras = {"nargs": "+", "metavar": "TEST:COVERAGE"}
        group.add_argument(_flag(key), help=text, **extras)


def _settings(options: argparse.Namespace, model: type[BaseModel]) -> dict[str, Any]:
    given = {key: getattr(options, key, None) for key in model.model_fields}
    return {
        key: ",".join(hide_credentials(value))
        if isinstance(value, list)
        else hide_credentials(value)
        for key, value in given.items()
        if value is not None
    }


def _interpolate(options: argparse.Namespace) -> None:
    settings = checked(Analysis, _settings(options, Analysis))
    from crugp.analysis.interpolate_file import interpolate_file

    interpolate_file(
        settings, options.output, options.figure, options.tables, options.cores, options.scheduler
    )
