"""Gridding, companions, held-out values, laziness and the layout of the result."""

import hashlib
import pickle
from pathlib import Path

import fields
import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from crugp.config.data import DataSettings
from crugp.data import prepare
from crugp.data.fetch import checksums
from crugp.data.fetch.inputs import source_files
from crugp.data.inspection import describe
from crugp.data.layers import OBSERVATION_LAYERS, Measure, ObservationLayer
from crugp.errors import InputError

SUMMER = {"years": 2010, "months": "4-9"}
EXAMPLE = {"years": 2020, "baseline": "1961-1990", "thin": 120}
IRIS = Path(iris_sample_data.path)


def test_points_into_cells(read):
    frame = pd.DataFrame(
        {
            "lon": [175, 179, 180, -176],
            "lat": [85, 90, 85, 84],
            "v": [1, 3, 5, 7],
            "sd": [3, 4, 1, 1],
        }
    )
    result = read(frame, grid=5, observation_error="sd").isel(time=0)
    assert_array_equal(result["lon"], [177.5, 182.5])
    assert_array_equal(result["observed"], [[np.nan, 7], [2, 5]])
    assert_array_equal(result["counts"], [[np.nan, 1], [2, 1]])
    assert result["observation_error"][1, 0] == 2.5


def test_finer_cells_are_weighted_by_area(field, summer, read):
    result = read(field, grid=60, region="0,60,30,90", **SUMMER)
    weights = np.diff(np.sin(np.radians([30, 60, 90])))
    assert_allclose(result["observed"].item(), np.average(summer[4:, 6:8].mean(1), weights=weights))
    assert (result["counts"].item(), result.attrs["cell_size"]) == (4, 60)
    with pytest.raises(InputError, match="set `target`"):
        read(field, grid=5)


def test_companions_over_months(field, read):
    field["unc"] = xr.full_like(field["tas"], 0.6)
    field["n"] = xr.full_like(field["tas"], 2).where(field.time < 500, 5)
    field["spread"] = field["lat"] ** 2 + 0 * field["lon"]
    field["tas"][15, 0, 0] = np.nan
    keys = {"observation_error": "unc", "counts": "n", "location_variance": "spread"}
    result = read(field, **SUMMER, **keys).isel(time=0)
    assert_allclose(result["observation_error"][0, :2], 0.6 / np.sqrt([5, 6]))
    assert_array_equal(result["counts"][0, :2], [4, 4])
    assert_array_equal(result["location_variance"][:, 0], field["lat"] ** 2)
    assert np.isnan(result["counts"][1, 2])


def test_errors_from_another_file_in_another_layout(field, read, caplog):
    errors = abs(field).rename(tas="unc").isel(time=slice(12, 24)).copy(deep=True)
    errors["unc"][6, 3, 6] = np.nan
    errors.assign_coords(lon=field.lon % 360).sortby("lon").to_netcdf("errors.nc")
    part = field.isel(lat=[3, 4], lon=[6, 7]).expand_dims(member=[1, 2])
    expected = errors["unc"].values[6, 3:5, 6:8]
    expected[0, 0] = np.nanmax(expected)
    for spec in ("errors.nc", "errors.nc:unc"):
        result = read(part, years=2010, months=7, select="member=2", observation_error=spec)
        assert_allclose(result["observation_error"][0], expected)
    assert "missing for 1 observations" in caplog.text
    with pytest.raises(InputError, match="no value for any observation in Jan 2011"):
        read(field, years=2011, observation_error="errors.nc")
    with pytest.raises(InputError, match="not at the same places"):
        read(field.assign_coords(lon=field.lon + 5), observation_error="errors.nc")


