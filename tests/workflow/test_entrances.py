"""The API, the command and the workflow give the same results, and refuse the same faults."""

import json
import subprocess
import sys
from pathlib import Path

import climate
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import crugp
from crugp.cli import main

GOOD = {
    "years": "1982",
    "monthly": "true",
    "baseline": "1971-1980",
    "covariance": "learned",
    "boxes": "west=0,15,30,50",
    "hindcast": "1982:1971",
    "members": "2",
    "level": "0.9",
    "target": "10",
    "seed": "4",
}
# Each fault's settings, and what every entrance must say of them.
FAULTS = {
    "box": ({"boxes": "far=100,110,0,10"}, "The box far lies outside the map"),
    "box_on_points": ({"boxes": "w=0,9,30,50", "target": "places.csv"}, "`boxes` need a grid"),
    "hindcast": ({"hindcast": "2050:2040"}, "`hindcast`"),
    "hindcast_of_nothing": ({"hindcast": "1982:1981"}, "hides nothing"),
    "transform": ({"transform": "log"}, "needs values that are not negative"),
    "support": ({"support": "cell", "target": "places.csv"}, "support: cell needs"),
    "members": ({"members": "100000", "target": "0.1"}, "pass the limit"),
    "years": ({"years": "1900"}, "1971"),
}


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = climate.record(12, months=range(1, 13))[:, :4, :5]
    record[:12, 2:, 3:] = np.nan
    record.to_netcdf("in.nc")
    Path("places.csv").write_text("lon,lat\n5,40\n10,45\n")


def command(keys):
    flags = [f"--{key}={value}" for key, value in keys.items()]
    main(["interpolate", "in.nc", "-o", "out.nc", "--tables", "tables", "-c1", "-q", *flags])


def workflow(analyses, *arguments):
    config = {
        name: keys | {"source": "in.nc", "methods": "kale"} for name, keys in analyses.items()
    }
    Path("mine.yaml").write_text(json.dumps({"analyses": config}))
    words = [sys.executable, "-m", "crugp", "run", "mine.yaml", *arguments, "--cores", "1"]
    return subprocess.run(words, capture_output=True, text=True, check=False)


def test_the_same_settings_give_the_same_results(here):
    fitted = crugp.fit("in.nc", **GOOD)
    command(GOOD)
    assert workflow({"a": GOOD}, "results/a/scores.csv").returncode == 0
    for ours, theirs, in_memory in (
        ("out.nc", "kale.nc", fitted.predict()),
        ("out_covariance.nc", "covariance.nc", fitted.covariance),
        ("tables/kale_annual.nc", "kale_annual.nc", fitted.annual_maps()),
    ):
        xr.testing.assert_identical(xr.load_dataset(ours), xr.load_dataset(f"results/a/{theirs}"))
        xr.testing.assert_equal(xr.load_dataset(ours), in_memory)
    tables = sorted(Path("tables").glob("*.csv"))
    assert len(tables) == 11
    for table in tables:
        assert table.read_text() == Path("results/a", table.name).read_text()
    for name, column, in_memory in (
        ("scores", "crps", fitted.scores()),
        ("parameters", "estimate", fitted.parameters),
        ("hindcast", "rmse", fitted.hindcast()),
        ("area_means", "sd", fitted.area_means()),
        ("annual_area_means", "sd", fitted.annual_area_means()),
    ):
        written = pd.read_csv(f"tables/{name}.csv")
        if name == "hindcast":
            written = written[written["covariance"] == "learned"]
        np.testing.assert_allclose(written[column], np.ravel(in_memory[column]), rtol=1e-7)


def test_the_same_faults_are_refused_in_the_same_words_before_any_fit(here, capsys, monkeypatch):
    monkeypatch.delattr("crugp.analysis.stages.fit.run")
    analyses = {name: keys for name, (keys, _) in FAULTS.items()}
    targets = [f"results/{name}/kale.nc" for name in analyses]
    failed = workflow(analyses, *targets, "--keep-going")
    assert failed.returncode
    for name, (keys, words) in FAULTS.items():
        with pytest.raises(crugp.InputError) as refusal:
            crugp.interpolate("in.nc", **keys)
        assert words in str(refusal.value)
        with pytest.raises(SystemExit):
            command(keys)
        assert capsys.readouterr().err.splitlines()[-1] == f"crugp: error: {refusal.value}"
        assert f"crugp: error: {name}/prepare: {refusal.value}" in failed.stderr
    assert not Path("out.nc").exists() and not list(Path("results").rglob("*fit*"))


def test_interpolate_says_that_it_returns_no_table(here, caplog):
    crugp.interpolate("in.nc", boxes=GOOD["boxes"], hindcast=GOOD["hindcast"])
    assert "fit(...).area_means()" in caplog.text and "fit(...).hindcast()" in caplog.text
