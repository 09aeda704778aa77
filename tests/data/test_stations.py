"""CRUTEM station files, their archives, and the Met Office's text grids."""

import gzip
import io
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from crugp.data import limits
from crugp.data.readers.stations import station_records
from crugp.data.readers.stations.station_files import station_anomalies
from crugp.errors import InputError
from crugp.text import read_text

JULY = {"years": 2000, "months": 7}


def station(lat, west, value, normal=10.0, codes=""):
    return (
        f"Number= 1\nName= TROMSØ\nLat= {lat}\nLong= {west}\n"
        f"Normals={f' {normal}' * 12}\nStandard deviations={' 1.0' * 12}\n"
        f"Obs:\n1999{' -99.0' * 12}{codes}\n2000{f' {value}' * 12}{codes}\n"
    )


@pytest.fixture
def folder():
    stations = [
        station(52, 3, 11),
        station(50, 5, 12, codes=" 501" * 12),  # on the cell's south-west corner
        station(53, 2, 15.1),  # an outlier
        station(-30, -150, 9),
        station(52, 3, 11, normal=-99.0),
        station(-99.9, -199.9, 11),
    ]
    Path("stations/01").mkdir(parents=True)
    for number, text in enumerate(stations):
        Path(f"stations/01/{number}").write_text(text, encoding="latin-1")
    return "stations"


@pytest.mark.parametrize("packing", [None, "zip", "tar", "gztar", "bztar"])
def test_cell_means_and_counts(folder, read, caplog, packing):
    result = read(shutil.make_archive("packed", packing, folder) if packing else folder, **JULY)
    cells = result.isel(time=0).stack(cell=("lat", "lon")).dropna("cell", subset=["observed"])
    assert cells["cell"].values.tolist() == [(-27.5, 152.5), (52.5, -2.5)]
    assert_array_equal(cells["observed"], [-1, 1.5])
    assert_array_equal(cells["counts"], [1, 2])
    for note in ("3 of 6", "1 without normals", "1 without a position", "12 beyond 5 standard"):
        assert note in caplog.text


def test_repeats_among_station_files(folder, read, caplog):
    expected = read(folder, **JULY)
    shutil.copy("stations/01/0", "stations/copy")
    Path("stations/twice").write_text(station(0, 0, 11) + f"2000{' 12.0' * 12}\n", "latin-1")
    xr.testing.assert_equal(read(folder, **JULY), expected)
    assert "1 repeating another, 1 with a year given twice" in caplog.text


def test_other_cells_and_ungridded_stations(folder, read):
    result = read(folder, grid=2, region="-6,0,50,54", **JULY)
    assert_array_equal(result["observed"][0], [[2, np.nan, np.nan], [np.nan, 1, np.nan]])
    anomalies = station_anomalies(folder).sel(time="2000-07-01")
    assert_array_equal(anomalies, [-1, 2, 1])
    assert_array_equal(anomalies["lon"], [150, -5, -3])


@pytest.mark.parametrize("name", ["../outside", "/outside", "a/../../outside", "..\\outside"])
def test_a_member_that_escapes_is_refused(read, name):
    content = station(0, 0, 11).encode()
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr(name, content)
    with tarfile.open("a.tar", "w") as archive:
        member = tarfile.TarInfo(name)
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    for path in ("a.zip", "a.tar"):
        with pytest.raises(InputError, match="escapes"):
            read(path)


@pytest.mark.parametrize(("packing", "keep"), [("zip", 500), ("gztar", 400), ("tar", 6144)])
def test_a_truncated_archive_is_refused(folder, read, packing, keep):
    path = Path(shutil.make_archive("packed", packing, folder))
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_unpacked_size_is_limited(folder, read, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 1000)
    Path("a.csv.gz").write_bytes(gzip.compress(b"lon,lat,v\n" * 1000))
    for path in ("a.csv.gz", shutil.make_archive("packed", "zip", folder)):
        with pytest.raises(InputError, match=r"unpacked size.*over the limit"):
            read(path)


