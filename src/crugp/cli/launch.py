"""Starting the bundled workflow from an installed package."""

import getpass
import json
import logging
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from crugp.config.workflow import load_config, merge, read_config
from crugp.data.fetch.credentials import hide_credentials
from crugp.errors import InputError
from crugp.files import bundled, scratch_beside, user_cache

log = logging.getLogger(__name__)

_TARGETS = ("all", "paper", "simulation", "theory")
_CONFIG_FLAGS = ("--configfile", "--configfiles")
_PROFILE_FLAGS = ("--profile", "--workflow-profile")
_URL = re.compile(r"""(?i)https?://[^\s'"}]*[^\s'"},]""")


def run_workflow(
    arguments: list[str], cores: int | None, scheduler: str | None, full_log: bool
) -> int:
    """Run Snakemake in the current folder with these arguments, and return its exit status."""
    # Snakemake logs its command line.
    arguments = [_URL.sub(lambda url: hide_credentials(url[0]), word) for word in arguments]
    configs, arguments = _split_configs(arguments)
    given: dict[str, Any] = {}
    for config in configs:
        given = merge(given, hide_credentials(read_config(config)))
    if scheduler:
        given["scheduler"] = scheduler
    origin = " with ".join(map(str, configs)) or "config"
    load_config(given, origin)
    # Snakemake's own reader knows only plain UTF-8, so it gets what we have read. The copy lies in
    # this folder, where a cluster's nodes can reach it.
    with scratch_beside(Path("config.json")) as copy:
        copy.write_text(json.dumps(given), encoding="ascii")
        command = [sys.executable, "-m", "crugp.cli.terminal.driver", "--configfile", str(copy)]
        command += ["--snakefile", str(bundled("Snakefile"))]
        command += ["--workflow-profile", str(bundled("workflow/profiles/default"))]
        if cores:
            command += ["--cores", str(cores)]
        if full_log:
            command.append("--full-log")
        with subprocess.Popen([*command, *arguments], env=_environment()) as snakemake:
            try:
                status = snakemake.wait()
            except KeyboardInterrupt:
                snakemake.wait()
                raise
    if status < 0:
        log.error("Snakemake was killed. The same command carries on from the finished work.")
    return status


def _environment() -> dict[str, str]:
    """Our environment, with the user name and cache that Snakemake needs and containers lack."""
    environment = dict(os.environ)
    try:
        getpass.getuser()
    except (KeyError, OSError):
        environment["USER"] = str(os.getuid())
    if user_cache() is None:
        environment["XDG_CACHE_HOME"] = cache = str(Path(".snakemake/cache").absolute())
        environment.setdefault("HOME", cache)
        environment.setdefault("MPLCONFIGDIR", f"{cache}/matplotlib")
    return environment


def _split_configs(arguments: list[str]) -> tuple[list[Path], list[str]]:
    """The config files among the arguments, in order, and the rest.

    >>> _split_configs(["a.yaml", "-n", "--configfile", "b.json", "c.yml", "paper"])[1]
    ['-n', 'paper']
    """
    configs = []
    rest = []
    flag = ""  # The latest one.
    for place, word in enumerate(arguments):
        if word.startswith("-"):
            flag, equals, value = word.partition("=")
            if flag not in _CONFIG_FLAGS:
                rest.append(word)
            elif equals:
                configs.append(value)
            elif place + 1 == len(arguments):
                raise InputError(f"{flag} names no file. Put a config file after it.")
            continue
        before = arguments[place - 1] if place else ""
        is_target = word in _TARGETS or word.startswith("results/")
        is_yaml = word.lower().endswith((".yaml", ".yml")) and "=" not in word
        leads = before in _CONFIG_FLAGS or (place == 0 and not is_target)
        follows = flag in _CONFIG_FLAGS and not is_target and Path(word).is_file()
        if leads or follows or (is_yaml and before not in _PROFILE_FLAGS):
            configs.append(word)
        else:
            rest.append(word)
    return list(map(Path, configs)), rest