def test_the_example_is_the_model_run_split_in_two(read):
    result = read("example", **EXAMPLE)
    with xr.open_dataset(IRIS / "A1B_north_america.nc") as original:
        air = original["air_temperature"].astype(float)
        anomaly = air.sel(time="2020")[0] - air.sel(time=slice("1961", "1990")).mean("time")
    for name, prefix, size in (("observed", "", 120), ("truth", "truth_", 49 * 37 - 120)):
        at = anomaly.sel(longitude=result[f"{prefix}lon"] + 360, latitude=result[f"{prefix}lat"])
        assert_allclose(result[name][0], at, atol=1e-10)
        assert at.size == size
    assert result.attrs["data_kind"] == "model output"
    assert "Open Government Licence" in result.attrs["source_credit"]

    series = read("example", **EXAMPLE | {"years": "2015-2020"})
    assert_array_equal(series["observed"][-1], result["observed"][0])
    assert not np.array_equal(read("example", **EXAMPLE, seed=1)["lon"], result["lon"])
    assert read("example", **EXAMPLE, grid=5)["counts"].sum() == 120


def test_holdout(field, read):
    Path("held.csv").write_text("lon,lat,year,v\n5,5,2010,1\n5,5,2011,2\n5,-50,2011,3\n")
    result = read(field, years="2009-2011", holdout="held.csv", region="-180,180,0,90")
    assert_array_equal(result["truth"], [[np.nan], [1], [2]])
    Path("held.csv").write_text("lon,lat,v\n5,5,1\n")
    assert read(field, holdout="held.csv", baseline="2009-2010")["truth"].item() == 1
    with pytest.raises(InputError, match="needs dated"):
        read(field, years="2009-2011", holdout="held.csv")


def test_a_long_series_is_lazy_and_the_same(field, read, monkeypatch):
    field.isel(time=slice(17)).to_netcdf("f1.nc")
    field.isel(time=slice(17, None)).to_netcdf("f2.nc")
    keys = {"years": "2009-2011", "monthly": True, "baseline": "2009-2010", "grid": 60, "thin": 40}
    loaded = read("f?.nc", **keys)
    monkeypatch.setattr(prepare, "LOADED_VALUES", 0)
    monkeypatch.setattr(prepare, "BATCH_VALUES", 72 * 5)
    lazy = read("f?.nc", **keys)
    assert max(lazy["observed"].chunks[0]) == 5
    pickle.loads(pickle.dumps(lazy)).to_netcdf("out.nc")
    with xr.open_dataset("out.nc", decode_times=False) as written:
        xr.testing.assert_equal(written, loaded)


def test_only_the_season_is_read(field, summer, read):
    seen = set()

    def note(block, block_id):
        seen.add(block_id[0])
        return block

    lazy = field["tas"].chunk(time=1)
    lazy.data = lazy.data.map_blocks(note, meta=np.array(()))
    assert_allclose(read(lazy, **SUMMER)["observed"][0], summer)
    assert seen == set(range(15, 21))


@pytest.mark.parametrize("keys", [{"grid": 5}, {"years": "2019-2020"}, {"thin": None}])
def test_the_result_is_cf(read, keys):
    read("example", **EXAMPLE | keys).to_netcdf("out.nc")
    fields.assert_cf("out.nc")


def test_checksum_is_remembered_until_the_file_changes(monkeypatch):
    monkeypatch.setattr(checksums, "_QUICK_BYTES", 0)
    path = Path("f")
    for content in (b"one", b"other"):
        path.write_bytes(content)
        assert checksums.checksum([path]) == hashlib.sha256(content).hexdigest()
    monkeypatch.setattr(checksums, "sha256", None)
    assert checksums.checksum([path]) == hashlib.sha256(b"other").hexdigest()


def test_inspect(field):
    field.to_netcdf("f.nc")
    text = describe(DataSettings(source="f.nc"))
    for fact in ("12 × 6 cells of 30°", "Jan 2009 to Dec 2011", "69 observations", "Using 2011"):
        assert fact in text
    field.assign(pr=field["tas"]).expand_dims(level=[850, 500]).to_netcdf("g.nc")
    text = describe(DataSettings(source="g.nc"))
    for fact in ("level: 2", "12 × 6 cells", "one of: tas, pr"):
        assert fact in text


