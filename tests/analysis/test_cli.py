import subprocess
import sys

import fields
import pandas as pd
import pytest
import xarray as xr

import crugp
from crugp.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields.monthly_field(box=(-25, 25, 40, 75))[0].to_netcdf("my field.nc")
    return tmp_path


def test_flags_are_the_keys_of_the_api(folder):
    flags = (
        "--region -20,20,45,70 --parameters nugget=0 --priors tau2=0,5 beta=1e-5,1e-2 --level 0.9"
    )
    main(["interpolate", "my field.nc", "-o", "out.nc", *flags.split(), "--method", "KILE"])
    expected = crugp.interpolate(
        "my field.nc",
        "kile",
        region=[-20, 20, 45, 70],
        parameters={"nugget": 0},
        priors={"tau2": [0, 5], "beta": [1e-5, 1e-2]},
        level=0.9,
    )
    xr.testing.assert_identical(xr.load_dataset("out.nc"), expected)


def test_grids_points_and_tables_pass_the_cf_checker(folder):
    (folder / "places.csv").write_text("lon,lat\n20,60\n-20,45\n0,70\n")
    main(
        [
            "interpolate",
            "my field.nc",
            "-o",
            "grid.nc",
            "--boxes",
            "@sum(1)=0,20,50,60",
            "--members",
            "2",
        ]
    )
    main(["interpolate", "my field.nc", "-o", "points.nc", "--target", "places.csv"])
    crugp.interpolate("my field.nc", target=2.5).to_netcdf("saved.nc")
    xr.load_dataarray("my field.nc")[0].drop_vars("time").to_netcdf("timeless.nc")
    main(["interpolate", "timeless.nc", "-o", "undated.nc", "--tables", "undated"])
    fields.assert_cf(
        "undated.nc",
        "undated/area_means.nc",
        "grid.nc",
        "points.nc",
        "saved.nc",
        "grid_tables/area_means.nc",
    )
    assert xr.load_dataset("points.nc").lon.values.tolist() == [20, -20, 0]
    assert pd.read_csv("grid_tables/area_means.csv").area.tolist() == ["region", "'@sum(1)"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--years 1900", "2001"),
        ("--location-variance -1", "location_variance cannot be"),
        ("--parameters tau=1", "tau2"),
        ("--kernal matern32", "Did you mean --kernel"),
        ("--level 95", "less than 1"),
        ("--figure map.doc", "picture format"),
        ("--target nowhere.csv", "no such file"),
        ("--target 0.1 --members 10000", "limit"),
        ("--location-error cell --location-variance 10", "Remove location_variance"),
        ("--method hmc --scheduler nonsense://", "scheduler"),
    ],
)
def test_bad_input_is_one_line_and_leaves_the_output_alone(folder, capsys, flags, words):
    (folder / "out.nc").write_text("earlier")
    with pytest.raises(SystemExit) as stop:
        main(["interpolate", "my field.nc", "-o", "out.nc", "--quiet", *flags.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2
    assert words in line
    assert (folder / "out.nc").read_text() == "earlier"
    assert len(list(folder.iterdir())) == 2


def test_the_input_cannot_be_the_output(folder, capsys):
    with pytest.raises(SystemExit):
        main(["interpolate", "my field.nc", "-o", "./my field.nc"])
    assert "would be lost" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["interpolate", "--help"], {"numpy", "xarray"}),
        (
            ["interpolate", "my field.nc", "-o", "out.nc"],
            {"jax", "numba", "cartopy", "matplotlib", "snakemake"},
        ),
    ],
)
def test_commands_import_only_what_they_need(folder, arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "crugp", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "pydantic" in imported
    assert not imported & unwanted
