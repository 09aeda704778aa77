"""Missing values: declared ones as netCDF4 masks them, undeclared ones by their look."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

PACKINGS = [
    ("u1", {"scale_factor": 0.004, "valid_range": np.uint8([0, 250]), "_FillValue": 255}),
    ("u1", {"scale_factor": 0.004, "valid_range": [0.0, 250.0]}),
    ("u1", {}),
    ("i1", {"_Unsigned": "true", "valid_range": np.int8([3, -6]), "_FillValue": -1}),
    ("i1", {"_Unsigned": "true", "scale_factor": 0.5, "missing_value": np.int8(-2)}),
    ("i2", {"_Unsigned": "true", "add_offset": 9.0, "valid_max": np.int16(-5000)}),
    ("i2", {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15), "valid_min": -300}),
    ("i2", {"scale_factor": -0.1, "valid_range": np.int16([-9000, 9000]), "valid_max": 0}),
    ("i2", {"scale_factor": 0.01}),
    ("i2", {"missing_value": np.int16([-32768, 32767])}),
    ("u2", {}),
    ("i4", {"scale_factor": 1e-6, "valid_min": 0}),
    ("f4", {"valid_range": np.float32([-20.1, 30.3]), "_FillValue": -50}),
    ("f4", {"scale_factor": np.float32(0.3), "valid_range": np.float32([-20.1, 30.3])}),
]


@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill")
@pytest.mark.parametrize(("kind", "attrs"), PACKINGS)
def test_masks_agree_with_netcdf4(read, kind, attrs):
    ends = (-50, 50) if kind == "f4" else (np.iinfo(kind).min, np.iinfo(kind).max)
    codes = np.linspace(*ends, 256).astype(kind)
    special = np.hstack([[1], *(v for k, v in attrs.items() if k.startswith(("valid", "missing")))])
    codes[100 : 100 + len(special)] = special
    codes[99] = 1 if kind == "f4" else netCDF4.default_fillvals[kind]
    with netCDF4.Dataset("f.nc", "w") as file:
        for name in ("lat", "lon"):
            file.createDimension(name, 16)
            file.createVariable(name, "f8", name)[:] = np.arange(16)
        variable = file.createVariable(
            "v", kind, ("lat", "lon"), fill_value=attrs.get("_FillValue")
        )
        variable[:] = codes.reshape(16, 16)
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    with netCDF4.Dataset("f.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    undecoded = xr.load_dataset("f.nc", mask_and_scale=False)
    for source in ("f.nc", xr.load_dataset("f.nc"), xr.load_dataarray("f.nc").chunk(), undecoded):
        assert_allclose(read(source)["observed"][0], expected, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("limits", [[150.0, 400.0], [185.16, 331.16]])
def test_a_range_in_real_units_as_ncep_writes_it(field, read, limits):
    field["tas"] = (field["tas"] + 280).assign_attrs(valid_range=np.float32(limits))
    field["tas"][-1, 0, 0] = 500
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 477.65, "_FillValue": 32766}
    field.to_netcdf("f.nc", encoding={"tas": packing})
    expected = field["tas"].where(field["tas"] < 500)[-1]
    for source in ("f.nc", xr.load_dataset("f.nc")):
        assert_allclose(read(source, months=12)["observed"][0], expected, atol=0.006)


RNG = np.random.default_rng(0)
QUANTITIES = {
    "sst": RNG.uniform(-1.8, 30, 60).round(1),
    "t2m": RNG.normal(285, 8, 60).round(1),
    "anomaly": RNG.normal(0, 1, 60).round(2),
    "inches": RNG.exponential(0.2, 60).round(2),
    "rain": (RNG.exponential(5, 60) * (RNG.random(60) < 0.4)).round(1),
    "drizzle": (RNG.exponential(0.7, 60) * (RNG.random(60) < 0.4)).round(1),
    "dry": np.zeros(60),
    "pressure": RNG.normal(1022, 1.5, 60).round(1),
    "elevation": RNG.uniform(0, 120, 60).round(),
    "depth": -RNG.uniform(5, 300, 60).round(),
    "humidity": RNG.uniform(20, 45, 60).round(),
    "minimum": RNG.uniform(1, 9, 60).round(1),
}


def with_extras(read, name, extras):
    values = np.r_[QUANTITIES[name], extras]
    frame = pd.DataFrame({"lon": 0.0, "lat": np.arange(len(values)), name: values})
    return read(frame)["observed"].values[0]


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("sst", [-1000, -1000]),
        ("sst", [1000]),
        ("sst", [-888.8]),
        ("sst", [7777, 8888, 9999, -99.9]),
        ("sst", [65535]),
        ("t2m", [1e4]),
        ("t2m", [-1e5, 5555.5]),
        ("t2m", [999.9]),
        ("t2m", [99.99]),
        ("anomaly", [99.9]),
        ("anomaly", [-100, 100]),
        ("anomaly", [-77.7]),
        ("inches", [99.99]),
        ("rain", [-8888, -7777]),
        ("rain", [-9.9]),
        ("rain", [-1]),
        ("rain", [1e6]),
        ("dry", [99.99]),
        ("pressure", [9999.9]),
        ("elevation", [-1000]),
    ],
)
def test_codes_far_from_the_rest_are_masked(read, caplog, name, codes):
    assert_array_equal(with_extras(read, name, codes), QUANTITIES[name])
    assert caplog.text.count("undeclared fill") == len(set(codes))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, []) for name in QUANTITIES),
        ("rain", [100, 111.1]),
        ("drizzle", [100]),
        ("drizzle", [11.1]),
        ("dry", [100]),
        ("pressure", [1000, 999, 999.9]),
        ("elevation", [1000, 0]),
        ("elevation", [-10, -1]),
        ("depth", [-1000]),
        ("humidity", [100, 99, 99.9]),
        ("minimum", [-1.1, -10]),
    ],
)
def test_real_values_are_kept_without_a_word(read, caplog, name, values):
    assert_array_equal(with_extras(read, name, values), np.r_[QUANTITIES[name], values])
    assert "fill" not in caplog.text
    assert "stands far" not in caplog.text


@pytest.mark.parametrize(
    ("name", "value"), [("sst", -273.15), ("t2m", 0), ("pressure", 102.1), ("rain", 6553.5)]
)
def test_other_wild_values_are_kept_with_a_warning(read, caplog, name, value):
    assert with_extras(read, name, [value])[-1] == value
    assert f"{value:g} stands far" in caplog.text


def test_one_wild_value_is_found_in_a_large_grid(read, caplog):
    values = np.random.default_rng(0).normal(size=(300, 400))
    values[7, 11] = 123.4
    read(xr.DataArray(values, {"lat": np.arange(300) / 4, "lon": np.arange(400) / 4}))
    assert "123.4 stands far" in caplog.text


def test_a_code_that_unpacking_disguises(field, read_saved):
    codes = (100 * field["tas"]).round().fillna(-9999).astype("i2")
    field["tas"] = codes.assign_attrs(scale_factor=0.01, add_offset=273.15)
    assert read_saved(field)["observed"].count() == 69
