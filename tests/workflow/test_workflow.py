"""The workflow, run as users run it."""

import functools
import http.server
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import fields
import pandas as pd
import pytest
import xarray as xr

ROOT = Path(__file__).parents[2]
QUICK = "analyses:\n  example:\n    chains: 2\n    warmup: 40\n    draws: 40\n"


def crugp_run(folder, *arguments, **environment):
    command = [sys.executable, "-m", "crugp", "run", *arguments, "--cores", "2"]
    return subprocess.run(
        command,
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )


def stamps(folder, pattern="**/*"):
    files = (folder / "results").glob(pattern)
    return {path.name: path.stat().st_mtime_ns for path in files if path.is_file()}


def test_the_example_survives_a_kill_and_reruns_only_what_it_must(tmp_path):
    folder = tmp_path / "a folder"
    folder.mkdir()
    (folder / "mine.yaml").write_text(QUICK, encoding="utf-16")
    command = [sys.executable, "-m", "crugp", "run", "mine.yaml", "--cores", "1"]
    with subprocess.Popen(
        command, cwd=folder, stderr=subprocess.DEVNULL, start_new_session=True
    ) as run:
        # The second method's log shows that the first one's chains are done and recorded.
        while len(stamps(folder, "**/*chains.log")) < 2 and run.poll() is None:
            time.sleep(0.05)
        os.killpg(run.pid, signal.SIGKILL)
    finished = stamps(folder, "*/work/hmc*chains.npz")
    assert len(finished) == 1

    resumed = crugp_run(folder, "mine.yaml")
    assert resumed.returncode == 0, resumed.stderr
    assert finished.items() <= stamps(folder).items()
    results = folder / "results/example"
    assert "Not converged" in (results / "logs/hmc_predict.log").read_text()
    assert "Not converged" in xr.load_dataset(results / "hmc.nc").warning
    names = ("observations", "kile", "kale", "hmc", "hmc0", "differences", "area_means")
    fields.assert_cf(*(results / f"{name}.nc" for name in names))
    kale, kile, change = (
        xr.load_dataset(results / f"{n}.nc") for n in ("kale", "kile", "differences")
    )
    assert change.kale_minus_kile_estimate.equals(kale.estimate - kile.estimate)
    held = pd.read_csv(results / "scores.csv").query("scheme == 'held-out'")
    assert (
        held.rmse < 0.7 * xr.load_dataset(results / "observations.nc").truth.std().item()
    ).sum() == 4
    assert {"data.pdf", "kriging.png", "hmc.png", "posterior.pdf"} <= set(stamps(folder))
    import arviz

    assert arviz.from_netcdf(results / "hmc_posterior.nc").posterior.tau2.shape == (2, 40)

    before = stamps(folder)
    assert "Nothing to be done" in crugp_run(folder, "mine.yaml").stderr
    (folder / "mine.yaml").write_text(QUICK + "    level: 0.9\n")
    plan = crugp_run(folder, "mine.yaml", "--dry-run").stdout
    assert "predict_field" in plan
    assert "sample_chain" not in plan
    assert stamps(folder) == before

    (folder / "mine.yaml").write_text(QUICK + "    years: 1700\n")
    earlier = (results / "observations.nc").read_bytes()
    failed = crugp_run(folder, "mine.yaml")
    assert failed.returncode != 0
    assert "1961" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert (results / "observations.nc").read_bytes() == earlier


@pytest.mark.slow
def test_the_paper_analysis_runs_from_download_to_maps(tmp_path, reference):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/CRUTEM3v.nc").symlink_to(reference / "crutem/crutem3_rebuilt.nc")
    (tmp_path / "mine.yaml").write_text("analyses: {paper: {years: 2010, methods: [kile, kale]}}")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        mirror = f"http://127.0.0.1:{server.server_port}"
        run = crugp_run(tmp_path, "mine.yaml", "--config", "run=paper", CRUGP_MIRROR=mirror)
        server.shutdown()
    assert run.returncode == 0, run.stderr
    result = xr.load_dataset(tmp_path / "results/paper/kale.nc")
    assert result.estimate.shape == (1, 8, 72)
    assert result.source_sha256 in (tmp_path / "data/raw/CRUTEM3v.nc.sha256").read_text()
    assert (tmp_path / "results/paper/figures/kriging.pdf").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("analyses: {mine: {source: gone.nc}}", "gone.nc: no such file"),
        ("runn: paper", "Did you mean run?"),
    ],
)
def test_snakemake_reports_a_bad_config_in_one_line(tmp_path, text, words):
    (tmp_path / "mine.yaml").write_text(text)
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "-s",
        ROOT / "Snakefile",
        "-c1",
        "--configfile",
        "mine.yaml",
    ]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode != 0
    assert words in run.stderr
    assert "Traceback" not in run.stderr
