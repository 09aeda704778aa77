"""Units are made valid, converted or refused; never relabelled."""

from contextlib import nullcontext
from pathlib import Path

import cf_units
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import crugp
from crugp.data.units import conversion_factor
from crugp.errors import InputError

CELSIUS = ["degree C", "degrees C", "deg C", "Deg. C", "C", "°C", "degrees Celsius", "celsius"]


@pytest.mark.parametrize(
    ("units", "meant"),
    [
        *((units, "degC") for units in CELSIUS),
        ("deg F", "degF"),
        ("degrees K", "K"),
        ("mm", "mm"),
        ("K @ 273.15", "degC"),
        ("degC @ 10", "K @ 283.15"),
    ],
)
def test_units_become_valid(read, field, units, meant):
    field["tas"].attrs["units"] = units
    assert cf_units.Unit(read(field)["observed"].units) == cf_units.Unit(meant)


@pytest.mark.parametrize(
    ("name", "attrs", "offset", "keys", "kind"),
    [
        ("tas", {"units": "K"}, 0, {}, "difference"),
        ("tas", {"units": "K"}, 280, {}, "on_scale"),
        ("tas", {"units": "degC"}, 15, {}, "on_scale"),
        ("tas", {"units": "degC"}, 15, {"baseline": "2009-2010"}, "difference"),
        ("tas", {"units": "degC"}, 0, {}, "unknown"),
        ("tas", {"units": "degC", "standard_name": "air_temperature"}, 0, {}, "on_scale"),
        ("v", {"units": "degC", "units_metadata": "temperature: difference"}, 9, {}, "difference"),
        ("dtr", {"units": "degC"}, 12, {}, "difference"),
        ("warming", {"units": "K year-1"}, 0, {}, "difference"),
        ("pr", {"units": "mm"}, 50, {}, None),
    ],
)
def test_temperatures_say_their_kind(read, field, name, attrs, offset, keys, kind):
    result = read((field["tas"] + offset).rename(name).assign_attrs(attrs), **keys)
    assert result["observed"].attrs.get("units_metadata") == (kind and f"temperature: {kind}")


@pytest.mark.parametrize(
    ("own", "keys", "expected"),
    [
        ("", {}, "time: mean"),
        ("area: time: mean", {}, "time: mean"),
        ("time: sum", {"months": 7}, "time: sum"),
        ("time: maximum (interval: 1 day)", {}, "time: mean (of the maximum in each step)"),
    ],
)
def test_cell_methods(read, field, own, keys, expected):
    field["tas"].attrs["cell_methods"] = own
    assert read(field, **keys)["observed"].cell_methods == expected


def test_a_results_spreads_are_differences(field):
    result = crugp.interpolate((field["tas"] + 15).assign_attrs(units="degree C"), method="kile")
    kinds = {name: result[name].units_metadata[13:] for name in ("estimate", "upper", "sd", "tau2")}
    assert list(kinds.values()) == ["on_scale", "on_scale", "difference", "difference"]
    assert result["estimate"].cell_methods == "time: mean"


def pair(units, other, name="other"):
    """Two stations with the values `v` in `units`, and a second variable in `other` units."""
    values = {"v": ("s", [1.0, 2], {"units": units}), name: ("s", [4.0, 9], {"units": other})}
    return xr.Dataset(values, {"lon": ("s", [0, 0]), "lat": ("s", [0, 1])})


@pytest.mark.parametrize(
    ("units", "other"),
    [("K", "mK"), ("mm", "inch"), ("hPa", "Pa"), ("m s-1", "km/h"), ("mm/day", "m s**-1")],
)
def test_errors_are_converted_as_udunits_would(read, units, other):
    factor = cf_units.Unit(other).convert(1.0, units)
    for given, expected in ((other, [4, 9]), (f"({other})^2", [2, 3])):
        result = read(pair(units, given), observation_error="other")
        assert_allclose(result["observation_error"][0], factor * np.array(expected))


@pytest.mark.parametrize(
    ("key", "units", "other", "expected"),
    [
        ("observation_error", "K", "degree C", [4, 9]),
        ("observation_error", "degC", "°F", [20 / 9, 5]),
        ("observation_error", "degC", "K2", [2, 3]),
        ("observation_error", "K", "°C²", [2, 3]),
        ("observation_error", "K", "", [4, 9]),
        ("observation_error", "%", "percent", [4, 9]),
        ("observation_error", "psu", "psu", [4, 9]),
        ("location_variance", "K", "m2", [4e-6, 9e-6]),
        ("location_variance", "K", "km^2", [4, 9]),
        ("location_variance", "K", "square kilometres", [4, 9]),
        ("counts", "K", "stations", [4, 9]),
        ("counts", "K", "count", [4, 9]),
    ],
)
def test_companions_in_other_units(read, key, units, other, expected):
    assert_allclose(read(pair(units, other), **{key: "other"})[key][0], expected)


@pytest.mark.parametrize(
    ("key", "units", "other"),
    [
        ("observation_error", "K", "%"),
        ("observation_error", "K", "mm"),
        ("observation_error", "K", "9^9^9^9"),
        ("observation_error", "mm/day", "kg m-2 s-1"),
        ("observation_error", "", "K2"),
        ("location_variance", "K", "km"),
        ("location_variance", "K", "degrees^2"),
        ("counts", "K", "%"),
        ("counts", "K", "km"),
    ],
)
def test_companions_that_cannot_be_converted(read, key, units, other):
    with pytest.raises(InputError, match=rf"`{key}` \(other\) is in "):
        read(pair(units, other), **{key: "other"})


