"""Dask's workers, local or a scheduler's, and what can go wrong with them."""

import logging
import pickle
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from crugp.errors import InputError
from crugp.execution.code import package_hash
from crugp.sharing import pack

log = logging.getLogger(__name__)

# Taken on import, so that a worker started before an upgrade answers for the code that it runs.
CODE = package_hash()
POLL_SECONDS = 3.0  # How soon a scheduler without workers is noticed.
_REMINDER_SECONDS = 60.0  # How often the log repeats that.


class Workers:
    """`cores` local processes, or the workers of the scheduler at an address."""

    def __init__(self, cores: int, scheduler: str | None) -> None:
        import dask
        from distributed import Client, LocalCluster

        self._scheduler = scheduler
        self._next_reminder = 0.0
        self._parts: dict[str, Any] = {}  # A future for each shared part, by its digest.
        if scheduler:
            try:
                self._client = Client(scheduler, timeout=10, set_as_default=False)
            except (OSError, ValueError):
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}. Check the address, or leave "
                    "`scheduler` out to run here."
                ) from None
        else:
            # Its profiler would interrupt each worker a hundred times a second.
            with dask.config.set({"distributed.worker.profile.enabled": False}):
                cluster = LocalCluster(
                    n_workers=cores,
                    threads_per_worker=1,
                    memory_limit=0,
                    dashboard_address=None,
                    silence_logs=logging.CRITICAL,
                )
            self._client = Client(cluster, set_as_default=False)

    def close(self) -> None:
        """Disconnect, and stop the workers if they are local."""
        cluster = self._client.cluster
        self._client.close()
        if cluster:
            cluster.close()

    def threads(self) -> int:
        """How many tasks the workers can run at once just now."""
        try:
            return sum(self._client.nthreads().values())
        except (OSError, RuntimeError):
            raise self._lost() from None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start a call. It travels as bytes, which only a worker with our code will open."""
        if self._client.status != "running":
            raise self._lost()
        call, shared = pack((function, arguments))
        for digest in shared.keys() - self._parts.keys():
            self._parts[digest] = self._submit(bytes, pickle.dumps(shared[digest]))
        parts = {digest: self._parts[digest] for digest in shared}
        return self._submit(_gate(), CODE, call, parts)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            # Dask would have us scatter it, but what is scattered is lost with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, key=f"crugp-{uuid.uuid4().hex}")

    def result(self, future: Any) -> Any:
        """Wait for a call that `submit` started, and return its value."""
        from distributed import KilledWorker

        try:
            stranger, value = self._wait(future)
        except KilledWorker as error:
            raise InputError(
                f"A block of steps killed its Dask worker ({error.last_worker.address}) each time "
                "it was tried, most likely for lack of memory. Use fewer cores, workers with "
                "more memory, a coarser target or fewer members. A command that is run again "
                "carries on from the finished blocks."
            ) from None
        except CancelledError:
            raise self._lost() from None
        if stranger:
            raise InputError(
                f"The Dask worker at {stranger} has other crugp code than this, or none, and could "
                "give other numbers. Install this same crugp for every worker, and restart them."
            )
        return value

    def _wait(self, future: Any) -> Any:
        while not future.done():
            try:
                future.exception(timeout=POLL_SECONDS)
            except TimeoutError:
                self._say_if_alone()
        return future.result()

    def _say_if_alone(self) -> None:
        """Waiting is right for a cluster that grows on demand, but not waiting in silence."""
        if self._scheduler and time.monotonic() >= self._next_reminder and not self.threads():
            self._next_reminder = time.monotonic() + _REMINDER_SECONDS
            log.warning(
                "Waiting for a worker: the Dask scheduler at %s has none. Start one with `dask "
                "worker %s`, or stop and leave `scheduler` out to run here.",
                self._scheduler,
                self._scheduler,
            )

    def _lost(self) -> InputError:
        return InputError(
            f"The Dask scheduler at {self._scheduler or 'this machine'} stopped answering, or "
            "cancelled the work. A command that is run again carries on from the finished blocks."
        )


def _gate() -> Callable[..., tuple[str | None, Any]]:
    """What a worker runs. It returns (None, the value), or its address if its code differs."""

    # A nested function is pickled whole, so it is this one that runs, whatever the worker has.
    def run_if_same_code(code: str, call: bytes, parts: dict[str, bytes]) -> tuple[str | None, Any]:
        from distributed import get_worker

        try:
            from crugp.execution.workers import CODE as own
            from crugp.sharing import unpack
        except ImportError:
            own = ""
        if own != code:
            return get_worker().address, None
        function, arguments = unpack(call, parts)
        return None, function(*arguments)

    return run_if_same_code
