"""Tables in the system that `crs` names give what their longitudes and latitudes do."""

from pathlib import Path

import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from crugp.config.data import DataSettings
from crugp.data.targets import build_targets, targets_from
from crugp.errors import InputError

UTM = "EPSG:32632"
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"


def projected(table, crs=UTM, names=("x", "y"), scale=1):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(table.lon, table.lat)
    return table.drop(columns=["lon", "lat"]).assign(**{names[0]: x * scale, names[1]: y * scale})


@pytest.mark.parametrize(
    ("crs", "names", "scale"),
    [
        (32632, ("x", "y"), 1),
        (UTM, ("Easting (km)", "Northing (km)"), 1e-3),
        (UTM, ("UTM_X_km", "UTM_Y_km"), 1e-3),
        (UTM, ("lon", "lat"), 1),
        ("EPSG:31467", ("Rechtswert", "Hochwert"), 1),  # whose first axis is north
        ("+proj=utm +zone=32 +units=us-ft", ("x (ft)", "y (ft)"), 1),
        (ROTATED, ("rlon", "rlat"), 1),
        ("EPSG:4805", ("lon", "lat"), 1),  # east of Ferro
    ],
)
def test_systems_headings_and_units(read, stations, crs, names, scale):
    projected(stations, crs, names, scale).to_csv("t.csv", index=False)
    xr.testing.assert_allclose(read("t.csv", crs=crs), read(stations), rtol=0, atol=1e-7)


def test_the_ordnance_surveys_worked_example(read):
    """Caister water tower, which is at 52°39′28.7″N 1°42′57.8″E on ETRS89."""
    Path("t.csv").write_text('x,y,v\nm,m,mm\n"651,409.903","313,177.270",1.234\n')
    result = read("t.csv", crs=27700)
    assert_allclose([result["lon"][0], result["lat"][0]], [1.71606, 52.65798], atol=1e-4)
    assert result["observed"].item() == 1.234


def test_northings_in_groups_of_thousands(read):
    Path("t.csv").write_text("x;y;v\n500 000,0;5 435 670,5;1,5\n")
    plain = pd.DataFrame({"x": [5e5], "y": [5435670.5], "v": [1.5]})
    xr.testing.assert_equal(read("t.csv", crs=UTM), read(plain, crs=UTM))


def test_holdout_and_targets_in_either_system(read, stations):
    places = stations.query("year == 2021 and month == 1")[["lon", "lat", "temp"]]
    projected(places).to_csv("plane.csv", index=False)
    places.to_csv("degrees.csv", index=False)
    expected = read(stations, holdout="degrees.csv")
    for data, other in [(stations, "plane.csv"), (projected(stations), "degrees.csv")]:
        xr.testing.assert_allclose(read(data, holdout=other, crs=UTM), expected)
        targets = build_targets(DataSettings(target=other, crs=UTM), expected)
        assert_allclose([targets["lon"], targets["lat"]], places[["lon", "lat"]].T)
    assert_allclose(targets_from(projected(places), UTM)["lat"], places["lat"])


@pytest.mark.parametrize(
    ("x", "y", "crs", "message"),
    [
        (5e5, 5e6, None, "look projected.*`crs`"),
        (5e5, 5e6, "nonsense", "not a coordinate system"),
        (5e5, 5e6, "EPSG:4978", "no system of a map"),
        (9, 50, UTM, "look like degrees"),
        (5e6, 5e5, UTM, "outside the area"),
        (5e9, 5e6, UTM, "line 1: .* is no place"),
    ],
)
def test_what_would_land_elsewhere_is_refused(read, x, y, crs, message):
    with pytest.raises(InputError, match=message):
        read(pd.DataFrame({"x": [x], "y": [y], "v": [1]}), crs=crs)


def test_unmarked_kilometres_are_warned_of(read, stations, caplog):
    read(projected(stations, scale=1e-3), crs=UTM)
    assert "If they are in km" in caplog.text
