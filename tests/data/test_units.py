"""Units are made valid, converted or refused; never relabelled."""

from contextlib import nullcontext
from pathlib import Path

import cf_units
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import crugp
from crugp.errors import InputError

CELSIUS = ["degree C", "degrees C", "deg C", "Deg. C", "C", "°C", "degrees Celsius", "celsius"]


@pytest.mark.parametrize(
    ("units", "meant"),
    [*((units, "degC") for units in CELSIUS), ("deg F", "degF"), ("degrees K", "K"), ("mm", "mm")],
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
