"""The command line's subcommands and flags. Each key of an analysis gives a flag."""

import argparse
import re
import typing
from pathlib import Path
from typing import Any, NoReturn

from pydantic import BaseModel
from pydantic.fields import FieldInfo

import crugp
from crugp.cli.console import usable_cores
from crugp.config.analysis import METHODS, Analysis
from crugp.config.data import DataSettings
from crugp.config.keys import Topic, topic_of
from crugp.data.fetch.credentials import hide_credentials

# Flags that take several words, and how the help shows one. Repeating the first kind adds to it.
_REPEATABLE = {
    "select": "NAME=VALUE",
    "parameters": "NAME=VALUE",
    "priors": "NAME=VALUE",
    "boxes": "NAME=VALUE",
    "covariates": "[FILE:]NAME",
    "changes": "'YEARS [minus YEARS]'",
}
_SEVERAL_WORDS = {"region": "W,E,S,N", "hindcast": "TEST:COVERAGE"}
_KEYS_TOO = "Each flag under the headings that follow the options is also a key of a config file."


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # So that `--region -180,180,45,85` is a value, not a flag.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"crugp: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of `crugp` and its three subcommands."""
    parser = _Parser(prog="crugp", description=str(crugp.__doc__).partition("\n")[0])
    parser.add_argument("--version", action="version", version=f"crugp {crugp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_Parser)
    _add_run(commands)
    _add_interpolate(commands)
    _add_inspect(commands)
    return parser


def _add_run(commands: Any) -> None:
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


def _add_interpolate(commands: Any) -> None:
    interpolate = commands.add_parser(
        "interpolate",
        help="map a file with one method, without Snakemake",
        usage="crugp interpolate FILE -o OUT.nc [options]",
        description=f"Map a file with one method. {_KEYS_TOO}",
    )
    interpolate.add_argument(
        "source", metavar="FILE", help=Analysis.model_fields["source"].description
    )
    interpolate.add_argument(
        "-o",
        "--output",
        required=True,
        type=_path,
        metavar="OUT.nc",
        help="the file to write: NetCDF, or by its suffix .csv or .tif",
    )
    interpolate.add_argument(
        "--method",
        "--methods",
        dest="methods",
        default="kale",
        type=str.lower,
        choices=METHODS,
        help="default: kale",
    )
    interpolate.add_argument("--figure", type=_path, metavar="MAP.png", help="also draw the map")
    interpolate.add_argument(
        "--tables",
        type=_path,
        metavar="FOLDER",
        help="also write parameters, scores and area means",
    )
    interpolate.add_argument(
        "-q", "--quiet", action="store_true", help="log only warnings and errors"
    )
    _add_running(interpolate)
    _add_keys(interpolate, Analysis)


def _add_inspect(commands: Any) -> None:
    inspect = commands.add_parser(
        "inspect",
        help="show what a file holds and how it would be read",
        usage="crugp inspect FILE [options]",
        description=f"Show what a file holds and how it would be read. {_KEYS_TOO}",
    )
    inspect.add_argument("source", metavar="FILE", help=Analysis.model_fields["source"].description)
    _add_keys(inspect, DataSettings)


def _add_running(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where the work runs."""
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


def _path(text: str) -> Path:
    return Path(text).expanduser()  # A shell leaves the ~ in `--output=~/map.nc`.


def flag_of(key: str) -> str:
    """The flag of a config key: `location_variance` is `--location-variance`."""
    return "--" + key.replace("_", "-")


def _add_keys(parser: argparse.ArgumentParser, model: type[BaseModel]) -> None:
    """Add a flag for each of a model's keys, under the heading of its topic."""
    groups = {topic: parser.add_argument_group(topic.value) for topic in Topic}
    for key, field in model.model_fields.items():
        if key in ("source", "methods"):
            continue
        text = str(field.description).replace("%", "%%")
        if field.default not in (None, {}, ()) and field.annotation is not bool:
            text += f" Default: {field.default}."
        groups[topic_of(field)].add_argument(flag_of(key), help=text, **_form_of(key, field))


def _form_of(key: str, field: FieldInfo) -> dict[str, Any]:
    """How many words a key's flag takes, and how the help shows them."""
    if field.annotation is bool:
        return {"nargs": "?", "const": True, "metavar": "true|false"}
    if typing.get_origin(field.annotation) is typing.Literal:
        return {"metavar": "|".join(typing.get_args(field.annotation))}
    if key in _REPEATABLE:
        return {"nargs": "+", "action": "extend", "metavar": _REPEATABLE[key]}
    if key in _SEVERAL_WORDS:
        return {"nargs": "+", "metavar": _SEVERAL_WORDS[key]}
    return {}


def settings_in(options: argparse.Namespace, model: type[BaseModel]) -> dict[str, Any]:
    """The keys of `model` that the command line sets, spelled as a config would spell them."""
    settings = {}
    for key in model.model_fields:
        value = hide_credentials(getattr(options, key, None))
        if value is not None:
            settings[key] = ",".join(value) if isinstance(value, list) else value
    return settings
