# A rule for each stage that crugp/analysis/sequence.py declares.

from crugp.analysis.sequence import PREPARE, STAGES
from crugp.analysis.stage import Task, Workload
from crugp.workflow.job_process import run_in_new_process


def task_of(stage, wildcards):
    return Task(stage, wildcards.get("method"))


def inputs_of(stage, wildcards):
    """What must be made first: earlier stages, downloads, and any other analysis's results.

    The user's own files are not listed. Snakemake would go by their times, and read braces in their
    names as wildcards. The receipts go by their content.
    """
    folder = FOLDERS[wildcards.analysis]
    folder.check_paths()
    earlier = [folder.receipt(task) for task in task_of(stage, wildcards).needs(folder.settings)]
    names = (cache_path(source).name for source in downloads_of(folder.settings))
    downloads = [ancient(COPY_NOTE.format(file=name)) for name in names]
    read = stage.reads(folder.settings)
    other_results = [path for path in read if path.parent in RESULT_FOLDERS]
    # Nothing starts before the first job's preflight, even if it takes no result from that job.
    preflight = [] if stage is PREPARE else [ancient(folder.path / PREPARE.result_file)]
    return [*earlier, *downloads, *other_results, *preflight]


def outputs_of(stage):
    """The files that can be asked for by name. The receipt lists these and all the others."""
    names = dict.fromkeys(filter(None, (stage.result_file, *stage.writes)))
    return ["results/{analysis}/" + name for name in names]


def stage_threads(stage, wildcards):
    """A thread is mostly a local Dask worker, and a scheduler brings its own."""
    if CONFIG.scheduler:
        return 1
    folder = FOLDERS[wildcards.analysis]
    # Snakemake asks again just before a job starts, when the size of the data is known.
    cores = workflow.resource_settings.cores
    if cores:
        cores = max(cores // len(CONFIG.run), 1)
    method = wildcards.get("method")
    return stage.threads(Workload(folder.settings, method, folder.data_size(), cores))


def stage_made_from(stage, wildcards):
    return FOLDERS[wildcards.analysis].made_from(task_of(stage, wildcards))


def of_wildcards(function, stage):
    return lambda wildcards: function(stage, wildcards)


STAGE_NAMED = {stage.name: stage for stage in STAGES}
RESULT_FOLDERS = {folder.path for folder in FOLDERS.values()}
MADE_FROM = {stage.name: of_wildcards(stage_made_from, stage) for stage in STAGES}

for stage in STAGES:

    rule:
        name:
            stage.name
        input:
            of_wildcards(inputs_of, stage),
        output:
            outputs_of(stage),
        log:
            "results/{analysis}/logs/" + stage.log + ".log",
        wildcard_constraints:
            method="|".join(stage.methods),
        priority: stage.priority
        threads: of_wildcards(stage_threads, stage)
        run:
            run_in_new_process(
                FOLDERS[wildcards.analysis],
                task_of(STAGE_NAMED[rule], wildcards),
                log=log[0],
                cores=threads,
                scheduler=CONFIG.scheduler,
            )
