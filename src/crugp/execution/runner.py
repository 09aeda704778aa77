"""Running blocks of work in order, here or on Dask, and keeping each result as it arrives."""

import shutil
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

from crugp.execution import archive
from crugp.execution.code import code_hash
from crugp.execution.workers import Workers
from crugp.inference.linalg import keep_freed_memory, one_blas_thread
from crugp.inference.threaded import using_threads
from crugp.sharing import digest_of

Result = TypeVar("Result")  # Anything that `archive` can save.

# Enough that no worker waits for its next task, and few enough to bound the memory.
_TASKS_AHEAD_OF_A_WORKER = 3


@dataclass
class Runner:
    """Where work runs, which never changes what is computed. Use it in a `with` block.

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
    # Each of Dask's futures whose result is not yet in its checkpoint file, and that file.
    _unsaved: dict[Any, Path] = field(default_factory=dict, init=False, repr=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._workers:
            # After a failure, blocks that finished ahead of their turn are worth keeping too.
            for future, checkpoint in self._unsaved.items():
                with suppress(Exception):
                    if future.status == "finished":
                        archive.save(checkpoint, self._workers.result(future))
            self._unsaved = {}
            self._workers.close()
            self._workers = None
        if self.checkpoints and failure is None:
            shutil.rmtree(self.checkpoints, ignore_errors=True)
        elif self.checkpoints:
            with suppress(OSError):  # The folder stays only if it holds finished blocks.
                for path in self.checkpoints.glob("aside-*"):
                    path.unlink()
                self.checkpoints.rmdir()

    def map(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], count: int
    ) -> Iterator[Result]:
        """Yield `function(*task)` for each of `count` tasks in order, with only a few in flight."""
        if count == 1:
            only_task = next(iter(tasks))
            with one_blas_thread(), using_threads(self.cores):
                result = function(*only_task)
            yield result
            return
        waiting: deque[Callable[[], Result]] = deque()
        for task in tasks:
            waiting.append(self._start(function, task))
            workers = self._workers.threads() if self._workers else 0
            if len(waiting) > _TASKS_AHEAD_OF_A_WORKER * workers:
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()

    def set_aside(self, items: Iterable[tuple[str, Result]]) -> Mapping[str, Result]:
        """Hold named results until they are wanted: on disk, if there is a folder for it."""
        if self.checkpoints is None:
            return dict(items)
        path = self.checkpoints / f"aside-{uuid.uuid4().hex}.npz"
        archive.save(path, iter(items))
        return archive.load(path)

    def _start(
        self, function: Callable[..., Result], task: tuple[Any, ...]
    ) -> Callable[[], Result]:
        """Start a task, unless an earlier run finished it. Returns what waits for its result."""
        checkpoint = None
        if self.checkpoints:
            identity = digest_of((code_hash(function.__module__), function, task))
            checkpoint = self.checkpoints / f"{identity}.npz"
            if checkpoint.is_file():
                return lambda: archive.load(checkpoint)
        future = None
        if self.scheduler or self.cores > 1:
            self._workers = self._workers or Workers(self.cores, self.scheduler)
            future = self._workers.submit(_run, function, task)
            if checkpoint:
                self._unsaved[future] = checkpoint

        def finish() -> Result:
            result = self._workers.result(future) if self._workers else _run(function, task)
            if checkpoint:
                archive.save(checkpoint, result)
                self._unsaved.pop(future, None)
            return result

        return finish


def checkpoints_beside(output: Path) -> Path:
    """The hidden folder in which the finished blocks of an output wait until it is complete."""
    return output.with_name(f".{output.name}.blocks")


def _run(function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    keep_freed_memory()  # Dask has glibc return memory at once, which halves the speed.
    # One BLAS thread gives the same bits wherever a block runs.
    with one_blas_thread():
        return function(*task)
