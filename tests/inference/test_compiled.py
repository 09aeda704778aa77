"""Compiling where Numba can keep its cache, and where it cannot."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
from crugp.inference.compiled import compiled

print(compiled(lambda x: 2 * x)(21))
"""


@pytest.mark.parametrize("is_writable", [True, False])
def test_loops_compile_with_or_without_a_place_for_the_cache(tmp_path, is_writable):
    (tmp_path / "program.py").write_text(PROGRAM)
    # A file in a folder's place stops even root.
    home = tmp_path / "home"
    home.touch()
    if not is_writable:
        (tmp_path / "__pycache__").touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(home))
    command = [sys.executable, tmp_path / "program.py"]
    assert subprocess.check_output(command, env=os.environ | places, text=True) == "42\n"
    assert bool(list(tmp_path.rglob("*.nbi"))) == is_writable