def hold_out(value, units):
    """Write held.nc, in which both variables of `pair` have this value at one station."""
    variable = ("s", [value], {"units": units})
    place = {"lon": ("s", [5]), "lat": ("s", [5])}
    xr.Dataset({"v": variable, "other": variable}, place).to_netcdf("held.nc")


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ("K @ 273.15", "K"),
        ("K @ 273.15", "degF"),
        ("K after 273.15", "degC"),
        ("degF from 32", "K"),
        ("(degC ref -273.15)", "degC"),
        ("0.1 K @ 2731.5", "K"),
        ("mK", "K"),
        ("hPa@1000", "Pa"),
        ("km", "m @ -10"),
        ("(K @ 273.15)/yr", "K/day"),
        ("mm/month", "mm/day"),
        ("K/kyr", "K/year"),
        ("K (10yr)-1", "K/year"),
        ("1/10 mm", "mm"),
        ("10^-3 m", "km"),
        ("10-3 m s-1", "km/h"),
        ("ppbv", "ppm"),
        ("nmile", "km"),
    ],
)
def test_values_are_converted_as_udunits_would(read, given, wanted):
    hold_out(3e5, given)
    data = pair(wanted, wanted)
    data["v"].values += 280
    result = read(data, holdout="held.nc", covariates="other")
    expected = cf_units.Unit(given).convert(3e5, wanted)
    assert_allclose(result["truth"].item(), expected, rtol=1e-12)
    assert_allclose(result["truth_covariate_1"].item(), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("typed", "meant", "wanted"),
    [
        ("K/decade", "K/(10 year)", "K/day"),
        ("degC decade-1", "K/(10 year)", "K/year"),
        ("K/century", "K/(100 year)", "K/day"),
        ("K/10yr", "K/(10 year)", "K/year"),
        ("mm/24h", "mm/(24 h)", "m s-1"),
        ("mm per 6 hours", "mm/(6 h)", "mm/day"),
        ("kg/m2/3hr", "kg/m2/(3 h)", "kg m-2 s-1"),
        ("K/100 m", "K/(100 m)", "K/km"),
        ("mm/mon", "mm/month", "mm/day"),
        ("mb", "millibar", "Pa"),
    ],
)
def test_rates_are_read_as_people_mean_them(read, typed, meant, wanted):
    """UDUNITS has no decade, and takes mm/24h for a 24th of a millimetre-hour."""
    factor = cf_units.Unit(meant).convert(1.0, wanted)
    result = read(pair(wanted, typed), observation_error="other")
    assert_allclose(result["observation_error"][0], factor * np.array([4, 9]), rtol=1e-12)


def test_an_origin_does_not_scale_an_error(read):
    for given, expected in (("mK @ 273150", [0.004, 0.009]), ("(K @ 273.15)^2", [2, 3])):
        result = read(pair("K", given), observation_error="other")
        assert_allclose(result["observation_error"][0], expected)


@pytest.mark.parametrize("given", ["days since 2000", "days since 2000-01-01", "day @ 2 @ 3"])
def test_a_date_is_no_length_of_time(given):
    assert conversion_factor(given, "day") is None


@pytest.mark.parametrize(("given", "value"), [("0.1 degF", 500), ("0.1 degC", 100)])
def test_tenths_of_a_degree_keep_their_scales_zero(read, given, value):
    hold_out(value, given)
    assert_allclose(read(pair("degC", "1")[["v"]], holdout="held.nc")["truth"].item(), 10)


def test_small_millikelvins_are_differences(read):
    Path("held.csv").write_text("lon,lat,v (mK)\n5,5,500\n")
    assert_allclose(read(pair("degC", "1")[["v"]], holdout="held.csv")["truth"].item(), 0.5)


def test_a_variance_without_units_is_no_sd(read):
    with pytest.raises(InputError, match="named as a variance"):
        read(pair("K", "", "error_variance"), observation_error="error_variance")


@pytest.mark.parametrize(("offset", "expected"), [(280, 283.15), (0, 250 / 9)])
def test_held_out_values_are_converted(read, field, offset, expected):
    Path("held.csv").write_text("lon,lat,v (deg F)\n5,5,50\n")
    data = (field["tas"] + offset).assign_attrs(units="K")
    assert_allclose(read(data, holdout="held.csv")["truth"].item(), expected)


@pytest.mark.parametrize(
    ("name", "attrs", "is_refused"),
    [
        ("WindDir", {}, True),
        ("wd", {}, True),
        ("v", {"standard_name": "wind_from_direction", "units": "degree"}, True),
        ("mwd", {"units": "Degree true"}, True),
        ("theta", {"units": "degrees"}, True),
        ("rain", {}, False),
        ("fdir", {"long_name": "direct radiation", "units": "W m-2"}, False),
        ("u", {"long_name": "wind in the x direction", "units": "m s-1"}, False),
        ("dd", {"units": "degree days"}, False),
    ],
)
def test_directions_are_refused(read, name, attrs, is_refused):
    data = xr.DataArray([[5.0, 355]], {"lat": [0], "lon": [0, 1]}, name=name, attrs=attrs)
    with pytest.raises(InputError, match="components") if is_refused else nullcontext():
        assert read(data)["observed"].size == 2
