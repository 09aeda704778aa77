"""The places to predict at: default grids, spacings and tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from crugp.config.data import DataSettings
from crugp.data.targets import build_targets, targets_from
from crugp.errors import InputError


@pytest.fixture
def targets(read):
    return lambda data, **keys: build_targets(DataSettings(**keys), read(data, **keys))


def test_default_is_the_observations_grid(field, read, targets):
    keys = {"region": "120,-120,0,60"}
    expected = read(field, **keys)[["lat_bnds", "lon_bnds"]].drop_attrs(deep=False)
    xr.testing.assert_identical(targets(field, **keys), expected)
    xr.testing.assert_identical(targets_from(read(field, **keys)), expected)


def test_a_spacing(field, targets):
    fine = targets(field, target=0.25)
    assert (fine.sizes["lat"], fine.sizes["lon"], fine["lon"][0]) == (720, 1440, -179.875)
    across = targets(field, target=10, region="160,-160,0,20")
    assert_array_equal(across["lon"], [165, 175, 185, 195])
    assert targets(field, target=7)["lon_bnds"].max() == 180


@pytest.mark.parametrize(("target", "message"), [(0.001, "over the limit"), (0, "is 0")])
def test_impossible_spacings(field, targets, target, message):
    with pytest.raises(InputError, match=message):
        targets(field, target=target)


@pytest.mark.parametrize(("west", "size"), [(8.03, 0.1), (-20, 45), (171, 20)])
def test_points_get_a_map_that_covers_them(targets, west, size):
    lon = west + size * np.array([0, 0.5, 1])
    lat = 10 + size * np.array([0, 1, 0.3])
    grid = targets(pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "v": [1, 2, 3]}))
    assert 1500 < grid.sizes["lat"] * grid.sizes["lon"] < 11_000
    assert west - size / 20 < grid["lon_bnds"].min() <= west
    assert lon[-1] - 1e-9 <= grid["lon_bnds"].max() < lon[-1] + size / 20


def test_a_table_keeps_its_row_order(field, targets):
    Path("at.csv").write_text("Name;Lat;Lon\nb;50,5;350\na;-3;10\nb;50,5;350\n")
    frame = pd.DataFrame({"longitude": [350, 10, 350], "latitude": [50.5, -3, 50.5]})
    for result in (
        targets(field, target="at.csv"),
        targets_from(frame),
        targets_from(frame.to_xarray()),
    ):
        assert_array_equal(result["lon"], [-10, 10, -10])
        assert_array_equal(result["lat"], [50.5, -3, 50.5])
    Path("at.csv").write_text("lon,lat\n1,2\n3,NA\n")
    with pytest.raises(InputError, match="line 3"):
        targets(field, target="at.csv")
