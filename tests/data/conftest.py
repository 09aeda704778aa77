"""Small seeded sources for the tests of data, and ways to prepare them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.prepare import prepare


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))


@pytest.fixture(scope="session")
def read():
    """Prepare a path or an object in memory."""

    def read(source, **keys):
        if isinstance(source, xr.Dataset | xr.DataArray | pd.DataFrame):
            return prepare(DataSettings(**keys), source)
        return prepare(DataSettings(source=str(source), **keys))

    return read


@pytest.fixture
def read_saved(read, tmp_path):
    """Save a dataset as NetCDF, and prepare the file."""
    numbers = iter(range(1000))

    def read_saved(dataset, **keys):
        path = tmp_path / f"saved {next(numbers)}.nc"
        dataset.to_netcdf(path)
        return read(path, **keys)

    return read_saved


@pytest.fixture(scope="session")
def make_field():
    """Three years of monthly anomalies on a global 30° grid, as an undecoded dataset."""

    def make_field():
        values = np.random.default_rng(1).normal(size=(36, 6, 12)).round(2)
        values[:, 1, 2:5] = np.nan
        dates = np.arange("2009-01", "2012-01", dtype="M8[M]").astype("M8[D]") + 14
        days = (dates - np.datetime64("2009-01-01")).astype(float)
        return xr.Dataset(
            {"tas": (("time", "lat", "lon"), values, {"units": "K"})},
            {
                "time": ("time", days, {"units": "days since 2009-01-01"}),
                "lat": np.arange(-75.0, 90, 30),
                "lon": np.arange(-165.0, 180, 30),
            },
        )

    return make_field


@pytest.fixture
def field(make_field):
    return make_field()


@pytest.fixture
def stations():
    """Two years of monthly temperatures at 8 stations, a row a month, with one gap."""
    rng = np.random.default_rng(2)
    places = {"lon": rng.uniform(7, 11, 8).round(2), "lat": rng.uniform(46, 52, 8).round(2)}
    table = pd.DataFrame({"station": [f"S{n}" for n in range(8)], **places})
    table = table.merge(pd.DataFrame({"year": [2020, 2021]}), "cross")
    table = table.merge(pd.DataFrame({"month": range(1, 13)}), "cross")
    return table.assign(temp=np.where(table.index == 18, np.nan, rng.normal(10, 3, 192).round(2)))


@pytest.fixture
def summer(field):
    """The mean of April to September 2010."""
    return field["tas"].values[15:21].mean(axis=0)
