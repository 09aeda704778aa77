"""The files of trends and differences: their layout, labels and conventions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fields import assert_cf
from prepared import random_months, setup_for

from crugp.config.changes import read_changes
from crugp.data.assemble.layout import place_coordinates
from crugp.data.space.places import Points
from crugp.output import change_datasets
from crugp.output.change_datasets import ChangeStatistics, by_labels
from crugp.output.ownership import is_our_result
from crugp.output.writing import write_csv, write_netcdf
from crugp.steps.provenance import provenance

CHANGES = read_changes("1979-2010, 2001-2010 minus 1851-1900")


@pytest.fixture(scope="module")
def shared():
    setup = setup_for(random_months([2.5, 7.5, 12.5], [42.5, 47.5]))
    origin = provenance(setup.observations, setup.settings)
    return {"observations": setup.observations, "settings": setup.settings, "origin": origin}


def numbered(places, start=0.0):
    """Statistics whose estimate is 100 × the change's number + the place's."""
    estimate = start + 100 * np.arange(2)[:, None] + np.arange(places)
    return ChangeStatistics(estimate, np.ones_like(estimate), estimate - 2, estimate + 2)


def test_maps_are_laid_out_by_change_and_place(shared, tmp_path):
    points = place_coordinates(Points(np.arange(6.0), np.full(6, 45.0)))
    for name, targets in {"grid.nc": shared["observations"], "points.nc": points}.items():
        maps = change_datasets.change_map_dataset(numbered(6), CHANGES, targets=targets, **shared)
        write_netcdf(tmp_path / name, [maps])
        assert is_our_result(tmp_path / name, "kale_changes.nc")
    assert_cf(*tmp_path.iterdir())
    grid = by_labels(xr.load_dataset(tmp_path / "grid.nc"))
    assert grid.estimate.dims == ("change", "lat", "lon")
    assert grid.upper.sel(change="2001-2010 minus 1851-1900", lat=47.5, lon=7.5) == 106
    assert grid.change_units.values.tolist() == ["K per decade", "K"]
    assert grid.estimate.units_metadata == "temperature: difference"
    listed = by_labels(xr.load_dataset(tmp_path / "points.nc"))
    assert listed.lower.sel(change="1979-2010").values.tolist() == [-2, -1, 0, 1, 2, 3]


def test_area_changes_are_the_same_in_the_dataset_and_the_table(shared, tmp_path):
    areas = change_datasets.area_change_dataset(
        {"kile": numbered(3), "kale": numbered(3, start=0.5)},
        CHANGES,
        share_mapped={"global": 1.0, "arctic": 0.5, "=mine": 1.0},
        **shared,
    )
    write_netcdf(tmp_path / "area_changes.nc", [areas])
    write_csv(tmp_path / "area_changes.csv", change_datasets.area_change_table(areas))
    assert_cf(tmp_path / "area_changes.nc")
    assert is_our_result(tmp_path / "area_changes.csv", "area_changes.csv")
    read = by_labels(xr.load_dataset(tmp_path / "area_changes.nc"))
    assert read.estimate.loc["kale", "1979-2010", "arctic"] == 1.5
    table = pd.read_csv(tmp_path / "area_changes.csv", index_col=[0, 1, 2])
    row = table.loc["kale", "2001-2010 minus 1851-1900", "arctic"]
    assert row.tolist() == ["difference", 101.5, 1, 99.5, 103.5, "K", 0.5]
    assert table.index[-1][-1] == "'=mine"