def test_years_before_the_first_good_one_are_dropped(read, caplog):
    text = station(52, 3, 11).replace("-99.0", "14.0")
    for first, expected in [(1999, [4, 1]), (2000, [1])]:
        Path("one").write_text(f"First Good year= {first}\n{text}", "latin-1")
        assert_array_equal(station_anomalies("one")[6::12, 0], expected)
    Path("empty").touch()  # a skipped file makes the tally a warning
    read(".", **JULY)
    assert "12 before the first good year" in caplog.text


def netcdf_station(lat, west, value, normal=10.0):
    """The same station as `station` gives, in CRUTEM5's layout."""
    days = np.arange("1999-01", "2001-01", dtype="M8[M]") - np.datetime64("1850-01-01")
    layers = {
        "tas": ("time", [np.nan] * 12 + [value] * 12),
        "tas_climatology_normal": ("month", [np.nan if normal == -99 else normal] * 12),
        "tas_climatology_stdev": ("month", [1] * 12),
    }
    return xr.Dataset(
        {
            name: (dim, np.float32(values), {"units": "degC"}, {"_FillValue": -1e30})
            for name, (dim, values) in layers.items()
        },
        {
            "time": ("time", days.astype(float) + 14.5, {"units": "days since 1850-01-01"}),
            "latitude": np.float32(lat),
            "longitude": np.float32(-west),
        },
    )


def test_netcdf_stations_give_what_text_ones_do(read, caplog):
    stations = [(52, 3, 11, -99.0), (52, 3, 11.3), (50, 5, 12), (53, 2, 15.1), (-30, -150, 9)]
    stations += [(10, 10, 15.3, 10.3)]  # just on the limit
    for folder in ("text", "netcdf"):
        Path(folder).mkdir()
    for number, each in enumerate(stations):
        Path(f"text/{number}").write_text(station(*each), "latin-1")
        netcdf_station(*each).to_netcdf(f"netcdf/{number}.nc")
    Path("netcdf/cut.nc").write_bytes(Path("netcdf/1.nc").read_bytes()[:3000])
    netcdf_station(0, 0, 11).isel(time=[12, 12]).to_netcdf("netcdf/twice.nc")
    expected = read("text", **JULY)
    caplog.clear()
    result = read(shutil.make_archive("stations", "zip", "netcdf"), **JULY)
    xr.testing.assert_equal(result, expected)
    assert result["counts"].sum() == 4
    for note in ("4 of 8", "1 damaged", "1 with a month given twice", "1 without normals"):
        assert note in caplog.text


def test_a_packed_station_in_kelvin_without_standard_deviations(caplog):
    one = netcdf_station(53, 2, 17.5).drop_vars("tas_climatology_stdev")
    one["tas"] = (one["tas"] + 273.15).assign_attrs(units="K")
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -1}
    one.to_netcdf("one.nc", encoding={"tas": packing})
    assert_allclose(station_anomalies("one.nc"), np.full((12, 1), 7.5), atol=1e-12)
    assert "outliers are kept" in caplog.text


def test_text_grids_run_north_to_south(read):
    values = np.full((36, 72), -1e30)
    values[0, 0], values[35, 1] = 1.5, -2.5
    rows = "".join("".join(f"{value:10.3e}" for value in row) + "\n" for row in values)
    text = "".join(f" 2000 {month} 1 36 rows 72 columns\n{rows}" for month in (6, 7))
    Path("grid.txt").write_text(text)
    observed = read("grid.txt", **JULY)["observed"][0]
    assert observed.count() == 2
    assert observed.sel(lon=-177.5, lat=87.5) == 1.5
    assert observed.sel(lon=-172.5, lat=-87.5) == -2.5
    Path("grid.txt").write_text(text[:-2000])
    with pytest.raises(InputError, match="line 38"):
        read("grid.txt")


def test_the_real_stations_give_the_rebuilt_grid(reference, read, monkeypatch):
    # That grid was made with the years before each station's first good one.
    monkeypatch.setattr(
        station_records, "read_text", lambda *how: read_text(*how).replace("First Good", "")
    )
    result = read(reference / "crutem/crutem3_stations.tar.gz", years="1850-2011", monthly=True)
    with xr.open_dataset(reference / "crutem/crutem3_rebuilt.nc") as rebuilt:
        assert_allclose(result["observed"][:1937], rebuilt["temp"][:, 0], rtol=0, atol=2e-6)
