"""Starting the bundled workflow from an installed package."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from crugp.config.workflow import load_config, merge, read_config
from crugp.files import bundled

_TARGETS = ("all", "paper", "simulation", "theory")


def run_workflow(arguments: list[str], cores: int, scheduler: str | None) -> int:
    """Run Snakemake in the current folder with these arguments, and return its exit status."""
    config, arguments = _split_config(arguments)
    given = read_config(config) if config else {}
    given |= {"scheduler": scheduler} if scheduler else {}
    load_config(merge(read_config(bundled("config") / "config.yaml"), given), str(config))
    with tempfile.TemporaryDirectory(prefix=".crugp-", dir=".") as folder:
        # Snakemake's own reader knows only plain UTF-8, so it gets what we have read.
        copy = Path(folder, "config.json")
        copy.write_text(json.dumps(given), encoding="ascii")
        command = [sys.executable, "-m", "snakemake", "--configfile", str(copy)]
        command += ["--snakefile", str(bundled("Snakefile"))]
        command += ["--workflow-profile", str(bundled("workflow/profiles/default"))]
        command += ["--cores", str(cores)]
        with subprocess.Popen([*command, *arguments]) as snakemake:
            try:
                return snakemake.wait()
            except KeyboardInterrupt:
                snakemake.wait()
                raise


def _split_config(arguments: list[str]) -> tuple[Path | None, list[str]]:
    """The config file among the arguments, and the rest."""
    rest = [word for word in arguments if word != "--configfile"]
    for place, word in enumerate(rest):
        leads = place == 0 and word not in _TARGETS and not word.startswith(("-", "results/"))
        if leads or (word.lower().endswith((".yaml", ".yml")) and "=" not in word):
            return Path(word), rest[:place] + rest[place + 1 :]
    return None, rest
