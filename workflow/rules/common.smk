# The checked config, and what the rules ask of it.

import fcntl
import re
from pathlib import Path

from crugp.analysis import NUMERICAL_CODE
from crugp.config.analysis import KRIGING_OF, STAGE_KEYS
from crugp.config.workflow import load_config, merge, read_config
from crugp.console import job
from crugp.data.fetch.download import cache_path, is_remote
from crugp.data.fetch.inputs import source_files, target_files
from crugp.files import bundled, code_hash

with job():
    CONFIG = load_config(merge(read_config(bundled("config") / "config.yaml"), config), "config")
    # A missing file is reported here in one line, not later as a failure of the graph.
    for name in CONFIG.run:
        source_files(CONFIG.analyses[name])
        target_files(CONFIG.analyses[name])

DOWNLOADS = {
    cache_path(analysis.source).name: analysis.source
    for analysis in CONFIG.analyses.values()
    if is_remote(analysis.source)
}
FITTING_CODE = code_hash(*NUMERICAL_CODE)


wildcard_constraints:
    analysis="|".join(map(re.escape, CONFIG.analyses)),
    method="kile|kale|hmc|hmc0",
    chain=r"\d+",


def analysis_of(wildcards):
    return CONFIG.analyses[wildcards.analysis]


def settings_for(stage):
    """Only the keys that a stage reads, so that changing another does not rerun it."""
    return lambda wildcards: analysis_of(wildcards).model_dump_json(include=STAGE_KEYS[stage])


def methods_of(wildcards):
    return list(analysis_of(wildcards).chosen_methods)


def for_each_method(pattern, among=tuple(KRIGING_OF)):
    return lambda wildcards: [
        pattern.format(analysis=wildcards.analysis, method=method)
        for method in methods_of(wildcards)
        if method in among
    ]


def fit_of(wildcards):
    return f"results/{wildcards.analysis}/work/{KRIGING_OF[wildcards.method]}_fit.npz"


def chains_of(wildcards):
    count = 0 if wildcards.method in ("kile", "kale") else analysis_of(wildcards).chains
    stem = f"results/{wildcards.analysis}/work/{wildcards.method}"
    return [f"{stem}_chain{chain}.npz" for chain in range(count)]


def series_threads(wildcards):
    """A single field takes one thread; a series takes a Dask worker a thread, up to 16."""
    return 1 if analysis_of(wildcards).fields == 1 or CONFIG.scheduler else 16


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
