"""After a failure, the earlier result stays, and is never taken for the one asked for."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import fields
import pytest
import xarray as xr

from crugp.analysis import jobs
from crugp.cli.launch import _split_configs
from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.errors import InputError
from crugp.execution.runner import Runner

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


def test_a_fault_in_the_targets_stops_the_first_job(tmp_path):
    fields.monthly_field()[0].to_netcdf(tmp_path / "in.nc")
    config = {"analyses": {"a": {"source": str(tmp_path / "in.nc"), "boxes": "far=100,110,0,10"}}}
    whole = jobs.analysis_in(config, "a")
    own = jobs.settings_from(whole.model_dump_json(include=STAGE_KEYS["prepare"]))
    with pytest.raises(InputError, match="far lies outside"):
        jobs.prepare(own, tmp_path / "observations.nc", whole)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    fields.monthly_field(24, seen=1)[0].to_netcdf(folder / "in.nc")
    settings = Analysis(source=str(folder / "in.nc"), years=2001)
    data, fits = folder / "observations.nc", folder / "fit.npz"
    jobs.prepare(settings, data)
    jobs.fit(settings, "kile", data, fits, Runner())
    jobs.predict(settings, "kile", data, fits, None, folder / "kile.nc", folder / "s.npz", Runner())
    return folder, settings


@pytest.mark.parametrize(
    ("stage", "change", "culprit"),
    [
        ("fit", {"years": (2002, 2002)}, r"observations.nc was made with years: \[2001, 2001\]"),
        ("fit", {"years": None}, "observations.nc was made with years"),
        ("sample", {"thin": 9}, "observations.nc was made with thin"),
        ("sample", {"kernel": "matern32"}, "fit.npz was made with kernel"),
        ("predict", {"parameters": {"nugget": 0.0}}, "fit.npz was made with parameters"),
        ("kale", {}, 'fit.npz was made with method: "kile"'),
        ("collect", {}, "fit.npz was made with (chains|warmup|draws)"),
        ("compare", {"level": 0.5}, "kile.nc was made with level: 0.95, but 0.5"),
        ("compare", {}, "fit.npz was made with"),
    ],
)
def test_a_stage_refuses_an_input_made_with_other_settings(made, tmp_path, stage, change, culprit):
    folder, settings = made[0], made[1].model_copy(update=change)
    data, fits, out = folder / "observations.nc", folder / "fit.npz", tmp_path / "out"
    calls = {
        "fit": lambda: jobs.fit(settings, "kile", data, out, Runner()),
        "sample": lambda: jobs.sample(settings, "hmc0", data, fits, out, Runner()),
        "predict": lambda: jobs.predict(settings, "kile", data, fits, None, out, out, Runner()),
        "kale": lambda: jobs.predict(settings, "kale", data, fits, None, out, out, Runner()),
        "collect": lambda: jobs.collect(settings, "hmc0", data, fits, fits, out),
        "compare": lambda: jobs.compare(settings, folder, {"kile": fits}),
    }
    with pytest.raises(InputError, match=culprit):
        calls[stage]()
    assert not list(tmp_path.iterdir())


def test_a_stage_refuses_what_was_made_from_other_data(made, tmp_path):
    folder, settings = made
    other = xr.load_dataset(folder / "observations.nc").assign_attrs(source_sha256="0" * 64)
    other.to_netcdf(tmp_path / "observations.nc")
    shutil.copy(folder / "kile.nc", tmp_path)
    jobs.check_results(settings, folder, ["kile.nc"])
    with pytest.raises(InputError, match=r"kile\.nc was made with source_sha256"):
        jobs.check_results(settings, tmp_path, ["kile.nc"])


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
