"""What the runner does when Dask's workers are wrong, absent or dying."""

import dask
import numpy as np
import pytest
from distributed import LocalCluster

from crugp.errors import InputError
from crugp.execution import archive, workers
from crugp.execution.runner import Runner
from crugp.sharing import Shared, digest_of

TASKS = [(n,) for n in range(3)]


def cluster_of(count):
    return LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    )


def square(n):
    return {"n": np.array(n * n)}


def test_a_worker_with_other_code_is_refused(monkeypatch):
    with cluster_of(1) as cluster, Runner(scheduler=cluster.scheduler_address) as runner:
        assert [r["n"] for r in runner.map(square, TASKS, 3)] == [0, 1, 4]
        # This worker shares our modules, so its code differs only while it checks.
        gate = workers._gate()
        monkeypatch.setattr(workers, "_gate", lambda: lambda code, *call: gate("other", *call))
        with pytest.raises(InputError, match=r"worker at tcp://127\.0\.0\.1:\d+ has other crugp"):
            list(runner.map(square, TASKS, 3))


def test_a_scheduler_without_workers_is_waited_for_aloud(monkeypatch):
    monkeypatch.setattr(workers, "POLL_SECONDS", 0.05)
    said = []

    def start_one(message, *values):
        said.append(message % values)
        cluster.scale(1)

    monkeypatch.setattr(workers.log, "warning", start_one)
    with cluster_of(0) as cluster, Runner(scheduler=cluster.scheduler_address) as runner:
        assert [r["n"] for r in runner.map(square, TASKS, 3)] == [0, 1, 4]
        (message,) = said
        assert f"`dask worker {cluster.scheduler_address}`" in message


def test_a_scheduler_that_goes_away_is_named(monkeypatch):
    monkeypatch.setattr(workers, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(workers.log, "warning", lambda *_: cluster.close())
    with (
        cluster_of(0) as cluster,
        Runner(scheduler=cluster.scheduler_address) as runner,
        pytest.raises(InputError, match="stopped answering"),
    ):
        list(runner.map(square, TASKS, 3))


# Source text, because a worker's process cannot import this file.
DIE_LAST = """
import os, pathlib, time
while n == 0 and not pathlib.Path(folder, "seen").exists():
    time.sleep(0.02)
if n == 0:
    os._exit(1)
"""


def test_a_block_that_kills_its_worker_leaves_the_finished_ones(tmp_path):
    program = "exec(source, {'n': n, 'folder': folder}) or {'n': n}"

    def tasks():
        for n in range(2):
            yield program, {"source": DIE_LAST, "n": n, "folder": str(tmp_path)}
        list(runner._unsaved)[1].result(timeout=60)
        (tmp_path / "seen").touch()

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        pytest.raises(InputError, match=r"killed its Dask worker.*memory"),
        Runner(2, checkpoints=tmp_path / "blocks") as runner,
    ):
        list(runner.map(eval, tasks(), 2))
    assert [archive.load(path)["n"] for path in (tmp_path / "blocks").iterdir()] == [1]


class Table(Shared):
    def __init__(self, values):
        self.values = values


def test_a_shared_part_is_opened_once_and_known_by_its_content():
    table = Table(np.arange(3))
    assert (
        digest_of([table]) == digest_of([Table(np.arange(3))]) != digest_of([Table(np.arange(4))])
    )

    def look_up(table, n):
        return {"value": table.values[n], "id": id(table)}

    with cluster_of(1) as cluster, Runner(scheduler=cluster.scheduler_address) as runner:
        found = list(runner.map(look_up, [(table, n) for n in range(3)], 3))
    assert [each["value"] for each in found] == [0, 1, 2]
    assert len({each["id"] for each in found} - {id(table)}) == 1
