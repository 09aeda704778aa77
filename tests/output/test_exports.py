"""CSV and GeoTIFF hold what the NetCDF result does, at the same places."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from crugp.cli import main
from crugp.output import exports

SERIES = "--years 2000 --months 1-2 --monthly --members 2 --domain sea"


@pytest.fixture(autouse=True)
def across_the_dateline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(2, 4, 6))
    values[:, 1, 2] = np.nan
    coords = {
        "time": pd.to_datetime(["2000-01-15", "2000-02-15"]),
        "lat": [75.0, 80, 85, 90],
        "lon": np.arange(167.5, 195, 5),
    }
    xr.DataArray(values, coords, name="v", attrs={"units": "=1+1"}).to_netcdf("in.nc")


def interpolate(output, flags=""):
    fixed = "--method kile --cores 1 --parameters tau2=1 beta=1e-3 nugget=0.1"
    main(["interpolate", "in.nc", "-o", output, *fixed.split(), *flags.split()])


def test_a_series_in_each_format(monkeypatch):
    monkeypatch.setattr(exports, "_VALUES_A_PART", 100)
    for suffix in ("nc", "csv", "TIF"):
        interpolate(f"out.{suffix}", SERIES)
    result, table = xr.load_dataset("out.nc"), pd.read_csv("out.csv")
    result["member_1"] = result["members"].isel(member=1)
    assert len(table) == 48 and table["lon"].between(-180, 180).all()
    assert set(table["units"]) == {"'=1+1"}
    extras = "member_1", "domain_fraction"
    step = table["date"].map({"2000-01": 0, "2000-02": 1}).to_xarray()
    at = {"lon": table["lon"].to_xarray() % 360, "lat": table["lat"].to_xarray()}
    with rasterio.open("out.TIF") as raster:
        assert raster.crs.to_epsg() == 4326 and raster.bounds == (165, 72.5, 195, 92.5)
        pixels = np.array(list(raster.sample(zip(*at.values(), strict=True))))
        assert raster.tags()["source"] == "in.nc"
        for name in ("estimate", "sd", "lower", "upper", "constraint", "observed", *extras):
            expected = result[name].broadcast_like(result["sd"]).isel(time=step).sel(at)
            bands = [raster.descriptions.index(f"{name} {date}") for date in table["date"]]
            assert_array_equal(pixels[range(48), bands], expected)
            assert_allclose(table[name], expected, rtol=1e-7)
    assert {path.name for path in Path().iterdir()} == {"in.nc", "out.nc", "out.csv", "out.TIF"}


def test_points_keep_their_order_and_tables_and_figures_are_made():
    Path("at.csv").write_text("lon,lat\n-170,80\n170,77\n180,85\n")
    interpolate("out.csv", "--target at.csv")
    assert pd.read_csv("out.csv")["lat"].tolist() == [80, 77, 85]
    interpolate("out.tif", "--figure map.png --tables tables")
    with rasterio.open("out.tif") as raster:
        assert raster.descriptions[:2] == ("estimate", "sd")
    assert Path("map.png").stat().st_size > 10_000
    assert pd.read_csv("tables/area_means.csv")["estimate"].notna().all()


@pytest.mark.parametrize("output", ["out.csv", "out.tif"])
def test_a_failure_leaves_the_earlier_file(monkeypatch, output):
    def one_then_fail(items, _):
        yield items[0]
        raise OSError(28, "No space left on device")

    Path(output).write_text("earlier")
    monkeypatch.setattr(exports, "progress", one_then_fail)
    with pytest.raises(SystemExit):
        interpolate(output, SERIES)
    assert Path(output).read_text() == "earlier"
    assert not list(Path().glob("*.part*"))


@pytest.mark.parametrize(
    ("output", "flags", "message"),
    [
        ("out.tif", "--target at.csv", "the targets are points"),
        ("out.tif", "--target uneven.nc", "lat is not"),
        ("out.tif", SERIES, "too few for 2 steps"),
        ("at.csv", "--target at.csv", "is an input"),
        ("t/scores.csv", "--tables t", "lost to the result scores.csv"),
        ("out.xlsx", "", ".nc, .csv or .tif"),
    ],
)
def test_what_cannot_be_written_is_refused(monkeypatch, capsys, output, flags, message):
    monkeypatch.setattr(exports, "_MOST_BANDS", 15)
    Path("at.csv").write_text("lon,lat\n170,80\n")
    xr.DataArray(np.ones((3, 2)), {"lat": [70.0, 71, 75], "lon": [170.0, 175]}).to_netcdf(
        "uneven.nc"
    )
    with pytest.raises(SystemExit):
        interpolate(output, flags)
    assert message in capsys.readouterr().err


def test_the_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(SystemExit):
        interpolate("out.tif")
    assert "`formats` extra" in capsys.readouterr().err
