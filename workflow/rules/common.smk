# The checked config, and what the rules ask of it.

import fcntl
import re
from pathlib import Path

from crugp.analysis import NUMERICAL_CODE
from crugp.config.analysis import KRIGING_OF, STAGE_KEYS
from crugp.config.workflow import load_config, merge, read_config
from crugp.cli.console import job
from crugp.data.fetch.credentials import hide_credentials
from crugp.data.fetch.download import cache_path
from crugp.data.fetch.inputs import (
    copy_state,
    learning_source,
    remote_sources,
    source_files,
    target_files,
)
from crugp.files import bundled, code_hash
from crugp.workflow.receipts import force_unless
from crugp.threads import (
    for_fitting,
    for_hindcasting,
    for_learning,
    for_predicting,
    for_sampling,
    for_series,
)

# Snakemake writes the config into each job's script, and params into its records.
config.update(hide_credentials(config))


def readings_of(analysis):
    """The settings of each source that an analysis reads: its own, and any to learn from."""
    return list(filter(None, (analysis, learning_source(analysis))))


with job():
    CONFIG = load_config(merge(read_config(bundled("config") / "config.yaml"), config), "config")
    # A missing file is reported here in one line, not later as a failure of the graph.
    for name in CONFIG.run:
        for reading in readings_of(CONFIG.analyses[name]):
            source_files(reading)
        target_files(CONFIG.analyses[name])

DOWNLOADS = {
    cache_path(source).name: source
    for analysis in CONFIG.analyses.values()
    for reading in readings_of(analysis)
    for source in remote_sources(reading)
}
COPY_NOTE = "results/.downloads/work/{file}.copy"
FITTING_CODE = code_hash(*NUMERICAL_CODE)
LEARNING_CODE = FITTING_CODE + code_hash("data", "output/learned_file.py")


wildcard_constraints:
    analysis="|".join(map(re.escape, CONFIG.analyses)),
    method="kile|kale|hmc|hmc0",


def analysis_of(wildcards):
    return CONFIG.analyses[wildcards.analysis]


def files_read(reading):
    """A download is stood for by the note of its copy."""
    names = [cache_path(source).name for source in remote_sources(reading)]
    notes = [COPY_NOTE.format(file=name) for name in names]
    return notes + source_files(reading, remote=False)


def sources_of(wildcards):
    return files_read(analysis_of(wildcards))


def learning_sources_of(wildcards):
    return [file for reading in readings_of(analysis_of(wildcards)) for file in files_read(reading)]


def covariance_of(wildcards):
    is_learned = analysis_of(wildcards).covariance == "learned"
    return [f"results/{wildcards.analysis}/covariance.nc"] * is_learned


def check_copy(wildcards):
    """A copy that was deleted is downloaded again, and one that was replaced is read again."""
    note = COPY_NOTE.format(file=wildcards.file)
    return force_unless(workflow, note, copy_state(DOWNLOADS[wildcards.file]))


def settings_for(stage):
    """Only the keys that decide a stage, so that changing another does not rerun it."""
    return lambda wildcards: analysis_of(wildcards).model_dump_json(include=STAGE_KEYS[stage])


def methods_of(wildcards):
    return list(analysis_of(wildcards).chosen_methods)


def for_each_method(pattern, among=tuple(KRIGING_OF)):
    return lambda wildcards: [
        pattern.format(analysis=wildcards.analysis, method=method)
        for method in methods_of(wildcards)
        if method in among
    ]


def results_of(wildcards):
    """The NetCDF files that figures and the report are drawn from."""
    methods = methods_of(wildcards)
    sampled = [method for method in methods if method != KRIGING_OF[method]]
    return [f"{method}.nc" for method in methods] + [f"{method}_posterior.nc" for method in sampled]


def fit_of(wildcards):
    return f"results/{wildcards.analysis}/work/{KRIGING_OF[wildcards.method]}_fit.npz"


def chains_of(wildcards):
    is_sampled = wildcards.method != KRIGING_OF[wildcards.method]
    return [f"results/{wildcards.analysis}/work/{wildcards.method}_chains.npz"] * is_sampled


def values_of(wildcards):
    """The most in a field. Snakemake asks again before a job starts, when this is known."""
    path = Path(f"results/{wildcards.analysis}/work/size.txt")
    return int(path.read_text()) if path.is_file() else 0


def threads_of(wildcards, count, *more):
    """A thread is mostly a local Dask worker, and a scheduler brings its own."""
    return 1 if CONFIG.scheduler else count(analysis_of(wildcards), *more)


def series_threads(wildcards):
    return threads_of(wildcards, for_series)


def sampling_threads(wildcards):
    cores = workflow.resource_settings.cores or 1
    return threads_of(wildcards, for_sampling, values_of(wildcards), cores)


def predicting_threads(wildcards):
    return threads_of(wildcards, for_predicting, wildcards.method, values_of(wildcards))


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
