# The checked config, and the lock on the folder.

import fcntl
import re
from pathlib import Path

from crugp.cli.console import job
from crugp.config.workflow import load_config
from crugp.data.fetch.credentials import hide_credentials
from crugp.workflow.folder import ResultsFolder

# Snakemake writes the config into each job's script, and params into its records.
config.update(hide_credentials(config))

with job():
    CONFIG = load_config(config, "config")
    FOLDERS = {name: ResultsFolder(name, settings) for name, settings in CONFIG.analyses.items()}
    # A missing file is reported here in one line, not later as a failure of the graph.
    for name in CONFIG.run:
        FOLDERS[name].check_paths()


wildcard_constraints:
    analysis="|".join(map(re.escape, CONFIG.analyses)),


def hold_lock():
    """Keep a second run out of this folder. Unlike Snakemake's lock, this dies with its run."""
    global LOCK
    LOCK = Path(".snakemake/crugp.lock").open("w")
    try:
        fcntl.flock(LOCK, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise SystemExit("crugp: error: another run is using this folder. Wait for it.")
    except OSError:
        pass  # Some cluster file systems have no locks.
