"""The workflow's jobs, run in this process and without Snakemake."""

from crugp.analysis.stage import Task
from crugp.config.analysis import Analysis
from crugp.workflow.folder import ResultsFolder
from crugp.workflow.jobs import run_task


def folder_of(**keys):
    """results/mine, under the current folder."""
    return ResultsFolder("mine", Analysis(**keys))


def out_of_date(folder, stage, method=None):
    """The tasks that Snakemake would run for this one, in order."""
    fresh = ResultsFolder(folder.name, folder.settings)
    found = {}

    def visit(task):
        earlier = [visit(needed) for needed in task.needs(folder.settings)]
        if any(earlier) or fresh.why_out_of_date(task):
            found[task] = None
        return task in found

    visit(Task(stage, method))
    return list(found)


def make(folder, stage, method=None):
    """Run what a task needs and then the task, and return the names of the jobs that ran."""
    tasks = out_of_date(folder, stage, method)
    for task in tasks:
        run_task(ResultsFolder(folder.name, folder.settings), task)
    return [task.named(task.stage.log) for task in tasks]
