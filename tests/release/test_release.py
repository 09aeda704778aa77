"""The files, config and program of each release still work."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml
from numpy.testing import assert_allclose

import crugp
from crugp.output.figures.draw import draw_all
from crugp.output.report import write_report

FIRST, SECOND = "0.1.0", "0.1.0-c9ce17f"
# The figures that each release's results give, and words that their report holds.
SHOWN = {
    FIRST: ({"hmc", "posterior"}, ("0.133", "Not converged", "matern32")),
    SECOND: ({"learned_sd", "annual", "zones"}, ("learned", "hindcast", "2011")),
}
# What has been corrected since, and need only run: all that is learned afresh.
CORRECTED = "learned: "
# Fits agree as far as the optimiser converges.
CLOSE = {"rtol": 1e-4, "atol": 1e-5}


@pytest.fixture(params=[FIRST, SECOND])
def release(request):
    return Path(__file__).parent / request.param


def test_its_files_open_whole_and_can_be_read_as_a_source(release):
    for path in (release / "written").glob("*.nc"):
        with xr.open_datatree(path) as tree:
            assert tree.load().attrs["crugp_format"] == 1
    written = xr.load_dataset(release / "written/kale.nc")
    keys = {"variable": "estimate", "monthly": written.sizes["time"] > 1}
    read = crugp.fit(release / "written/kale.nc", "kile", **keys).observations
    assert_allclose(read.observed, written.estimate)


def test_its_results_are_drawn_and_reported(release, tmp_path):
    folder = shutil.copytree(release / "written", tmp_path / "mine")
    methods = [method for method in ("kile", "kale", "hmc") if (folder / f"{method}.nc").exists()]
    figures, phrases = SHOWN[release.name]
    drawn = {path.stem for path in draw_all(folder, methods)}
    assert {"data", "kriging", "area_means", "calibration"} | figures <= drawn
    page = write_report(folder, methods).read_text(encoding="utf-8")
    for words in (*phrases, "data:image/"):
        assert words in page


def test_its_config_runs_in_its_own_results_folder_and_gives_its_numbers(release, tmp_path):
    made = shutil.copytree(release / "written", tmp_path / "results/mine") / "kale.nc"
    shutil.copy(release / "source.nc", tmp_path)
    before = made.stat().st_mtime_ns
    command = ["crugp", "run", release / "config.yaml", "results/mine/kale.nc", "--cores", "1"]
    subprocess.run([sys.executable, "-m", *command], cwd=tmp_path, check=True)
    assert made.stat().st_mtime_ns != before
    new, old = xr.load_dataset(made), xr.load_dataset(release / "written/kale.nc")
    assert set(old.attrs) <= set(new.attrs)
    for name, variable in old.variables.items():
        assert (new[name].dims, new[name].shape) == (variable.dims, variable.shape)
    names = ("observed", "estimate", "sd", "lower", "upper", "tau2", "beta", "nugget")
    is_learned_afresh = (release / "written/covariance.nc").exists()
    for name in names[:1] if is_learned_afresh else names:
        assert_allclose(new[name], old[name], rtol=CLOSE["rtol"], atol=1e-5 * (name != "beta"))
    assert np.sqrt(np.mean(((new.estimate - old.estimate) / old.sd) ** 2)) < 0.3


def test_its_program_gives_its_numbers(release, capsys):
    runpy.run_path(str(release / "program.py"))
    found = json.loads(capsys.readouterr().out)
    for name, values in json.loads((release / "numbers.json").read_text()).items():
        if name.startswith(CORRECTED):
            assert np.isfinite(found[name]).tolist() == np.isfinite(values).tolist(), name
            continue
        tolerance = CLOSE | ({"atol": 0} if "parameters" in name else {})
        assert_allclose(found[name], values, err_msg=name, **tolerance)


def test_a_saved_covariance_gives_the_maps_that_it_gave():
    release = Path(__file__).parent / SECOND
    keys = yaml.safe_load((release / "config.yaml").read_text())["analyses"]["mine"]
    for unused in ("source", "methods", "hindcast"):
        del keys[unused]
    fitted = crugp.fit(release / "source.nc", learn_from=release / "written/covariance.nc", **keys)
    old = xr.load_dataset(release / "written/kale.nc")
    new = fitted.predict()
    for name in ("estimate", "sd", "lower", "upper"):
        assert_allclose(new[name], old[name], err_msg=name, **CLOSE)
    # A year's errors, and so the members of its months, are those of today's model in time.
    old_years = xr.load_dataset(release / "written/kale_annual.nc")
    assert_allclose(fitted.annual_maps().estimate, old_years.estimate, **CLOSE)
    assert new.members.shape == old.members.shape

    keys["years"] = "2011-2012"
    fitted = crugp.fit(release / "source.nc", learn_from=release / "written/covariance.nc", **keys)
    with pytest.raises(crugp.InputError, match=r"covariance\.nc: an earlier crugp .* `changes`"):
        fitted.area_changes(changes="2012 minus 2011")
