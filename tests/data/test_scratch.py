"""Unpacked files do not outlive their process, however that was started."""

import subprocess
import sys

import pytest

PROGRAM = """
import multiprocessing, sys
from crugp.data.fetch.scratch import scratch_folder

if sys.argv[1] == "main":
    scratch_folder()
else:
    job = multiprocessing.get_context(sys.argv[1]).Process(target=scratch_folder)
    job.start()
    job.join()
    sys.exit(job.exitcode)
"""


@pytest.mark.parametrize("started_as", ["main", "forkserver"])
def test_a_process_that_ends_well_leaves_no_folder(tmp_path_factory, monkeypatch, started_as):
    temporary = tmp_path_factory.mktemp("t")  # A short path, as the server's socket lies in it.
    monkeypatch.setenv("TMPDIR", str(temporary))
    subprocess.run([sys.executable, "-c", PROGRAM, started_as], check=True)
    assert not list(temporary.glob("crugp-*"))
