"""Starting each job in a process of its own, without loading the libraries again for each.

A new Python takes one or two seconds to import xarray, SciPy and Dask, which is longer than most
jobs of a small analysis work. So one server imports them, and each job is a fork of that server.
"""

import gc
import multiprocessing
import resource
import sys
import time
from pathlib import Path
from subprocess import CalledProcessError

from crugp.analysis.sequence import STAGES
from crugp.analysis.stage import Task
from crugp.cli import console
from crugp.config.analysis import Analysis
from crugp.files import atomic
from crugp.workflow.folder import ResultsFolder

# What nearly every job loads. xarray imports the last three as soon as it handles an array.
_PRELOADED = [
    "crugp.workflow.jobs",
    "crugp.analysis.stages.predict",
    "dask.array",
    "distributed",
    "pint",
]


def run_in_new_process(
    folder: ResultsFolder, task: Task, *, log: str, cores: int, scheduler: str | None
) -> None:
    """Run one task of the workflow and wait for it. If it fails, its log says why."""
    arguments = (folder.name, folder.settings, task.stage.name, task.method, log, cores, scheduler)
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload(_PRELOADED)
    process: multiprocessing.process.BaseProcess = forks.Process(target=_run, args=arguments)
    try:
        process.start()
    except OSError:  # The server needs a socket, which a very long TMPDIR rules out.
        process = multiprocessing.get_context("spawn").Process(target=_run, args=arguments)
        process.start()
    process.join()
    if process.exitcode:
        raise CalledProcessError(process.exitcode, task.named(task.stage.log))


def _run(
    name: str,
    settings: Analysis,
    stage_name: str,
    method: str | None,
    log: str,
    cores: int,
    scheduler: str | None,
) -> None:
    """The body of a job's process. It takes only what can be pickled."""
    from crugp.workflow.jobs import run_task

    # Otherwise the collector would search all that was preloaded, and so copy its memory.
    gc.freeze()
    (stage,) = (stage for stage in STAGES if stage.name == stage_name)
    with console.job(log):
        start = time.perf_counter()
        run_task(ResultsFolder(name, settings), Task(stage, method), cores, scheduler)
        _note_cost(Path(log).with_suffix(".tsv"), time.perf_counter() - start)


def _note_cost(path: Path, seconds: float) -> None:
    """Write a job's seconds, the MB of its largest process, and its seconds of CPU.

    Snakemake's own `benchmark` would measure all the running jobs together, and slow them.
    """
    usages = [
        resource.getrusage(whose) for whose in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    ]
    units_a_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    megabytes = max(usage.ru_maxrss for usage in usages) / units_a_megabyte
    cpu_seconds = sum(usage.ru_utime + usage.ru_stime for usage in usages)
    with atomic(path) as scratch:
        table = f"s\tmax_rss\tcpu_time\n{seconds:.2f}\t{megabytes:.0f}\t{cpu_seconds:.2f}\n"
        scratch.write_text(table, encoding="ascii")
