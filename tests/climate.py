"""A simulated climate whose sd and correlation vary with place and season, known exactly."""

import numpy as np
import oracle
import pandas as pd
import xarray as xr

BOX = (0, 50, 30, 70)
POINTS = oracle.grid(*BOX)
NUGGET = 0.02


def true_sd(points, month=1):
    winter = 1 + np.cos(2 * np.pi * (month - 1) / 12)
    return 0.4 * np.exp((points[:, 1] - 30) / 40 * (0.8 + 0.4 * winter))


def true_covariance(points, month=1):
    """A Matérn field, and a seesaw between the west and the east."""
    seesaw, sd = np.tanh((points[:, 0] - 25) / 10), true_sd(points, month)
    correlation = oracle.covariance("matern32", points, points, 0.55, 1 / 800)
    correlation += 0.45 * np.outer(seesaw, seesaw) + NUGGET * np.eye(len(points))
    return correlation * np.outer(sd, sd)


def simulate(points, months, seed=0):
    rng = np.random.default_rng(seed)
    roots = {month: np.linalg.cholesky(true_covariance(points, month)) for month in set(months)}
    return np.array([roots[month] @ rng.standard_normal(len(points)) for month in months])


def record(years=40, months=(1,), seed=0, first=1971):
    """Complete fields on a 5° grid."""
    time = [pd.Timestamp(first + year, month, 15) for year in range(years) for month in months]
    lon, lat = (np.unique(axis) for axis in POINTS.T)
    values = simulate(POINTS, [stamp.month for stamp in time], seed)
    coords = {"time": time, "lat": lat, "lon": lon}
    return xr.DataArray(
        values.reshape(len(time), len(lat), len(lon)), coords, name="anomaly", attrs={"units": "K"}
    )
