"""Zarr, GRIB and GeoTIFF give what the same values in NetCDF do."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import eccodes
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from crugp.config.data import DataSettings
from crugp.data import limits
from crugp.data.readers.sources import files_of, open_source
from crugp.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

SERIES = {"years": "2009-2011", "monthly": True}
MONTHS = [f"{year}-{month:02}" for year in (2009, 2010, 2011) for month in range(1, 13)]
GLOBE = rasterio.Affine(30, 0, -180, 0, -30, 90)


def save_grib(path, messages, edition=2):
    """Each message is its values, from the south-west on the 30° globe, and its keys."""
    grid = {"Ni": 12, "Nj": 6, "iDirectionIncrementInDegrees": 30}
    grid |= {"jDirectionIncrementInDegrees": 30}
    for end, lon, lat in [("First", 15, 75), ("Last", 345, -75)]:
        grid[f"longitudeOf{end}GridPointInDegrees"] = lon
        grid[f"latitudeOf{end}GridPointInDegrees"] = lat
    with Path(path).open("wb") as stream:
        for values, keys in messages:
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            packing = {"bitmapPresent": 1, "bitsPerValue": 24, "paramId": 167, "dataTime": 0}
            for key, value in (grid | packing | keys).items():
                eccodes.codes_set(message, key, value)
            stored = np.nan_to_num(np.roll(values[::-1], 6, axis=1), nan=9999)
            eccodes.codes_set_values(message, stored.ravel())
            eccodes.codes_write(message, stream)
            eccodes.codes_release(message)


def monthly_messages(field):
    dates = [{"dataDate": int(month.replace("-", "") + "01")} for month in MONTHS]
    return list(zip(field["tas"].values, dates, strict=True))


def save_geotiff(path, bands, transform=GLOBE, crs="EPSG:4326", nodata=None, **attributes):
    count, height, width = bands.shape
    shape = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **shape) as raster:
        raster.nodata = nodata
        raster.write(bands)
        for key, value in attributes.items():
            setattr(raster, key, value)


@pytest.fixture
def saved(field):
    """The field as f.zarr, f.grib or f.tif."""

    def saved(suffix):
        if suffix == "zarr":
            field.to_zarr("f.zarr")
        elif suffix == "grib":
            save_grib("f.grib", monthly_messages(field))
        else:
            save_geotiff("f.tif", field["tas"].values[:, ::-1], descriptions=MONTHS, units="K" * 36)
        return f"f.{suffix}"

    return saved


@pytest.mark.parametrize("suffix", ["zarr", "grib", "tif"])
def test_the_same_result_as_netcdf(read, read_saved, field, saved, suffix):
    path = saved(suffix)
    for keys in (SERIES, {"years": 2010, "months": "4-9", "region": "100,-100,-50,20"}):
        result, expected = read(path, **keys), read_saved(field, **keys)
        xr.testing.assert_allclose(result, expected, rtol=0, atol=1e-6 * (suffix == "grib"))
    assert result["observed"].attrs["units"] == "K"
    assert not list(Path().glob("*.idx"))

    source = open_source(path, DataSettings())
    lazy = pickle.loads(pickle.dumps(source.field(*source.candidates(), {})))  # as a worker gets it
    assert lazy.read(np.array([3, 4, 9]), (slice(0, 2), slice(1, 5))).shape == (3, 2, 4)


@pytest.mark.parametrize(
    ("suffix", "module"), [("zarr", "zarr"), ("grib", "cfgrib"), ("tif", "rioxarray")]
)
def test_the_extra_is_named_and_damage_is_found(read, saved, monkeypatch, suffix, module):
    path = Path(saved(suffix))
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"install '.\[formats\]'"):
        patch.setitem(sys.modules, module, None)
        read(path)
    part = path / "tas/c/0/0/0" if suffix == "zarr" else path
    part.write_bytes(part.read_bytes()[: part.stat().st_size // 2 + 50])
    with pytest.raises(InputError, match=f"f.{suffix}.*Copy or download"):
        read(path, **SERIES)


@pytest.mark.parametrize("version", [2, 3])
def test_packed_zarr_stores_joined_and_zipped(read, read_saved, field, version, monkeypatch):
    field["tas"].encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999}
    expected = read_saved(field, **SERIES)
    for name, steps in [("in/a", slice(20)), ("in/b", slice(20, 36)), ("all/f", slice(36))]:
        field.isel(time=steps).to_zarr(f"{name}.zarr", zarr_format=version)
    zips = [shutil.make_archive(f"z{n}", "zip", at) for n, at in enumerate(["all", "all/f.zarr"])]
    for source in ("in/*.zarr", *zips):
        xr.testing.assert_equal(read(source, **SERIES), expected)
    # The checksum and the workflow must see a change of units.
    assert Path("all/f.zarr/tas", {2: ".zattrs", 3: "zarr.json"}[version]) in files_of("all")
    for limit, source in [("UNPACKED_GRID_BYTES", zips[0]), ("CHUNK_VALUES", "all")]:
        monkeypatch.setattr(limits, limit, 1000)
        with pytest.raises(InputError, match="over the limit"):
            read(source)


@pytest.mark.parametrize(
    ("version", "encoding", "chunk_file", "reads_as"),
    [
        (3, {"_FillValue": -999}, "c/4/0/0", 2.5),
        (3, {"_FillValue": -999, "chunks": (1, 3, 6), "shards": (1, 6, 12)}, "c/4/0/0", 2.5),
        (2, {}, "4.0.0", 2.5),
        (2, {"_FillValue": -999}, "4.0.0", np.nan),  # an honest gap
    ],
)
@pytest.mark.filterwarnings("ignore:saving variable")
def test_a_lost_chunk_that_reads_as_a_value_is_warned_of(
    read, field, caplog, version, encoding, chunk_file, reads_as
):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 2.5, "chunks": (1, 6, 12)}
    field = field.fillna(0).assign(zeros=xr.zeros_like(field["tas"], "int16"))
    field.to_zarr("in/f.zarr", zarr_format=version, encoding={"tas": packing | encoding})
    for source in ("in/f.zarr", shutil.make_archive("whole", "zip", "in")):
        read(source, variable="tas", **SERIES)
    assert "chunks" not in caplog.text  # Zarr wrote none for `zeros`, but that is not read

    Path("in/f.zarr/tas", chunk_file).unlink()
    for source in ("in/f.zarr", shutil.make_archive("cut", "zip", "in")):
        caplog.clear()
        assert_array_equal(read(source, variable="tas", **SERIES)["observed"][4], reads_as)
        warning = "tas: no file holds 1 of its 36 chunks, so every value in those reads as 2.5"
        assert (warning in caplog.text) == ("chunks" in caplog.text) == (reads_as == 2.5)


def test_a_pickled_zarr_is_not_opened(read, field):
    field.assign(name=("n", np.array(["a"], object))).to_zarr("f.zarr", zarr_format=2)
    about = Path("f.zarr/name/.zarray")
    about.write_text(json.dumps(json.loads(about.read_text()) | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match="decode is disabled"):
        read("f.zarr")


def test_grib_1_with_several_variables_and_levels(read, field):
    values, aloft = field["tas"].values, {"paramId": 130, "typeOfLevel": "isobaricInhPa"}
    kinds = [{}, aloft | {"level": 850}, aloft | {"level": 500}, aloft | {"typeOfLevel": "hybrid"}]
    save_grib("f.grib", zip(values, kinds, strict=False), edition=1)
    with Path("f.grib").open("ab") as stream:  # spherical harmonics, which must not stop the rest
        eccodes.codes_write(eccodes.codes_grib_new_from_samples("sh_sfc_grib1"), stream)
    with pytest.raises(InputError, match="t2m, t_isobaricInhPa, t_hybrid"):
        read("f.grib")
    result = read("f.grib", variable="t_isobaricInhPa", select="isobaricInhPa=500")
    assert_allclose(result["observed"][0], values[2], atol=1e-5)


def test_grib_fields_are_dated_by_what_they_describe(read, field):
    values = field["tas"].values
    mean = {"stepType": "avg", "stepRange": "0-744"}
    save_grib("means.grib", [(values[n], {"dataDate": 20100701 + 100 * n} | mean) for n in (0, 1)])
    assert_allclose(read("means.grib", months=8)["observed"][0], values[1], atol=1e-6)

    forecasts = [{"dataDate": 20100630, "step": 24}, {"dataDate": 20100629, "step": 48}]
    save_grib("f.grib", zip(values, forecasts, strict=False))
    with pytest.raises(InputError, match="2 values of step"):
        read("f.grib")
    result = read("f.grib", select="step=48")
    assert_allclose(result["observed"][0], values[1], atol=1e-6)
    assert "Jul 2010" in result.attrs["period"]

    save_grib("f.grib", [(values[0], {}), (values[1], {})])
    with pytest.raises(InputError, match="no variable has one grid for each time"):
        read("f.grib")


def test_geotiff_bands_packing_and_masks(read, field):
    values = field["tas"].values[:2]
    packed = np.nan_to_num((values[:, ::-1] - 1) * 100, nan=-9999).round().astype("int16")
    packing = {"nodata": -9999, "scales": [0.01, 0.01], "offsets": [1, 1]}
    save_geotiff("f.tif", packed, **packing)
    assert_allclose(read("f.tif", select="band=2")["observed"][0], values[1], atol=1e-12)
    save_geotiff("f.tif", packed, descriptions=["a", "b"], **packing | {"offsets": [1, 3]})
    assert_allclose(read("f.tif", variable="b")["observed"][0], values[1] + 2, atol=1e-12)

    save_geotiff("f.tif", np.nan_to_num(values[:1, ::-1]))
    with rasterio.open("f.tif", "r+") as raster:
        raster.write_mask(np.isfinite(values[0, ::-1]))
    assert_array_equal(read("f.tif")["observed"][0], values[0])


@pytest.mark.parametrize("shear", [0, 300])
@pytest.mark.parametrize("code", [27700, 2263])
def test_projected_geotiffs_land_where_gdal_puts_them(read, code, shear):
    matrix = rasterio.Affine(1000, shear, 4e5, -shear, -1000, 3e5)
    save_geotiff("f.tif", np.arange(6.0).reshape(1, 2, 3), matrix, f"EPSG:{code}")
    result = read("f.tif")
    x, y = rasterio.transform.xy(matrix, *np.divmod(result["observed"][0].values.astype(int), 3))
    expected = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(x, y)
    assert_allclose([result["lon"], result["lat"]], expected, rtol=0, atol=1e-8)


def test_a_tiff_that_does_not_say_where_it_lies(read):
    Image.new("F", (2, 2)).save("picture.tif")
    save_geotiff("metres.tif", np.ones((1, 2, 2)), rasterio.Affine(9, 0, 4e5, 0, -9, 3e5), None)
    for name, message in [("picture", "does not say where"), ("metres", "not longitude")]:
        with pytest.raises(InputError, match=message):
            read(f"{name}.tif")
    with pytest.raises(InputError, match=r"GeoTIFF file, not NetCDF\. Rename it"):
        read(shutil.copy("metres.tif", "metres.nc"))
