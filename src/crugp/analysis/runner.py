"""Running blocks of work in order, here or on Dask, and keeping each result as it arrives."""

import ctypes
import hashlib
import itertools
import os
import pickle
import platform
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from crugp.analysis import NUMERICAL_CODE
from crugp.analysis.workers import Workers
from crugp.files import atomic, code_hash

Record = dict[str, np.ndarray]


@dataclass
class Runner:
    """How to run, which never changes what is computed.

    Attributes
    ----------
    cores
        Local worker processes.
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
                        save_record(saved, workers.result(future))
            self._workers, self._unsaved = None, {}
            workers.close()
        if self.checkpoints and failure is None:
            shutil.rmtree(self.checkpoints, ignore_errors=True)

    def map(
        self, function: Callable[..., Record], tasks: Iterable[tuple[Any, ...]], count: int
    ) -> Iterator[Record]:
        """Yield `function(*task)` for each of `count` tasks, with only a few in flight."""
        if count == 1:
            with threadpool_limits(1):
                yield function(*next(iter(tasks)))
            return
        waiting: deque[Callable[[], Record]] = deque()
        for task in tasks:
            waiting.append(self._start(function, task))
            if len(waiting) > (3 * self._workers.threads() if self._workers else 0):
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()

    def set_aside(self, record: Record) -> Callable[[], Record]:
        """Hold a result until it is wanted: on disk, if there is a folder for it."""
        if self.checkpoints is None:
            return lambda: record
        path = self.checkpoints / f"aside-{next(self._numbers)}.npz"
        save_record(path, record)
        return lambda: load_record(path)

    def _start(
        self, function: Callable[..., Record], task: tuple[Any, ...]
    ) -> Callable[[], Record]:
        saved = None
        if self.checkpoints:
            identity = pickle.dumps((code_hash(*NUMERICAL_CODE), function, task))
            saved = self.checkpoints / f"{hashlib.sha256(identity).hexdigest()[:24]}.npz"
            if saved.is_file():
                return lambda: load_record(saved)
        future = None
        if self.scheduler or self.cores > 1:
            self._workers = self._workers or Workers(self.cores, self.scheduler)
            future = self._workers.submit(_run, function, task)
            if saved:
                self._unsaved[future] = saved

        def finish() -> Record:
            result = self._workers.result(future) if self._workers else _run(function, task)
            if saved:
                save_record(saved, result)
                self._unsaved.pop(future, None)
            return result

        return finish


def _run(function: Callable[..., Record], task: tuple[Any, ...]) -> Record:
    _keep_freed_memory()
    # One BLAS thread gives the same bits wherever a block runs.
    with threadpool_limits(1):
        return function(*task)


@cache
def _keep_freed_memory() -> None:
    """Dask has glibc return memory at once, and faulting each matrix in again halves the speed."""
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 2**27)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


def blocks_folder(output: Path) -> Path:
    return output.with_name(f".{output.name}.blocks")


def save_record(path: Path, record: Record) -> None:
    with atomic(path) as scratch:
        np.savez(scratch, allow_pickle=False, **record)


def load_record(path: Path) -> Record:
    with np.load(path) as saved:
        return dict(saved)


def stack(records: list[Record]) -> Record:
    return {name: np.stack([record[name] for record in records]) for name in records[0]}


def concatenate(records: list[Record]) -> Record:
    return {name: np.concatenate([record[name] for record in records]) for name in records[0]}
