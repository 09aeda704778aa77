"""Vecchia's solver: its accuracy, and sizes past the reach of a dense one."""

import json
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

# The truth of the simulated points, whose τ² is 1.
VARIANCE = 2500.0  # σ²ᵤ, in km²
BETA = 7e-4  # per km
NUGGET = 0.05
# The simulated field is a sum of this many waves, which is enough to look Gaussian.
_WAVES = 3000


def simulated(count: int) -> pd.DataFrame:
    """Return points all over the globe, with values measured 50 km (sd) from their records."""
    rng = np.random.default_rng(count)
    lon = rng.uniform(-180, 180, count)
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    true = Sites.on_sphere(np.column_stack([lon, lat]), VARIANCE).draw(rng, 1)[:, 0]
    # The waves have the exponential kernel's spectrum in space, evenly in log frequency.
    logs, step = np.linspace(np.log(BETA / 30), np.log(2.0), _WAVES, retstep=True)
    power = 4 / np.pi * BETA * np.exp(3 * logs) / (BETA**2 + np.exp(2 * logs)) ** 2 * step
    waves = rng.standard_normal((3, _WAVES))
    waves *= np.exp(logs) / np.linalg.norm(waves, axis=0)
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    heights = np.sqrt(2 * power)
    parts = np.array_split(true, count // 50)
    values = np.concatenate(
        [np.cos((part @ waves + phases).astype("f4")) @ heights for part in parts]
    )
    values += NUGGET**0.5 * rng.standard_normal(count)
    return pd.DataFrame({"lon": lon, "lat": lat, "anomaly": values})


class _UnitNoise:
    """Stands in for a generator, so that each member but the first is one column of their root.

    The first member gets no noise, and so is the estimate. The others give the members' exact sd.
    """

    def __init__(self) -> None:
        self.used = 1

    def standard_normal(self, shape: tuple[int, int]) -> np.ndarray:
        """Return unit vectors, each in a member that has had none yet."""
        noise = np.eye(*shape, k=self.used)
        self.used += shape[0]
        return noise


def accuracy() -> Rows:
    """Compare the solvers' maps of CRUTEM3's stations, at the dense fit and at Vecchia's own."""
    stations = station_anomalies(str(reference("crutem/crutem3_stations.tar.gz")))
    month = stations.sel(time="1975-07").squeeze().dropna("station")
    places = np.column_stack([month.lon, month.lat])
    targets = Sites.on_sphere(np.mgrid[-178:180:4, -88:90:4].reshape(2, -1).T)
    for kernel, variance in product(("exponential", "matern32"), (0.0, VARIANCE)):
        data = Observations(Sites.on_sphere(places, variance), month.values)
        dense = Model(KERNELS[kernel], solver="dense")
        sparse = Model(KERNELS[kernel])
        fits = {
            "dense": fit_parameters(dense, data, standard_errors=False).parameters,
            "own": fit_parameters(sparse, data, standard_errors=False).parameters,
        }
        exact, exact_mse = Kriging(dense, data, fits["dense"]).moments(targets)
        for whose, parameters in fits.items():
            kriging = Kriging(sparse, data, parameters)
            estimate, mse = kriging.moments(targets)
            members = simulate(kriging, targets, len(targets) + 2, _UnitNoise(), latent=True)
            members_variance = ((members - members[0]) ** 2).sum(0)
            miss = (estimate - exact) / exact_mse**0.5
            yield (
                f"{'KALE' if variance else 'KILE'}, `{kernel}`",
                whose,
                f"{rms(miss):.2%}",
                f"{np.abs(miss).max():.3f}",
                _largest_change_in_sd(mse, exact_mse),
                _largest_change_in_sd(members_variance, exact_mse),
            )


def _largest_change_in_sd(variance: np.ndarray, exact: np.ndarray) -> str:
    return f"{np.abs(np.sqrt(variance / exact) - 1).max():.1%}"


def nemo() -> Rows:
    """Time a fit to an ocean model's points beside GPBoost's, and score both on a tenth of them."""
    import gpboost
    import iris_sample_data

    first_month = min(Path(iris_sample_data.path, "NEMO").glob("*.nc"))
    ocean = xr.load_dataset(first_month, decode_times=False)
    rng = np.random.default_rng(0)
    wet = ocean["tos"][0].notnull().values
    points = np.column_stack([ocean["nav_lon"].values[wet], ocean["nav_lat"].values[wet]])
    embedded = Sites.on_sphere(points).embedded
    values = ocean["tos"].values[0, wet] + 0.2 * rng.standard_normal(len(points))
    model = Model(solver="vecchia", neighbours=20)
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}

    def ours() -> Parameters:
        return fit_parameters(model, Observations(Sites.on_sphere(points), values)).parameters

    def peer() -> gpboost.GPModel:
        fitted = gpboost.GPModel(gp_coords=embedded, **options)
        fitted.fit(y=values, X=np.ones(len(values)))
        return fitted

    (our_seconds, parameters), (their_seconds, fitted) = race(ours, peer)
    held = rng.random(len(values)) < 0.1
    rest = Observations(Sites.on_sphere(points[~held]), values[~held])
    estimate = Kriging(model, rest, parameters).predict(points[held]).estimate
    mean = float(np.ravel(fitted.get_coef())[0])
    about_mean = gpboost.GPModel(gp_coords=embedded[~held], **options).predict(
        y=values[~held] - mean,
        gp_coords_pred=embedded[held],
        cov_pars=np.ravel(fitted.get_cov_pars()),
    )
    expected = about_mean["mu"] + mean
    check(rms(estimate - expected) < 0.05, "the held-out estimates")
    our_error = rms(estimate - values[held])
    their_error = rms(expected - values[held])
    beside = "GPBoost's Vecchia"
    yield faster(
        f"Vecchia KILE fit, {len(values):,} NEMO points", beside, our_seconds, their_seconds
    )
    yield (
        "Its held-out RMSE",
        beside,
        f"{our_error:.5f} K",
        f"{their_error:.5f} K",
        f"{our_error / their_error:.4f}×",
    )


