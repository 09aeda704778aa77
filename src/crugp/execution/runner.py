"""Running blocks of work in order, here or on Dask, and keeping each result as it arrives."""

import itertools
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from crugp.analysis import NUMERICAL_CODE
from crugp.execution import archive
from crugp.execution.workers import Workers
from crugp.files import code_hash
from crugp.inference.linalg import keep_freed_memory, one_blas_thread
from crugp.inference.threaded import using_threads
from crugp.sharing import digest_of

Arrays = dict[str, np.ndarray]
Result = TypeVar("Result")  # Anything that `archive` can save.


@dataclass
class Runner:
    """How to run, which never changes what is computed.

    Attributes
    ----------
    cores
        Local worker processes, or the threads of a task that is alone.
    scheduler
        The address of a dask.distributed scheduler to use instead.
    checkpoints
        A folder for finished blocks, removed once all has succeeded.
    """

    cores: int = 1
    scheduler: str | None = None
    checkpoints: Path | None = None
    _workers: Workers | None = field(default=None, init=False, repr=False)
    _unsaved: dict[Any, Path] = field(default_factory=dict, init=False, repr=False)
    _numbers: Iterator[int] = field(default_factory=itertools.count, init=False, repr=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if workers := self._workers:
            # After a failure, blocks that finished ahead of their turn are worth keeping too.
            for future, saved in self._unsaved.items():
                with suppress(Exception):
                    if future.status == "finished":
                        _save(saved, workers.result(future))
            self._workers, self._unsaved = None, {}
            workers.close()
        if self.checkpoints and failure is None:
            shutil.rmtree(self.checkpoints, ignore_errors=True)

    def map(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], count: int
    ) -> Iterator[Result]:
        """Yield `function(*task)` for each of `count` tasks, with only a few in flight."""
        if count == 1:
            with one_blas_thread(), using_threads(self.cores):
                result = function(*next(iter(tasks)))
            yield result
            return
        waiting: deque[Callable[[], Result]] = deque()
        for task in tasks:
            waiting.append(self._start(function, task))
            if len(waiting) > (3 * self._workers.threads() if self._workers else 0):
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()

    def set_aside(self, result: Result) -> Callable[[], Result]:
        """Hold a result until it is wanted: on disk, if there is a folder for it."""
        if self.checkpoints is None:
            return lambda: result
        path = self.checkpoints / f"aside-{next(self._numbers)}.npz"
        _save(path, result)
        return lambda: archive.load(path, "result")

    def _start(
        self, function: Callable[..., Result], task: tuple[Any, ...]
    ) -> Callable[[], Result]:
        saved = None
        if self.checkpoints:
            identity = digest_of((code_hash(*NUMERICAL_CODE), function, task))
            saved = self.checkpoints / f"{identity}.npz"
            if saved.is_file():
                return lambda: archive.load(saved, "result")
        future = None
        if self.scheduler or self.cores > 1:
            self._workers = self._workers or Workers(self.cores, self.scheduler)
            future = self._workers.submit(_run, function, task)
            if saved:
                self._unsaved[future] = saved

        def finish() -> Result:
            result = self._workers.result(future) if self._workers else _run(function, task)
            if saved:
                _save(saved, result)
                self._unsaved.pop(future, None)
            return result

        return finish


def _run(function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    keep_freed_memory()  # Dask has glibc return memory at once, which halves the speed.
    # One BLAS thread gives the same bits wherever a block runs.
    with one_blas_thread():
        return function(*task)


def blocks_folder(output: Path) -> Path:
    return output.with_name(f".{output.name}.blocks")


def _save(path: Path, result: object) -> None:
    archive.save(path, [("result", result)])


def stack(rows: list[Arrays]) -> Arrays:
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def concatenate(rows: list[Arrays]) -> Arrays:
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
