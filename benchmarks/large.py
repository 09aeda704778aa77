"""Vecchia's solver: its accuracy, and sizes past the reach of a dense one."""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import (
    Rows,
    check,
    command,
    convergence,
    duration,
    faster,
    race,
    reference,
    rms,
    whole,
)
from crugp.covariance.parameters import Parameters
from crugp.data.readers.stations.station_files import station_anomalies
from crugp.inference.ensembles import simulate
from crugp.inference.fitting import fit_parameters
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Model, Observations
from crugp.model.kernels import KERNELS
from crugp.model.sites import Sites

VARIANCE, BETA = 2500.0, 7e-4  # km², and a km


def simulated(count: int) -> pd.DataFrame:
    """Points all over the globe, with values measured 50 km (sd) from where they are recorded."""
    rng = np.random.default_rng(count)
    lon, lat = rng.uniform(-180, 180, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    true = Sites.on_sphere(np.column_stack([lon, lat]), VARIANCE).draw(rng, 1)[:, 0]
    # Waves with the exponential kernel's spectrum in space, for τ² = 1, evenly in log frequency.
    logs, step = np.linspace(np.log(BETA / 30), np.log(2.0), 3000, retstep=True)
    power = 4 / np.pi * BETA * np.exp(3 * logs) / (BETA**2 + np.exp(2 * logs)) ** 2 * step
    waves = rng.standard_normal((3, len(logs)))
    waves *= np.exp(logs) / np.linalg.norm(waves, axis=0)
    phases, heights = rng.uniform(0, 2 * np.pi, len(logs)), np.sqrt(2 * power)
    parts = np.array_split(true, count // 50)
    values = np.concatenate(
        [np.cos((part @ waves + phases).astype("f4")) @ heights for part in parts]
    )
    values += 0.05**0.5 * rng.standard_normal(count)
    return pd.DataFrame({"lon": lon, "lat": lat, "anomaly": values})


class _UnitNoise:
    """In place of a generator, so that each member but the first is one column of their root."""

    def __init__(self) -> None:
        self.used = 1

    def standard_normal(self, shape: tuple[int, int]) -> np.ndarray:
        self.used += shape[0]
        return np.eye(*shape, k=self.used - shape[0])


def accuracy() -> Rows:
    """On CRUTEM3's stations, at the dense solver's parameters and then at Vecchia's own."""
    stations = station_anomalies(str(reference("crutem/crutem3_stations.tar.gz")))
    month = stations.sel(time="1975-07").squeeze().dropna("station")
    places = np.column_stack([month.lon, month.lat])
    targets = Sites.on_sphere(np.mgrid[-178:180:4, -88:90:4].reshape(2, -1).T)
    for kernel, variance in product(("exponential", "matern32"), (0.0, VARIANCE)):
        data = Observations(Sites.on_sphere(places, variance), month.values)
        dense, sparse = Model(KERNELS[kernel], solver="dense"), Model(KERNELS[kernel])
        best, own = (
            fit_parameters(model, data, standard_errors=False).parameters
            for model in (dense, sparse)
        )
        exact, error = Kriging(dense, data, best).moments(targets)
        for whose, parameters in (("dense", best), ("own", own)):
            kriging = Kriging(sparse, data, parameters)
            estimate, mse = kriging.moments(targets)
            members = simulate(kriging, targets, len(targets) + 2, _UnitNoise(), latent=True)
            miss, spread = (estimate - exact) / error**0.5, ((members - members[0]) ** 2).sum(0)
            sds = (f"{np.abs(np.sqrt(each / error) - 1).max():.1%}" for each in (mse, spread))
            case = f"{'KALE' if variance else 'KILE'}, `{kernel}`", whose
            yield *case, f"{rms(miss):.2%}", f"{np.abs(miss).max():.3f}", *sds


def nemo() -> Rows:
    """Both fit every point. Each then predicts a tenth of them from the rest."""
    import gpboost
    import iris_sample_data

    ocean = xr.load_dataset(
        min(Path(iris_sample_data.path, "NEMO").glob("*.nc")), decode_times=False
    )
    wet, rng = ocean["tos"][0].notnull().values, np.random.default_rng(0)
    points = np.column_stack([ocean["nav_lon"].values[wet], ocean["nav_lat"].values[wet]])
    values = ocean["tos"].values[0, wet] + 0.2 * rng.standard_normal(len(points))
    model, embedded = Model(solver="vecchia", neighbours=20), Sites.on_sphere(points).embedded
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}

    def ours() -> Parameters:
        return fit_parameters(model, Observations(Sites.on_sphere(points), values)).parameters

    def peer() -> gpboost.GPModel:
        fitted = gpboost.GPModel(gp_coords=embedded, **options)
        fitted.fit(y=values, X=np.ones(len(values)))
        return fitted

    (mine, parameters), (theirs, fitted) = race(ours, peer)
    held = rng.random(len(values)) < 0.1
    rest = Observations(Sites.on_sphere(points[~held]), values[~held])
    estimate = Kriging(model, rest, parameters).predict(points[held]).estimate
    mean = float(np.ravel(fitted.get_coef())[0])
    expected = (
        gpboost.GPModel(gp_coords=embedded[~held], **options).predict(
            y=values[~held] - mean,
            gp_coords_pred=embedded[held],
            cov_pars=np.ravel(fitted.get_cov_pars()),
        )["mu"]
        + mean
    )
    check(rms(estimate - expected) < 0.05, "the held-out estimates")
    errors = [rms(each - values[held]) for each in (estimate, expected)]
    yield faster(
        f"Vecchia KILE fit, {len(values):,} NEMO points", "GPBoost's Vecchia", mine, theirs
    )
    yield (
        "Its held-out RMSE",
        "GPBoost's Vecchia",
        *(f"{e:.5f} K" for e in errors),
        f"{errors[0] / errors[1]:.4f}×",
    )


def scaling() -> Rows:
    """A tenth of the size is a tenth of the points onto a tenth of the targets."""
    small, large = _map(10_000, 0.8, "latitude_scaled"), _map(100_000, 0.25, "latitude_scaled")
    yield whole(
        "100,000 points onto 0.25°, `latitude_scaled`", large, "a tenth of the size", small[0]
    )


def million() -> Rows:
    tiny = _map(10_000, 0.8, "isotropic")
    small, large = (_map(count, 0.25, "isotropic") for count in (100_000, 1_000_000))
    yield whole("100,000 points onto 0.25°, `isotropic`", small, "a tenth of the size", tiny[0])
    yield whole("1,000,000 points onto 0.25°, `isotropic`", large, "100,000 points", small[0])


def _map(count: int, step: float, law: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        simulated(count).to_csv(Path(folder, "in.csv"), index=False)
        flags = f"--location-error {law} --location-variance {VARIANCE} --target {step}"
        flags += " --region=-180,180,-90,90 --cores 2"
        cost = command("interpolate", "in.csv", "-o", "out.nc", *flags.split(), folder=folder)
        fit = xr.load_dataset(Path(folder, "out.nc"))
    check(abs(fit.tau2 * fit.beta / BETA - 1) < 0.1, "τ²β beside its true value")
    return cost


def large_hmc() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        simulated(5000).to_csv(Path(folder, "in.csv"), index=False)
        flags = f"--method hmc --location-variance {VARIANCE} --target 5"
        flags += " --chains 2 --warmup 120 --draws 400 --neighbours 10 --cores 2"
        seconds, _ = command("interpolate", "in.csv", "-o", "out.nc", *flags.split(), folder=folder)
        fit = xr.load_dataset(Path(folder, "out.nc")).isel(time=0)
    settings = "2 × (120 + 400) draws, 10 neighbours"
    yield "5,000 uncertain locations", settings, duration(seconds), convergence(fit)
