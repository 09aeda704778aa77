"""The learn stage as the workflow's jobs run it, and its figures."""

import subprocess
import sys

import climate
import jobs
import numpy as np
import pytest
import xarray as xr

import crugp
from crugp.analysis.sequence import FIT, PREPARE
from crugp.analysis.stage import Task
from crugp.errors import InputError
from crugp.output.figures.learned_maps import LearnedMaps
from crugp.output.figures.maps import Atlas
from crugp.output.figures.results import Results
from crugp.workflow.jobs import run_task

CONFIG = "run: [mine]\nanalyses:\n  mine: {source: data.nc, covariance: learned, years: %d}\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    data = climate.record(15)
    data.where(np.random.default_rng(0).random(data.shape) < 0.8).to_netcdf(folder / "data.nc")
    run(folder, 1975, "kale.nc")
    return folder


def run(folder, year, result):
    (folder / "mine.yaml").write_text(CONFIG % year)
    command = [sys.executable, "-m", "crugp", "run", "mine.yaml", f"results/mine/{result}"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_the_workflow_gives_what_the_api_does_and_learns_once(folder):
    expected = crugp.interpolate(folder / "data.nc", covariance="learned", years=1975)
    found = xr.load_dataset(folder / "results/mine/kale.nc")
    np.testing.assert_allclose(found.sd, expected.sd, rtol=1e-9)
    written = (saved := folder / "results/mine/covariance.nc").stat().st_mtime_ns
    run(folder, 1976, "covariance.nc")
    assert saved.stat().st_mtime_ns == written


def test_a_covariance_of_other_settings_is_refused(folder, monkeypatch):
    monkeypatch.chdir(folder)
    keys = {"source": "data.nc", "covariance": "learned", "years": 1975, "learn_years": "1971-1982"}
    jobs.make(jobs.folder_of(**keys), PREPARE)
    with pytest.raises(InputError, match=r"covariance\.nc was made with learn_years: null"):
        run_task(jobs.folder_of(**keys), Task(FIT, "kale"))


def test_the_figures_show_what_was_learned(folder):
    with Results(folder / "results/mine", ["kale"]) as results:
        maps = LearnedMaps(Atlas(results))
        sd, correlation, years = maps.sd(), maps.correlation(), maps.eras()
        # The file also holds ten years beyond the record, which are not drawn.
        scale = results.open("covariance")["scale"].values[:-10]
    low, high = sd.axes[1].get_xlim()
    true = climate.true_sd(climate.POINTS)
    assert low == pytest.approx(true.min(), rel=0.4) and high == pytest.approx(true.max(), rel=0.4)
    assert sum(axes.get_title().count("With") for axes in correlation.axes) == 3
    np.testing.assert_allclose(years.axes[0].lines[0].get_ydata() ** 2, scale)
