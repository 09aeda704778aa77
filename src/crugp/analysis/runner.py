"""Running blocks of work in order, here or on Dask, and keeping each result as it arrives."""

import ctypes
import hashlib
import itertools
import logging
import os
import pickle
import platform
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from crugp.analysis import NUMERICAL_CODE
from crugp.errors import InputError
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
    _client: Any = field(default=None, init=False, repr=False)
    _numbers: Iterator[int] = field(default_factory=itertools.count, init=False, repr=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if client := self._client:
            cluster, self._client = client.cluster, None
            client.close()
            if cluster:
                cluster.close()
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
            if len(waiting) > (3 * sum(self._client.nthreads().values()) if self._client else 0):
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
            future = self._connect().submit(_run, function, _Opaque(task), pure=False)

        def finish() -> Record:
            result = future.result() if future else _run(function, _Opaque(task))
            if saved:
                save_record(saved, result)
            return result

        return finish

    def _connect(self) -> Any:
        if self._client is None:
            from distributed import Client, LocalCluster

            if self.scheduler:
                try:
                    self._client = Client(self.scheduler, timeout=10, set_as_default=False)
                except (OSError, ValueError):
                    raise InputError(
                        f"No Dask scheduler answers at {self.scheduler}. Check the address, or "
                        "leave `scheduler` out to run here."
                    ) from None
            else:
                cluster = LocalCluster(
                    n_workers=self.cores,
                    threads_per_worker=1,
                    memory_limit=0,
                    dashboard_address=None,
                    silence_logs=logging.CRITICAL,
                )
                self._client = Client(cluster, set_as_default=False)
        return self._client


class _Opaque:
    """Arguments that Dask must pass on as they are, without looking inside."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _run(function: Callable[..., Record], task: _Opaque) -> Record:
    _keep_freed_memory()
    # One BLAS thread gives the same bits wherever a block runs.
    with threadpool_limits(1):
        return function(*task.arguments)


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