def scaling() -> Rows:
    """Time a large map beside one of a tenth of the points onto a tenth of the targets."""
    small_seconds, _ = _map(10_000, 0.8, "latitude_scaled")
    large = _map(100_000, 0.25, "latitude_scaled")
    work = "100,000 points onto 0.25°, `latitude_scaled`"
    yield whole(work, large, "a tenth of the size", small_seconds)


def million() -> Rows:
    """Time maps of up to a million points, each beside one of a tenth as many."""
    tiny_seconds, _ = _map(10_000, 0.8, "isotropic")
    small = _map(100_000, 0.25, "isotropic")
    large = _map(1_000_000, 0.25, "isotropic")
    small_seconds, _ = small
    yield whole(
        "100,000 points onto 0.25°, `isotropic`", small, "a tenth of the size", tiny_seconds
    )
    yield whole("1,000,000 points onto 0.25°, `isotropic`", large, "100,000 points", small_seconds)


def points_workflow(count: int = 10_000, step: float = 0.8) -> Rows:
    """Time the workflow on scattered points, beside their map alone with the same settings.

    The workflow adds area means, scores, the variogram, figures and the report.
    """
    settings = _settings(step, "isotropic")
    with tempfile.TemporaryDirectory() as folder:
        simulated(count).to_csv(Path(folder, "in.csv"), index=False)
        # Numba compiles once after installing, which would slow whichever command came first.
        _interpolate(folder, settings | {"target": 30})
        map_seconds, _ = _interpolate(folder, settings)
        analysis = settings | {"source": "in.csv", "methods": "kale"}
        Path(folder, "mine.yaml").write_text(json.dumps({"analyses": {"points": analysis}}))
        cost = command("run", "mine.yaml", "--cores", 2, folder=folder)
        alone = xr.load_dataset(Path(folder, "out.nc"))
        in_workflow = xr.load_dataset(Path(folder, "results", "points", "kale.nc"))
    for name in ("estimate", "upper"):
        check(alone[name].equals(in_workflow[name]), f"both commands' `{name}`")
    work = f"{count:,} points onto {step}°, through the workflow"
    yield whole(work, cost, "their map alone", map_seconds)


def large_hmc() -> Rows:
    """Time HMC under Vecchia's solver, and report whether its chains converge."""
    settings = {
        "method": "hmc",
        "location_variance": VARIANCE,
        "target": 5,
        "chains": 2,
        "warmup": 120,
        "draws": 400,
        "neighbours": 10,
    }
    with tempfile.TemporaryDirectory() as folder:
        simulated(5000).to_csv(Path(folder, "in.csv"), index=False)
        seconds, _ = _interpolate(folder, settings)
        fit = xr.load_dataset(Path(folder, "out.nc")).isel(time=0)
    effort = "2 × (120 + 400) draws, 10 neighbours"
    yield "5,000 uncertain locations", effort, duration(seconds), convergence(fit)


def _settings(step: float, law: str) -> dict[str, object]:
    """Return the settings of a global map of the simulated points, with cells of `step` degrees."""
    return {
        "location_error": law,
        "location_variance": VARIANCE,
        "target": step,
        "region": "-180,180,-90,90",
    }


def _map(count: int, step: float, law: str) -> tuple[float, float]:
    """Map so many simulated points by KALE, and return the seconds and the GB that it took."""
    with tempfile.TemporaryDirectory() as folder:
        simulated(count).to_csv(Path(folder, "in.csv"), index=False)
        cost = _interpolate(folder, _settings(step, law))
        fit = xr.load_dataset(Path(folder, "out.nc"))
    check(abs(fit.tau2 * fit.beta / BETA - 1) < 0.1, "τ²β beside its true value")
    return cost


def _interpolate(folder: str, settings: dict[str, object]) -> tuple[float, float]:
    """Map a folder's in.csv to its out.nc on two cores, and return the seconds and the GB."""
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    return command("interpolate", "in.csv", "-o", "out.nc", "--cores=2", *flags, folder=folder)
