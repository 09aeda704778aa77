"""Projected grids land where pyproj puts their coordinate system."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from crugp.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:angle from rectified")

# Between them: every CF projection in EPSG, feet and links, and Paris, Ferro, Lisbon and Jakarta.
IN_CF = [27700, 2154, 2263, 2222, 3413, 3031, 5041, 3035, 5070, 6933, 3395, 2056, 31467, 3448, 2136]
IN_CF += [31281, 20790, 21413, 32733]
BEYOND_CF = [27572, 28992, 5513, 2053, 3857, 29702, 5330, 3140, 27200, 3068]


def saved_grid(x, y, mapping, units):
    values = np.arange(len(x) * len(y), dtype=float).reshape(len(y), len(x))
    attrs = {"units": units} if units else {}
    return xr.Dataset(
        {"v": (("y", "x"), values, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)},
        {"x": ("x", x, attrs), "y": ("y", y, attrs)},
    )


def assert_lands(result, crs, x, y, metres):
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    cells = result["observed"][0]
    order = np.argsort(cells.values.ravel())
    found = (each.values.ravel()[order] for each in xr.broadcast(cells, cells.lon, cells.lat)[1:])
    assert pyproj.Geod(ellps="WGS84").inv(*found, lon.ravel(), lat.ravel())[2].max() < metres


def axes_in(crs):
    west, south, east, north = crs.area_of_use.bounds
    place = west + 0.4 * ((east - west) % 360), 0.6 * south + 0.4 * north
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*place)
    return x + np.array([0, 1e4]), y + np.array([0, 1e4, 2e4])


@pytest.mark.parametrize("code", IN_CF + BEYOND_CF)
def test_epsg_systems_with_their_wkt(read, code):
    crs = pyproj.CRS.from_epsg(code)
    (x, y), km = axes_in(crs), crs.axis_info[0].unit_conversion_factor / 1000
    scale, units = (km, "km") if code % 2 else (1, crs.cs_to_cf()[0]["units"])
    assert_lands(read(saved_grid(x * scale, y * scale, crs.to_cf(), units)), crs, x, y, 0.01)


@pytest.mark.parametrize("code", IN_CF)
def test_epsg_systems_as_bare_cf_parameters_in_km(read, code):
    crs = pyproj.CRS.from_epsg(code)
    (x, y), km = axes_in(crs), crs.axis_info[0].unit_conversion_factor / 1000
    mapping = {k: v for k, v in crs.to_cf().items() if not k.endswith(("wkt", "name"))}
    mapping |= {key: mapping[key] * km for key in ("false_easting", "false_northing")}
    mapping["grid_mapping_name"] = crs.to_cf()["grid_mapping_name"]
    # The parameters name no datum, whose shift is some hundreds of metres.
    assert_lands(read(saved_grid(x * km, y * km, mapping, "kilometres")), crs, x, y, 600)


def test_a_system_known_only_by_name_and_parameters_in_grads(read):
    crs = pyproj.CRS.from_epsg(27572)
    mapping = {key: value for key, value in crs.to_cf().items() if key != "crs_wkt"}
    assert_lands(read(saved_grid(*axes_in(crs), mapping, "m")), crs, *axes_in(crs), 0.01)


def test_parameters_in_grads_without_the_systems_name(read, caplog):
    def unnamed(code):
        crs = pyproj.CRS.from_epsg(code)
        mapping = {k: v for k, v in crs.to_cf().items() if not k.startswith(("crs", "projected"))}
        return saved_grid(*axes_in(crs), mapping, "m")

    with pytest.raises(InputError, match="in grads"):
        read(unnamed(27572))  # its meridian is Paris, in grads
    read(unnamed(27700))
    assert "grads" not in caplog.text
    read(unnamed(26191))  # Morocco's north, which lands in Spain
    assert "may be in grads" in caplog.text


CONE = {"standard_parallel": [25.0], "longitude_of_central_meridian": -95}
ORIGIN = {"latitude_of_projection_origin": 40}
POLE = {"latitude_of_projection_origin": -90, "longitude_of_projection_origin": 70}
SATELLITE = {"perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}


@pytest.mark.parametrize(
    ("name", "parameters", "units", "metres", "proj"),
    [
        ("lambert_conformal_conic", CONE | ORIGIN, "m", 1, "lcc +lat_1=25 +lat_2=25 +lat_0=40"),
        ("lambert_conformal_conic", CONE, "100 km", 1e5, "lcc +lat_1=25 +lat_0=25"),
        ("albers_conical_equal_area", CONE | ORIGIN, "", 1, "aea +lat_1=25 +lat_2=25 +lat_0=40"),
        ("mercator", CONE, "ft", 0.3048, "merc +lat_ts=25"),
        ("mercator", CONE | {"false_easting": 5e5}, "km", 1e3, "merc +lat_ts=25 +x_0=5e5"),
        (
            "polar_stereographic",
            POLE | {"standard_parallel": "71"},
            "Meters",
            1,
            "stere +lat_0=-90 +lat_ts=-71 +lon_0=70",
        ),
        ("geostationary", SATELLITE | CONE, "rad", 35786023, "geos +h=35786023 +sweep=x"),
    ],
)
def test_parameters_as_files_give_them(read, name, parameters, units, metres, proj):
    mapping = {"grid_mapping_name": name, "earth_radius": 6371.229, **parameters}
    x, y = np.array([1e5, 3e5]), np.array([-2e5, 0, 2e5])
    crs = f"+proj={proj} +R=6371229" + " +lon_0=-95" * ("lon_0" not in proj)
    assert_lands(read(saved_grid(x / metres, y / metres, mapping, units)), crs, x, y, 0.01)


@pytest.mark.parametrize(
    ("mapping", "units", "lon", "lat"),
    [
        (pyproj.CRS.from_epsg(4807).to_cf(), "", 2.33722917 + 0.9, 45),
        (pyproj.CRS.from_epsg(4807).to_cf(), "degrees", 2.33722917 + 1, 50),
        ({"spatial_ref": pyproj.CRS.from_epsg(4326).to_wkt()}, "", 1, 50),
        ({"grid_mapping_name": "latitude_longitude", "longitude_of_prime_meridian": 9}, "", 10, 50),
    ],
)
def test_other_prime_meridians_and_angular_units(read, mapping, units, lon, lat):
    result = read(saved_grid([1.0, 2], [50.0, 51], mapping, units))
    assert_allclose([result["lon"][0], result["lat"][0]], [lon, lat])


def test_a_mapping_that_cannot_be_used(read):
    for mapping, units, message in [
        ({"grid_mapping_name": "polar_stereographic"}, "m", "it lacks 'latitude_of"),
        ({"grid_mapping_name": "mercator"}, "K", "x is in K"),
    ]:
        with pytest.raises(InputError, match=message):
            read(saved_grid([1.0, 2], [3.0, 4], mapping, units))
