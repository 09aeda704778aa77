"""Small prepared observations and setups, for tests of what comes after the fit."""

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.data.prepare import prepare
from crugp.steps.setup import Setup


def random_months(lon, lat, months=1, seen=0.6, start="2001-01", seed=0):
    """Independent standard normal values, of which about the share `seen` is kept."""
    rng = np.random.default_rng(seed)
    time = pd.date_range(start, periods=months, freq="MS") + pd.Timedelta(days=14)
    values = rng.standard_normal((months, len(lat), len(lon)))
    values[rng.random(values.shape) >= seen] = np.nan
    coords = {"time": time, "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name="anomaly", attrs={"units": "K"})


def setup_for(data, method="kile", **keys):
    """The setup of a monthly series of all the data's steps."""
    years = pd.DatetimeIndex(data["time"]).year
    settings = checked(Analysis, {"monthly": True, "years": f"{min(years)}-{max(years)}"} | keys)
    return Setup(prepare(settings, data), settings, method)
