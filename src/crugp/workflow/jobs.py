"""A job of the workflow: one task of the pipeline, from the files of earlier jobs to its own."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from crugp.analysis.pipeline import Job, Pipeline, Store, module_of
from crugp.analysis.sequence import PREPARE
from crugp.analysis.stage import DataSize, Task
from crugp.errors import InputError
from crugp.execution import archive
from crugp.execution.runner import Runner, checkpoints_beside
from crugp.files import atomic
from crugp.inference.linalg import one_blas_thread
from crugp.output.writing import in_blocks, open_result
from crugp.progress import only_errors_from
from crugp.workflow.folder import SIZE_NOTE, ResultsFolder
from crugp.workflow.receipts import write_receipt


@dataclass
class FolderStore(Store):
    """The workflow's store. It makes one `task`, and reads every other's result from its file."""

    folder: ResultsFolder
    task: Task
    files: set[Path] = field(default_factory=set)  # What the task has written.

    def path(self, name: str) -> Path:
        return self.folder.path / name

    def discard(self, name: str) -> None:
        self.path(name).unlink(missing_ok=True)

    def recall(self, task: Task) -> Any:
        if task == self.task:
            return NotImplemented
        assert task.stage.result_file, f"{task.stage.name} hands no result on"
        path = self.path(task.named(task.stage.result_file))
        return archive.load(path) if path.suffix == ".npz" else module_of(task.stage).load(path)

    def keep(self, job: Job, result: Any) -> Any:
        self.files.update(map(self.path, job.written))
        name = job.task.stage.result_file
        if name and name.endswith(".npz"):
            path = self.path(job.task.named(name))
            archive.save(path, result)
            self.files.add(path)
        return result


def run_task(
    folder: ResultsFolder, task: Task, cores: int = 1, scheduler: str | None = None
) -> None:
    """Make a task's files and then its receipt, unless the work before it is out of date."""
    if not task.stage.applies(folder.settings):
        raise InputError(f"The analysis {folder.name} has no stage {task.stage.name}.")
    # Taken first, so that an input that changes during the job makes its receipt fail.
    made_from = folder.made_from(task)
    for needed in task.needs(folder.settings):
        if fault := folder.why_out_of_date(needed):
            raise InputError(f"{fault}. Run the workflow again.")
    receipt = folder.receipt(task)
    store = FolderStore(folder, task)
    # Jobs share the machine, and each has only its own cores.
    with one_blas_thread(), Runner(cores, scheduler, checkpoints_beside(receipt)) as runner:
        pipeline = Pipeline(folder.settings, runner, store)
        pipeline.result(task)
        if task.stage is PREPARE:
            _look_ahead(pipeline, store)
    write_receipt(receipt, made_from, store.files)


def _look_ahead(pipeline: Pipeline, store: FolderStore) -> None:
    """The first job also runs the preflight, and notes how large the fields are."""
    from crugp.analysis.preflight import preflight

    # This job's log outlives a change of the later keys, and so must hold no notes about them.
    with only_errors_from("crugp"):
        preflight(pipeline)
    with open_result(store.path("observations.nc")) as observations:
        size = DataSize(
            places=observations["observed"][0].size,
            most_values=max(map(_most_values, in_blocks(observations[["observed"]]))),
        )
    with atomic(store.path(SIZE_NOTE)) as scratch:
        scratch.write_text(json.dumps(size._asdict()), encoding="ascii")


def _most_values(block: xr.Dataset) -> int:
    observed = block["observed"]
    return int(observed.count(observed.dims[1:]).max())
