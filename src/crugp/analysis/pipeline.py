"""Running the stages: each task once, when its result is first asked for."""

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from crugp.analysis.stage import Stage, Task
from crugp.config.analysis import Analysis
from crugp.execution.runner import Runner

Made = TypeVar("Made")


@dataclass(frozen=True)
class Given:
    """What stands in for the files that the settings name.

    Attributes
    ----------
    source, learn_from, pattern_from, target
        Data in memory, in place of what the key of that name would read.
    hide
        A hindcast's way to take the hidden values out of a record, before it is learned from.
    hidden_years
        The years that hold those values.
    """

    source: xr.DataArray | xr.Dataset | pd.DataFrame | None = None
    learn_from: xr.DataArray | xr.Dataset | pd.DataFrame | None = None
    pattern_from: xr.DataArray | xr.Dataset | pd.DataFrame | None = None
    target: xr.DataArray | xr.Dataset | pd.DataFrame | None = None
    hide: Callable[[xr.Dataset], xr.Dataset] | None = None
    hidden_years: range = range(0)


class Store:
    """Where results go. This one, the API's, writes no file; the commands' subclasses do."""

    def path(self, name: str) -> Path | None:
        """Where to write the user's result of this name, or None if it is not wanted."""
        return None

    def discard(self, name: str) -> None:
        """Remove an earlier run's result of this name, which this run does not replace."""

    def recall(self, task: Task) -> Any:
        """The result that another process made, or NotImplemented if this one must make it."""
        return NotImplemented

    def keep(self, job: "Job", result: Any) -> Any:
        """Take a finished job's result, and return it in the form in which later stages get it."""
        return job.runner.set_aside(result) if isinstance(result, Iterator) else result


@dataclass
class Pipeline:
    """One analysis, with the `results` of the tasks that have run so far."""

    settings: Analysis
    runner: Runner
    store: Store = field(default_factory=Store)
    given: Given = field(default_factory=Given)
    results: dict[Task, Any] = field(default_factory=dict)
    _made_once: dict[Callable[..., Any], Any] = field(default_factory=dict, init=False)

    def run(self, *stages: Stage) -> None:
        """Run every task of these stages, in order, unless it has run."""
        for stage in stages:
            for task in stage.tasks(self.settings):
                self.result(task)

    def result(self, task: Task) -> Any:
        """A task's result, which is made now unless this pipeline or its store has it."""
        if task not in self.results:
            recalled = self.store.recall(task)
            self.results[task] = self._make(task) if recalled is NotImplemented else recalled
        return self.results[task]

    def job(self, stage: Stage, method: str | None = None) -> "Job":
        """The view of this pipeline that a stage's functions take."""
        return Job(self, Task(stage, method), stage.settings(self.settings))

    def changed(self, settings: Analysis, given: Given) -> "Pipeline":
        """A pipeline with other settings or targets, which keeps the results that still hold."""
        kept = {
            task: result
            for task, result in self.results.items()
            if task.stage.settings(settings) == task.stage.settings(self.settings)
        }
        return replace(self, settings=settings, given=given, results=kept)

    def _make(self, task: Task) -> Any:
        job = self.job(*task)
        result = self.store.keep(job, module_of(task.stage).run(job))
        for name in map(task.named, task.stage.may_write):
            if name not in job.written:
                self.store.discard(name)
        return result


@dataclass
class Job:
    """A task at work. It sees only the settings and the results that its stage declares."""

    pipeline: Pipeline
    task: Task
    settings: Analysis
    written: set[str] = field(default_factory=set)

    @property
    def method(self) -> str:
        """The method that the task is for. Only a stage with `methods` has one."""
        assert self.task.method
        return self.task.method

    @property
    def runner(self) -> Runner:
        """What runs blocks of work, here or on Dask."""
        return self.pipeline.runner

    @property
    def given(self) -> Given:
        """Any data in memory that stand in for files."""
        return self.pipeline.given

    def result(self, stage: Stage, method: str | None = None) -> Any:
        """An earlier stage's result for this job's method, or another; None if it has no task."""
        assert stage in self.task.stage.needs, f"{self.task.stage.name} must declare {stage.name}"
        tasks = stage.tasks(self.pipeline.settings, method or self.task.method)
        if not tasks:
            return None
        (task,) = tasks
        return self.pipeline.result(task)

    def once(self, make: Callable[["Job"], Made]) -> Made:
        """`make(job)`, shared by all the pipeline's jobs, so that it is made and logged once."""
        made = self.pipeline._made_once
        if make not in made:
            made[make] = make(self)
        return made[make]

    def path(self, name: str) -> Path | None:
        """Where the user's result of this name lies, or None if it is not wanted."""
        return self.pipeline.store.path(name)

    def write(self, name: str, writer: Callable[[Path, Any], None], content: Any) -> None:
        """Call `writer(path, content)` for one of the stage's results, if it is wanted."""
        assert name in self.task.outputs(self.pipeline.settings), f"{name} is not declared"
        path = self.path(name)
        if path is not None:
            writer(path, content)
            self.written.add(name)


def module_of(stage: Stage) -> ModuleType:
    """Import a stage's module. Each is loaded only by the processes that run it."""
    return importlib.import_module(stage.module_name)
