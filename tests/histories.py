"""Simulated histories with a known slow change, seen through a clustered network that grows."""

import numpy as np
import oracle
import pandas as pd
import xarray as xr

LON = np.arange(2.5, 60, 5)
LAT = np.arange(22.5, 70, 5)
POINTS = oracle.grid(0, 60, 20, 70)
FIRST_YEAR = 1961
LEARNED = {"covariance": "learned", "years": "all", "domain": "all", "intervals": "normal"}


def lasting_noise(rng, steps, covariance, memory):
    shocks = rng.standard_normal((steps, len(covariance)))
    for step in range(1, steps):
        shocks[step] = memory * shocks[step - 1] + np.sqrt(1 - memory**2) * shocks[step]
    return shocks @ np.linalg.cholesky(covariance + 1e-8 * np.eye(len(covariance))).T


def history(years=40, *, monthly=False, size=2.0, seed=0, pattern=None):
    """Weather plus `size` times a growing pattern, as anomalies from the last third."""
    rng = np.random.default_rng(seed)
    per_year = 12 if monthly else 1
    steps = years * per_year
    fine = oracle.covariance("exponential", POINTS, POINTS, 0.25, 1 / 700)
    broad = oracle.covariance("matern32", POINTS, POINTS, 0.1, 1 / 2000)
    weather = lasting_noise(rng, steps, fine + 0.01 * np.eye(len(POINTS)), 0.2 * monthly)
    weather += lasting_noise(rng, steps, broad, 0.85 if monthly else 0.4)
    if pattern is None:
        pattern = 1 + oracle.simulate("matern32", POINTS, 0.2, 1 / 1500, 1e-6, rng)
    values = weather + size * np.outer(np.linspace(0, 1, steps) ** 1.5, pattern)
    values -= values[-per_year * (years // 3) :].mean(0)
    dates = pd.date_range(str(FIRST_YEAR), periods=steps, freq="MS" if monthly else "YS")
    coords = {"time": dates + pd.Timedelta(days=14 if monthly else 181), "lat": LAT, "lon": LON}
    values = values.reshape(steps, len(LAT), len(LON))
    return xr.DataArray(values, coords, name="anomaly", attrs={"units": "K"})


def through_network(truth, seed=0):
    """The west is always seen, the middle only in the second half, and the far east never."""
    has_station = np.random.default_rng(seed).random(truth.shape[1:]) < 0.8
    is_late = np.arange(len(truth))[:, None, None] >= len(truth) // 2
    return truth.where(has_station & np.where(is_late, LON < 45, LON < 20))


def trend_of(values):
    """The least-squares slope per decade of the years' means."""
    annual = values.groupby("time.year").mean()
    return 10 * annual.polyfit("year", 1)["polyfit_coefficients"].sel(degree=1, drop=True)


def area_mean(field):
    return field.weighted(np.cos(np.radians(field.lat))).mean(["lat", "lon"])
