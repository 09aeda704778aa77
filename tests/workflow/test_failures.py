"""After a failure, the earlier result stays, and is never taken for the one asked for."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import fields
import jobs
import pytest

from crugp.analysis.sequence import COMPARE, FIT, LEARN, POSTERIOR, PREDICT, PREPARE, SAMPLE
from crugp.analysis.stage import Task
from crugp.cli.launch import _split_configs
from crugp.errors import InputError
from crugp.workflow.jobs import run_task

MADE = {"source": "in.nc", "years": 2001, "methods": "kile"}
SNAKEFILE = """
from crugp.workflow.receipts import require_receipts

rule last:
    input: "results/first.txt"
    output: "results/last.txt"
    log: "results/logs/last.log"
    script: "step.py"

rule first:
    input: "source.txt"
    output: "results/first.txt"
    log: "results/logs/first.log"
    params: word=lambda wildcards: config["word"]
    script: "step.py"

require_receipts(workflow)
"""
STEP = """
import time
from pathlib import Path
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    text = Path(snakemake.input[0]).read_text() + snakemake.params.get("word", "")
    if "hang" in text:
        Path("hanging").touch()
        time.sleep(60)
    assert "bad" not in text
    Path(snakemake.output[0]).write_text(text)
"""


def run(folder, *command):
    command = [sys.executable, "-m", *command, "-c1"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_a_new_rule_is_protected_without_asking(tmp_path):
    for name, text in {"Snakefile": SNAKEFILE, "step.py": STEP, "source.txt": "a "}.items():
        (tmp_path / name).write_text(text)
    first, last = tmp_path / "results/first.txt", tmp_path / "results/last.txt"
    command = ["snakemake", "--nolock", "--rerun-incomplete", "--config"]

    def plan(word):
        return run(tmp_path, *command, f"word={word}", "-n").stdout

    assert run(tmp_path, *command, "word=one").returncode == 0
    shutil.rmtree(tmp_path / ".snakemake")
    assert "rule first" in plan("two")

    # No param changes here, and the restored file is newer than the source.
    (tmp_path / "source.txt").write_text("bad ")
    assert run(tmp_path, *command, "word=one").returncode != 0
    assert "rule first" in plan("one")
    assert first.read_text() == last.read_text() == "a one"

    (tmp_path / "source.txt").write_text("b ")
    hanging = [sys.executable, "-m", *command, "word=hang", "-c1"]
    with subprocess.Popen(hanging, cwd=tmp_path, start_new_session=True) as process:
        while not (tmp_path / "hanging").exists() and process.poll() is None:
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGKILL)
    assert first.read_text() == "a one"
    assert run(tmp_path, *command, "word=two").returncode == 0
    assert last.read_text() == "b two"
    first.unlink()
    assert "rule first" in plan("two")


def test_a_setting_that_fails_a_rule_fails_it_again(tmp_path):
    fields.monthly_field(24, seen=1)[0].to_netcdf(tmp_path / "in.nc")
    usual = {"source": "in.nc", "years": 2001, "methods": "kile"}
    unsampled = {"methods": "hmc", "location_variance": 0, "priors": "location_variance=0,9"}
    causes = {
        "prepare_observations": {"years": 2500},
        "fit_parameters": {"baseline": 2001},
        "sample_chain": unsampled | {"chains": 1},
        "predict_field": {"members": 100_000, "target": 0.1},
    }
    (tmp_path / "a.yaml").write_text(json.dumps({"analyses": dict.fromkeys(["a", *causes], usual)}))
    (tmp_path / "b.yaml").write_text(json.dumps({"analyses": causes}))
    assert run(tmp_path, "crugp", "run", "a.yaml", "results/a/kile.nc").returncode == 0
    earlier = (tmp_path / "results/a/kile.nc").read_bytes()
    for rule in causes:
        shutil.copytree(tmp_path / "results/a", tmp_path / "results" / rule)
    targets = [f"results/{rule}/{(usual | causes[rule])['methods']}.nc" for rule in causes]
    for _ in range(2):
        failed = run(tmp_path, "crugp", "run", "a.yaml", "--configfile", "b.yaml", *targets, "-k")
        assert failed.returncode != 0
        assert "Traceback" not in failed.stderr
        for rule in causes:
            assert f"crugp: error: {rule}/" in failed.stderr
            assert (tmp_path / "results" / rule / "kile.nc").read_bytes() == earlier


def test_a_fault_in_the_targets_stops_the_first_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields.monthly_field()[0].to_netcdf("in.nc")
    with pytest.raises(InputError, match="far lies outside"):
        jobs.make(jobs.folder_of(source="in.nc", boxes="far=100,110,0,10"), PREPARE)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    with contextlib.chdir(folder):
        fields.monthly_field(24, seen=1)[0].to_netcdf("in.nc")
        jobs.make(jobs.folder_of(**MADE), PREDICT, "kile")
    return folder


@pytest.fixture
def made(first_run, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_run, tmp_path / "copy"))
    return Path("results/mine")


@pytest.mark.parametrize(
    ("task", "change", "culprit"),
    [
        ((FIT, "kile"), {"years": 2002}, r"observations.nc was made with years: \[2001, 2001\]"),
        ((FIT, "kile"), {"years": None}, "observations.nc was made with years"),
        ((SAMPLE, "hmc0"), {"thin": 9}, "observations.nc was made with thin"),
        ((SAMPLE, "hmc0"), {"kernel": "matern32"}, "fit.npz was made with kernel"),
        ((PREDICT, "kile"), {"parameters": "nugget=0"}, "fit.npz was made with parameters"),
        ((PREDICT, "kale"), {}, "kale_fit.receipt is missing"),
        ((POSTERIOR, "hmc0"), {}, "hmc0_chains.receipt is missing"),
        ((COMPARE, None), {"level": 0.5}, "kile.nc was made with level: 0.95, but 0.5"),
        ((LEARN, None), {}, "has no stage learn_covariance"),
    ],
)
def test_a_stage_refuses_an_input_made_with_other_settings(made, task, change, culprit):
    before = set(made.rglob("*"))
    with pytest.raises(InputError, match=culprit):
        run_task(jobs.folder_of(**MADE | change), Task(*task))
    assert set(made.rglob("*")) == before


def test_a_stage_refuses_another_stage_s_or_method_s_file_under_the_right_name(made):
    for suffix in ("npz", "receipt"):
        shutil.copy(made / f"work/kile_fit.{suffix}", made / f"work/kale_fit.{suffix}")
    with pytest.raises(InputError, match='was made with method: "kile"'):
        run_task(jobs.folder_of(**MADE), Task(PREDICT, "kale"))
    shutil.copy(made / "work/kile_fit.npz", made / "work/kile_summary.npz")
    with pytest.raises(InputError, match=r"kile_summary\.npz has changed"):
        run_task(jobs.folder_of(**MADE), Task(COMPARE))


def test_a_stage_refuses_what_was_made_from_other_data(made):
    run_task(jobs.folder_of(**MADE), Task(COMPARE))
    fields.monthly_field(24, seen=1, seed=1)[0].to_netcdf("in.nc")
    with pytest.raises(InputError, match=r"observations\.nc was made with input files"):
        run_task(jobs.folder_of(**MADE), Task(COMPARE))


@pytest.mark.parametrize(
    ("line", "configs", "rest"),
    [
        ("a.yaml --configfile b.yaml", "a.yaml b.yaml", ""),
        ("a.yaml b.yml paper", "a.yaml b.yml", "paper"),
        ("--configfile=a.json -n", "a.json", "-n"),
        ("--configfiles a.json b.yaml theory", "a.json b.yaml", "theory"),
        ("mine --config run=b.yaml", "mine", "--config run=b.yaml"),
        ("-n --profile p.yaml a.yaml", "a.yaml", "-n --profile p.yaml"),
        ("results/a/kile.nc", "", "results/a/kile.nc"),
    ],
)
def test_every_config_on_the_command_line_is_read_as_one(line, configs, rest):
    found, others = _split_configs(line.split())
    assert (list(map(str, found)), others) == (configs.split(), rest.split())
