import cf_units
import pytest

import crugp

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
