"""Small prepared observations and setups, for tests of what comes after the fit."""

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.data.prepare import prepare
from crugp.lasting.nodes import lattice_over
from crugp.lasting.persistence import Persistence
from crugp.steps.setup import Setup

MODES = 12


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


def persistence(mode_shares, remainder_shares, region=(0, 60, 20, 70)):
    """A model in time with these shares, whose probes are smooth but otherwise arbitrary."""
    nodes = lattice_over(region, 60)
    rng = np.random.default_rng(0)
    waves = np.cos(nodes @ rng.normal(0, 0.06, (2, MODES)) + rng.uniform(0, 6, MODES))
    return Persistence(
        nodes=nodes,
        probes=np.linalg.qr(waves)[0],
        rotation=np.linalg.qr(rng.standard_normal((MODES, MODES)))[0],
        mode_shares=np.broadcast_to(mode_shares, (MODES, len(remainder_shares))),
        remainder_shares=np.tile(remainder_shares, (len(nodes), 1)),
    )
