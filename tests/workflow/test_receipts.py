"""The workflow makes again exactly what a changed input, a lost file or edited code outdates."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import climate
import jobs
import numpy as np
import pytest
import xarray as xr

import crugp
from crugp.analysis.sequence import COMPARE, DRAW, PREDICT, PREPARE, REPORT, SAMPLE, STAGES
from crugp.analysis.stage import Task
from crugp.data.fetch import checksums
from crugp.errors import InputError
from crugp.execution.code import files_behind

RECORD = climate.record(12, months=range(1, 13))[:, :4, :5]
RECORD[:12, 2:, 3:] = np.nan
FIELD = RECORD[-1].drop_vars("time").rename("height")
SERIES = {"source": "in.nc", "years": 1982, "monthly": True, "methods": "kile"}
SERIES |= {"parameters": "tau2=1,beta=1e-3,nugget=0.1", "hindcast": "1982:1971"}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def replace_keeping_the_time(path, content):
    status = Path(path).stat()
    Path(path).write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns - 10**12))


def outdated(keys, stage=PREDICT, method="kile"):
    tasks = jobs.out_of_date(jobs.folder_of(**keys), stage, method)
    return [task.named(task.stage.log) for task in tasks]


EVERYTHING = ["prepare", "kile_fit", "kile_predict"]


@pytest.mark.parametrize(
    ("keys", "file", "remade"),
    [
        ({}, "in.nc", EVERYTHING),
        ({"covariates": "heights"}, "heights", EVERYTHING),
        ({"covariates": "heights:height"}, "heights", EVERYTHING),
        ({"domain": "mask.nc"}, "mask.nc", ["kile_predict"]),
        ({"target": "mask.nc"}, "mask.nc", ["kile_predict"]),
        (
            {"covariance": "learned", "learn_from": "other.nc"},
            "other.nc",
            ["learn", "kile_fit", "kile_predict"],
        ),
    ],
)
def test_an_input_is_known_by_its_content_and_not_its_time(keys, file, remade):
    contents = {"in.nc": RECORD, "other.nc": RECORD, "heights": FIELD, "mask.nc": 0 * FIELD + 1}
    for name, content in contents.items():
        content.to_netcdf(name)
    keys = {"source": "in.nc", "years": 1982} | keys
    jobs.make(jobs.folder_of(**keys), PREDICT, "kile")
    Path(file).touch()
    assert outdated(keys) == []
    (0.5 * contents[file]).to_netcdf("new.nc")
    replace_keeping_the_time(file, Path("new.nc").read_bytes())
    assert outdated(keys) == remade


def test_a_geotiff_s_sidecar_is_an_input():
    pytest.importorskip("rioxarray")
    raster = FIELD.rename(lon="x", lat="y").rio.write_crs("EPSG:4326")
    raster.rio.to_raster("in.tif")
    keys = {"source": "in.tif"}
    jobs.make(jobs.folder_of(**keys), PREPARE)
    band = '<PAMRasterBand band="1"><Scale>10</Scale></PAMRasterBand>'
    Path("in.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    os.utime("in.tif.aux.xml", (5, 5))
    assert jobs.make(jobs.folder_of(**keys), PREPARE) == ["prepare"]
    observed = xr.load_dataset("results/mine/observations.nc")["observed"]
    np.testing.assert_allclose(observed[0], 10 * FIELD)


def test_large_inputs_are_read_once_while_they_are_unchanged(monkeypatch):
    monkeypatch.setattr(checksums, "_QUICK_BYTES", 0)
    paths = [Path("a"), Path("b")]
    for path in paths:
        path.write_text(path.name)
    digest = checksums.content_digest(paths)
    with monkeypatch.context() as patch:
        patch.setattr(checksums, "sha256", None)
        assert checksums.content_digest(paths) == digest
    # As when two chunks of a Zarr store change places. Their sizes and times stay.
    for path, content in zip(paths, "ba", strict=True):
        status = path.stat()
        Path("new").write_text(content)
        os.utime("new", ns=(status.st_atime_ns, status.st_mtime_ns))
        Path("new").replace(path)
    assert checksums.content_digest(paths) != digest


@pytest.fixture(scope="module")
def whole_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    with contextlib.chdir(folder):
        RECORD.to_netcdf("in.nc")
        jobs.make(jobs.folder_of(**SERIES), REPORT)
    return folder


def test_every_file_is_remade_if_it_is_lost_or_changed(whole_run):
    shutil.copytree(whole_run, ".", dirs_exist_ok=True)
    files = [path for path in Path("results/mine").rglob("*") if path.is_file()]
    files.remove(Path("results/mine/work/size.json"))  # It only advises on threads.
    names = {path.name for path in files}
    assert {"area_means.nc", "kile_annual.nc", "hindcast.csv", "zones.pdf"} <= names
    assert outdated(SERIES, REPORT, None) == []
    for path in files:
        content = path.read_bytes()
        path.unlink()
        assert "report" in outdated(SERIES, REPORT, None), path
        path.write_bytes(content[:-2])
        assert "report" in outdated(SERIES, REPORT, None), path
        path.write_bytes(content)
    Path("results/mine/hindcast.csv").unlink()
    assert jobs.make(jobs.folder_of(**SERIES), COMPARE) == ["compare"]
    assert outdated(SERIES, DRAW, None) == []


def test_results_that_the_settings_no_longer_give_are_removed(whole_run):
    shutil.copytree(whole_run, ".", dirs_exist_ok=True)
    jobs.make(jobs.folder_of(**SERIES | {"monthly": False, "hindcast": None}), COMPARE)
    left = {path.name for path in Path("results/mine").iterdir()}
    assert "area_means.csv" in left
    assert not left & {"kile_annual.nc", "hindcast.csv", "annual_area_means.nc", "persistence.csv"}


@pytest.mark.parametrize("name", ["kale.nc", "covariance.nc", "kile_annual.nc"])
def test_an_input_among_the_analysis_s_own_results_is_refused(name):
    Path("results/mine").mkdir(parents=True)
    RECORD.to_netcdf(f"results/mine/{name}")
    with pytest.raises(InputError, match="is an input, and would be lost"):
        jobs.folder_of(source=f"results/mine/{name}").check_paths()


def test_a_stage_is_hashed_by_its_own_code():
    def files_of(stage):
        package = Path(crugp.__file__).parent
        return {file.relative_to(package).as_posix() for file in files_behind(stage.module_name)}

    chains = set().union(*map(files_of, (SAMPLE, *SAMPLE.needs)))
    assert {"inference/hmc/sampler.py", "model/kernels.py", "data/prepare.py"} <= chains
    assert not [name for name in chains if name.startswith(("skill/", "means/", "cli/"))]
    assert not [name for name in chains if name.startswith(("output/figures", "output/report"))]
    assert "skill/tables.py" in files_of(COMPARE)
    assert "output/report/page.html.j2" in files_of(REPORT) - files_of(DRAW)


def test_a_stage_needs_only_earlier_ones_and_no_two_write_one_file():
    for place, stage in enumerate(STAGES):
        assert set(stage.needs) <= set(STAGES[:place])
    tasks = [Task(stage, method) for stage in STAGES for method in stage.methods or [None]]
    names = [task.named(n) for task in tasks for n in (*task.stage.writes, *task.stage.may_write)]
    assert len(names) == len(set(names))


def test_snakemake_maps_a_replaced_source_afresh_whatever_its_name():
    source = Path("a {x} <b>", "in {y}.nc")
    source.parent.mkdir()
    RECORD.to_netcdf(source)
    keys = {"source": f"~/{source}", "years": 1982, "methods": "kile"}
    Path("mine.yaml").write_text(json.dumps({"analyses": {"a": keys}}))
    command = [sys.executable, "-m", "crugp", "run", "mine.yaml", "results/a/observations.nc"]

    def run():
        environment = os.environ | {"HOME": str(Path.cwd())}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stderr, xr.load_dataset("results/a/observations.nc")["observed"]

    _, first = run()
    source.touch()
    assert "Nothing to be done" in run()[0]
    (2 * RECORD).assign_attrs(RECORD.attrs).to_netcdf("new.nc")
    replace_keeping_the_time(source, Path("new.nc").read_bytes())
    np.testing.assert_allclose(run()[1], 2 * first)
