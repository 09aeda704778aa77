"""The same field gives the same result, whatever form its file has."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from crugp.data import limits
from crugp.errors import InputError

SUMMER = {"years": 2010, "months": "4-9"}


def with_units(field, lon, lat):
    field = field.rename(lon="a", lat="b")
    field["a"].attrs["units"], field["b"].attrs["units"] = lon, lat
    return field


def in_plain_degrees(field):
    field["lon"].attrs["units"] = field["lat"].attrs["units"] = "degrees"
    return field


def with_cyclic_column(field):
    return xr.concat([field, field.isel(lon=[0]).assign_coords(lon=[195.0])], "lon")


def with_2d_coordinates(field, order):
    lat, lon = (each.transpose(*order).variable for each in xr.broadcast(field.lat, field.lon))
    field = field.assign(XLAT=lat, XLONG=lon).drop_vars(["lon", "lat"])
    return field.rename_dims(lon="i", lat="j")


FORMS = {
    "plain": lambda f: f,
    "upper case": lambda f: f.rename(lon="LONGITUDE", lat="Latitude", time="T"),
    "x and y": lambda f: f.rename(lon="X", lat="Y"),
    "units only": lambda f: with_units(f, "degrees_east", "degree_N"),
    "degrees west": lambda f: with_units(f.assign_coords(lon=-f.lon), "degrees_west", "degreesN"),
    "plain degrees": in_plain_degrees,
    "north first": lambda f: f.isel(lat=slice(None, None, -1)),
    "transposed": lambda f: f.transpose("lon", "time", "lat"),
    "0 to 360": lambda f: f.assign_coords(lon=f.lon % 360).sortby("lon"),
    "30 to 390": lambda f: f.assign_coords(lon=(f.lon - 30) % 360 + 30).sortby("lon"),
    "cyclic column": with_cyclic_column,
    "singleton level": lambda f: f.expand_dims(zlev=[0.0], axis=1),
    "scalar coordinate": lambda f: f.assign_coords(realization=100, height=2.0),
    "time backwards": lambda f: f.isel(time=slice(None, None, -1)),
    "2-D coordinates": lambda f: with_2d_coordinates(f, ("lat", "lon")),
    "2-D, transposed": lambda f: with_2d_coordinates(f, ("lon", "lat")),
    "static neighbours": lambda f: f.assign(land_mask=f.tas[0].drop_vars("time") * 0),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_field(form, field, summer, read_saved):
    result = read_saved(FORMS[form](field.copy(deep=True)), **SUMMER)
    assert_allclose(result["observed"][0], summer, atol=1e-12)
    assert_array_equal(result["lon"], field["lon"])
    assert_array_equal(result["lat_bnds"][0], [-90, -60])
    assert result.attrs["cell_size"] == 30


@pytest.mark.parametrize("use_cftime", [False, True])
def test_decoded_objects_in_memory(field, summer, read, use_cftime):
    decoded = xr.decode_cf(field, decode_times=xr.coders.CFDatetimeCoder(use_cftime=use_cftime))
    for data in (decoded, decoded["tas"].rename(None), decoded.chunk(time=5)):
        assert_allclose(read(data, **SUMMER)["observed"][0], summer, atol=1e-12)


@given(
    origin=st.integers(-360, 180),
    seed=st.integers(0, 99),
    keys=st.sampled_from(
        [
            {},
            {"region": "100,-100,-50,50"},
            {"grid": 60},
            {"thin": 20, "grid": 45},
            {"baseline": "2009-2011", "baseline_method": "anova"},
        ]
    ),
)
def test_origin_and_order_change_nothing(make_field, read, origin, seed, keys):
    field, rng = make_field(), np.random.default_rng(seed)
    moved = field.assign_coords(lon=(field.lon - origin) % 360 + origin)
    moved = moved.isel({dim: rng.permutation(size) for dim, size in field.sizes.items()})
    xr.testing.assert_identical(read(moved, **SUMMER, **keys), read(field, **SUMMER, **keys))


def test_many_files_with_their_own_packing_and_epoch(field, summer, read):
    for number, start in enumerate(range(0, 36, 6)):
        part = field.isel(time=slice(start, start + 6)).copy(deep=True)
        part["time"] = ("time", (part.time.values + 365) * 24, {"units": "hours since 2008-01-02"})
        packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": number, "_FillValue": 32767}
        (field.isel(time=slice(start, start + 6)) if number % 2 else part).to_netcdf(
            f"part{9 - number}.nc", encoding={"tas": packing}
        )
    result = read("part*.nc", **SUMMER)
    assert_allclose(result["observed"][0], summer, atol=1e-12)
    result.to_netcdf("out.nc")
    with xr.open_dataset("out.nc", decode_cf=False) as written:
        assert written["observed"].dtype == np.float64
        assert "scale_factor" not in written["observed"].attrs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f, "comes twice"),
        (lambda f: f.assign_coords(lon=f.lon + 1), "differ in their grid"),
        (lambda f: f.assign(tas=f.tas.assign_attrs(units="degF")), "differ in their units"),
    ],
)
def test_files_that_do_not_belong_together(field, read, change, message):
    field.to_netcdf("a.nc")
    change(field).to_netcdf("b.nc")
    with pytest.raises(InputError, match=message):
        read("?.nc")


def test_gzip_and_zip(field, summer, read):
    field.to_netcdf("f.nc", format="NETCDF3_CLASSIC")
    Path("f.nc.gz").write_bytes(gzip.compress(Path("f.nc").read_bytes()))
    with zipfile.ZipFile("f.zip", "w") as archive:
        archive.write("f.nc")
    for name in ("f.nc.gz", "f.zip"):
        assert_allclose(read(name, **SUMMER)["observed"][0], summer, atol=1e-12)


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("kind", ["3_CLASSIC", "3_64BIT", "3_64BIT_DATA", "4"])
def test_a_truncated_file_is_never_read_as_zeros(field, read, kind, unlimited):
    field.to_netcdf("f.nc", format=f"NETCDF{kind}", engine="netcdf4", unlimited_dims=unlimited)
    whole = Path("f.nc").read_bytes()
    assert read("f.nc").attrs["period"] == "2011"
    for size in (20, len(whole) // 2, len(whole) - 1):
        Path("cut.nc").write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            read("cut.nc")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"<!DOCTYPE html>", "web page"), (b"", "empty"), (b"GRIB\0\0", "GRIB"), (b"hi", "text")],
)
def test_not_netcdf(read, content, message):
    Path("f.nc").write_bytes(content)
    with pytest.raises(InputError, match=rf"f\.nc is .*{message}.*, not NetCDF"):
        read("f.nc")


@pytest.mark.parametrize("fill", [9.97e36, -1e30, 2e20, -999, -99.99, -9999, np.inf])
def test_undeclared_fills_are_masked_with_a_warning(field, summer, read_saved, caplog, fill):
    field["tas"] = field["tas"].fillna(fill).astype("f4")
    assert_allclose(read_saved(field, **SUMMER)["observed"][0], summer, atol=1e-6)
    assert "undeclared fill" in caplog.text


@pytest.mark.parametrize("attrs", [{"missing_value": -77.7}, {"valid_range": [-50.0, 50.0]}])
def test_declared_fills(field, summer, read, attrs):
    field["tas"] = field["tas"].fillna(-77.7).astype("f4").assign_attrs(attrs)
    assert_allclose(read(field, **SUMMER)["observed"][0], summer, atol=1e-6)


@pytest.mark.parametrize("values", [[999, 1004, 1010, 1020], [-999, -950, -300, 0]])
def test_real_values_that_look_like_fills_are_kept(read, values):
    data = xr.DataArray(np.reshape(values, (2, 2)), {"lat": [0, 1], "lon": [0, 1]})
    assert_array_equal(read(data)["observed"].values.ravel(), values)


def test_variables_are_listed(field, read):
    field["pr"] = field["tas"] + 1
    with pytest.raises(InputError, match="one of: tas, pr"):
        read(field)
    with pytest.raises(InputError, match=r"no numeric variable tos .* tas, pr"):
        read(field, variable="tos")
    assert_allclose(read(field, variable="PR").observed, read(field, variable="tas").observed + 1)


def test_levels_and_members(field, summer, read_saved):
    offsets = xr.DataArray(
        [[0, 1], [2, 3]], {"level": np.float32([0.995, 850]), "member": ["r1", "r2"]}
    )
    field["tas"] = field["tas"] + offsets
    result = read_saved(field, select="level=0.995, member=r2", **SUMMER)
    assert_allclose(result["observed"][0], summer + 1)
    for select, message in [
        ("member=r1", "2 values of level: 0.995, 850"),
        ("level=800", "no value 800"),
        ("depth=1", "no depth"),
    ]:
        with pytest.raises(InputError, match=message):
            read_saved(field, select=select)


def test_pole_row_is_one_observation(read):
    values = np.array([[1.0, 2, 3, 4], [7, np.nan, 7, 7]])
    result = read(xr.DataArray(values, {"lat": [60, 90], "lon": [0, 90, 180, 270]}))
    assert_array_equal(result["observed"][0], [[3, 4, 1, 2], [7, np.nan, np.nan, np.nan]])
    assert "year" not in result.variables
    assert "no date" in result.time.long_name
    assert result["lat_bnds"].max() == 90


def test_uneven_grid_across_the_dateline(read):
    data = xr.DataArray([[1.0, 2, 3], [4, 5, 6]], {"lat": [0, 4], "lon": [-170, 170, 176]})
    result = read(data)
    assert_array_equal(result["lon_bnds"], [[167, 173], [173, 183], [183, 197]])
    assert_array_equal(result["observed"][0, 0], [2, 3, 1])


def test_regions(field, summer, read):
    across = read(field, region="120,-120,0,60", **SUMMER)
    assert_array_equal(across["lon"], [135, 165, 195, 225])
    assert_allclose(across["observed"][0], summer[3:5, [10, 11, 0, 1]])
    assert_array_equal(across.attrs["region"], [120, 240, 0, 60])

    part = field.isel(lon=[6, 7], lat=[3, 4])
    padded = read(part, region="-30,60,0,90", **SUMMER)
    assert_array_equal(padded["lon"], [-15, 15, 45])
    expected = np.pad(summer[3:5, 6:8], [(0, 1), (1, 0)], constant_values=np.nan)
    assert_allclose(padded["observed"][0], expected)
    with pytest.raises(InputError, match="region is empty; the data span 0, 60, 0, 60"):
        read(part, region="100,150,0,60")
    with pytest.raises(InputError, match="missing throughout the region"):
        read(field, region="-120,-30,-60,-30")


def on_plane(x, y, mapping, **axis_attrs):
    values = np.arange(len(x) * len(y), dtype=float).reshape(len(y), len(x))
    return xr.Dataset(
        {"v": (("y", "x"), values, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)},
        {"x": ("x", x, axis_attrs), "y": ("y", y, axis_attrs)},
    )


@pytest.mark.parametrize("names", [{}, {"x": "lon", "y": "lat"}, {"x": "rlon", "y": "rlat"}])
def test_rotated_pole(read_saved, names):
    pole = {"grid_north_pole_latitude": 37.5, "grid_north_pole_longitude": 177.5}
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    result = read_saved(on_plane([0.0, 1], [0.0, 2], mapping).rename(names))
    on_meridian = np.isin(result["observed"][0], [0, 2])
    assert_allclose(result["lon"][on_meridian], -2.5)
    assert_allclose(result["lat"][on_meridian], [52.5, 54.5])


def test_projection_in_kilometres(read_saved):
    mapping = pyproj.CRS("+proj=aeqd +lat_0=90 +lon_0=0 +R=6371000").to_cf()
    degree = 6371 * np.pi / 180
    result = read_saved(on_plane([0, 10 * degree], [-20 * degree, 0], mapping, units="km"))
    by_value = result.isel(point=np.argsort(result["observed"].values[0]))
    assert_allclose(by_value["lat"], [70, 90 - np.hypot(10, 20), 90, 80])
    assert_allclose(by_value["lon"][[0, 3]], [0, 90], atol=1e-9)


@pytest.mark.parametrize(
    ("x", "attrs"), [([0, 1], {}), ([5, 10], {"units": "km"}), ([5e5, 6e5], {})]
)
def test_x_and_y_are_not_taken_for_degrees(read, x, attrs):
    with pytest.raises(InputError, match="not longitude and latitude"):
        read(on_plane(x, x, {}, **attrs))


def test_halo_cells_of_a_curvilinear_grid_count_once(read):
    lon, lat = [[0, 10, 360], [1, 11, 361]], [[0, 1, 0], [10, 11, 10]]
    coords = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
    result = read(xr.DataArray([[np.nan, 2, 1], [3, 4, 3]], coords, ("y", "x")))
    assert_array_equal(result["observed"], [[1, 2, 3, 4]])


def test_a_track_whose_values_each_have_a_date(read_saved):
    time = ("obs", [10, 40, 400], {"units": "days since 2010-01-01"})
    places = {"lon": ("obs", [1, 2, 3]), "lat": ("obs", [4, 5, 6])}
    result = read_saved(
        xr.Dataset({"sst": ("obs", [7.0, 8, 9]), "time": time} | places), years=2010
    )
    assert_array_equal(result["observed"], [[7, 8]])


def test_latitudes_beyond_90(field, read):
    with pytest.raises(InputError, match="beyond 90"):
        read(field.rename(lon="lat", lat="lon"))


def test_a_huge_grid_is_refused_whole_but_read_in_part(read):
    axes = {"lat": np.arange(-89.995, 90, 0.01), "lon": np.arange(0.005, 360, 0.01)}
    huge = xr.DataArray(np.broadcast_to(1.0, (18000, 36000)), axes)
    with pytest.raises(InputError, match="648,000,000 is over the limit"):
        read(huge)
    assert read(huge, region="10,11,50,51")["observed"].shape == (1, 100, 100)


def test_too_many_observations(field, read, monkeypatch):
    monkeypatch.setattr(limits, "OBSERVATIONS", 50)
    with pytest.raises(InputError, match=r"69 is over the limit of 50.*`grid`"):
        read(field)