@pytest.mark.parametrize("keys", [{"variable": "tas", "covariates": "z"}, {}])
def test_inspect_shows_control_characters_as_text(field, keys):
    odd = "\x1b[2J\x07\r\x08\x7f\x9b\u202e\u2066\u2028"
    field["tas"].attrs = {"long_name": f"Température{odd}\nNeeds", "units": f"K{odd}"}
    field["z"] = field["tas"].assign_attrs(long_name=odd)
    field["other\u202e"] = field["tas"]
    field.to_netcdf("f\x1b.nc")
    text = describe(DataSettings(source="f\x1b.nc", **keys))
    assert all(line.isprintable() for line in text.split("\n"))
    assert r"Température\x1b[2J\x07\r\x08\x7f\x9b\u202e\u2066\u2028" in text
    assert text.count("\nNeeds") == (0 if keys else 1)


def test_a_new_layer_needs_only_its_key_and_its_row(field, monkeypatch):
    class WithDepth(DataSettings):
        depth: str | None = None

    row = ObservationLayer(Measure.AMOUNT, "depth of the sensor", "m", "Give a length")
    monkeypatch.setitem(OBSERVATION_LAYERS, "depth", row)
    depth = abs(field["tas"]).assign_attrs(units="cm")
    depth.to_netcdf("depth.nc")
    field.to_netcdf("f.nc")
    settings = WithDepth(source="f.nc", depth="depth.nc", **SUMMER)
    assert Path("depth.nc") in source_files(settings)
    result = prepare.prepare(settings)["depth"]
    assert_allclose(result[0], depth[15:21].mean("time") / 100)
    assert result.attrs == {"long_name": "depth of the sensor", "units": "m"}
    field.to_netcdf("depth.nc")
    with pytest.raises(InputError, match=r"`depth` \(tas\) is in K. Give a length"):
        prepare.prepare(settings)


@pytest.mark.parametrize(
    ("name", "keys", "count", "south", "period"),
    [
        ("NEMO", {}, 65183, -78.6, "Jan–Mar 2015"),
        ("atlantic_profiles.nc", {"variable": "theta", "select": "depth=5"}, 48, -9.8, "Dec 1984"),
        ("hybrid_height.nc", {"select": "model_level_number=1"}, 10000, 52.4, "Sep 2009"),
        ("mesh_C4_synthetic_float.nc", {}, 96, -74.2, ""),
        ("orca2_votemper.nc", {}, 16396, -77.8, "Jan 0001"),
        ("ostia_monthly.nc", {}, 5721, -5.0, "2009"),
        ("rotated_pole.nc", {}, 792, 15.5, "Jun 2006"),
        ("space_weather.nc", {"variable": "TEC"}, 961, -8.6, ""),
        ("toa_brightness_stereographic.nc", {}, 37808, 16.8, "May 2016"),
    ],
)
def test_iris_samples(read, name, keys, count, south, period):
    result = read(IRIS / name, **keys)
    assert result["observed"].count() == count
    assert round(float(result["lat"].min()), 1) == south
    assert result.attrs["period"] == period


def test_the_papers_field_in_both_forms(reference, read):
    grid = read(reference / "paper/summer2011.nc", months="4-9", region="-180,180,45,85")
    table = read(reference / "paper/summer2011.csv", grid=5, region="-180,180,45,85")
    assert (grid["observed"].shape, grid["observed"].count()) == ((1, 8, 72), 163)
    assert_allclose(grid["observed"], table["observed"], atol=1e-6)


def test_the_ocean_pair(reference, read):
    (sst,) = reference.glob("ocean/HadSST*2014*")
    (errors,) = reference.glob("ocean/*uncorr*")
    result = read(sst, observation_error=str(errors))
    with xr.open_dataset(errors) as original:
        expected = original["tas_unc"].where(result["observed"].notnull().values)
        assert_allclose(result["observation_error"], expected)
    assert result["observation_error"].count() == 1341
