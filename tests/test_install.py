"""The pins lie within the ranges, and `make` falls back from the one to the other."""

import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


def test_the_pins_meet_the_lower_bounds():
    ranges = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lines = (line.split("==") for line in (ROOT / "constraints.txt").read_text().split())
    pins = {canonicalize_name(name): version for name, version in lines}
    for wanted in map(Requirement, ranges):
        assert pins[wanted.name] in wanted.specifier


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(("failing", "calls"), [("nothing", 1), ("constraint", 2), ("pip", 2)])
def test_make_tries_the_ranges_only_if_the_pins_fail(tmp_path, failing, calls):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    python = tmp_path / ".venv/bin/python"
    python.parent.mkdir(parents=True)
    python.write_text(f'#!/bin/sh\necho "$@" >> calls\ncase "$*" in *{failing}*) exit 1;; esac\n')
    python.chmod(0o755)
    command = ["make", ".venv/.installed"]
    made = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    pinned = ["constraints.txt" in call for call in (tmp_path / "calls").read_text().splitlines()]
    assert pinned == [True, False][:calls]
    assert ("Trying the ranges" in made.stderr) == (calls == 2)
    assert (tmp_path / ".venv/.installed").exists() == (made.returncode == 0) == (failing != "pip")
