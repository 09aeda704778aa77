"""Skill in real gaps: hide what an earlier decade did not see, and reconstruct it.

Every model runs through the public API on the masked record, so none sees a hidden value.
"""

import time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm

import crugp
from benchmarks.annual import SOUTH_OF, coverage_from, model_run
from benchmarks.common import Rows, reference, rms

HADCRUT = {"method": "kile", "kernel": "matern32"}
LAND = {"parameters": {"tau2": 1.2**2, "beta": 1 / 1300, "nugget": 0.16}}
SEA = {"parameters": {"tau2": 0.6**2, "beta": 1 / 1300, "nugget": 0}}
MODELS: dict[str, dict[str, Any]] = {
    "stationary": {},
    "HadCRUT5's kernel": HADCRUT | LAND,
    "learned": {"covariance": "learned"},
}
SEASONS = ("DJF", "MAM", "JJA", "SON")
NOISE = 0.3  # K


def crutem() -> xr.DataArray:
    with xr.open_dataset(reference("crutem/crutem3_rebuilt.nc"), decode_times=False) as file:
        values = file["temp"].squeeze("unspecified", drop=True).load()
    values = values.rename(t="time", latitude="lat", longitude="lon")
    dates = pd.date_range("1850", periods=len(values), freq="MS") + pd.Timedelta(days=14)
    return values.assign_coords(time=dates)


def in_years(data: xr.DataArray, first: int, last: int) -> np.ndarray:
    return ((first <= data.time.dt.year) & (data.time.dt.year <= last)).values


def maps_of(data: Any, **settings: Any) -> xr.Dataset:
    """The usual maps, with the ends of 99% intervals too, from one fit."""
    fitted = crugp.fit(data, **settings)
    wide = fitted.predict(level=0.99)
    return fitted.predict().assign(lower_99=wide["lower"], upper_99=wide["upper"])


def normal_maps(estimate: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    """What `maps_of` gives, for a model that has only an estimate and an sd."""
    maps = {"estimate": estimate, "sd": sd}
    for suffix, level in (("", 0.95), ("_99", 0.99)):
        maps[f"lower{suffix}"], maps[f"upper{suffix}"] = norm.interval(level, estimate, sd)
    return maps


def holding(maps: Any, truth: xr.DataArray, suffix: str = "") -> xr.DataArray:
    """One where an interval holds the truth, zero where it does not, and NaN without a truth."""
    is_above = truth >= np.asarray(maps[f"lower{suffix}"])
    is_below = truth <= np.asarray(maps[f"upper{suffix}"])
    return (is_above & is_below).where(truth.notnull())


def place_scores(maps: Any, truth: xr.DataArray) -> list[str]:
    """The RMSE, the CRPS of a normal prediction, and the coverage of 95% and of 99% intervals."""
    error = np.asarray(maps["estimate"]) - truth
    sd = np.asarray(maps["sd"])
    z = error / sd
    crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    coverages = [f"{holding(maps, truth, suffix).mean():.1%}" for suffix in ("", "_99")]
    return [f"{(error**2).mean() ** 0.5:.3f}", f"{crps.mean():.3f}", *coverages]


def scores(maps: Any, hidden: xr.DataArray) -> list[str]:
    """The `place_scores` of the hidden cells, and then the RMSE and the bias of their mean."""
    error = np.asarray(maps["estimate"]) - hidden
    means = error.weighted(np.cos(np.radians(hidden.lat))).mean(("lat", "lon"))
    return [*place_scores(maps, hidden), f"{rms(means):.3f}", f"{means.mean():+.3f}"]


def hindcast(name: str, record: xr.DataArray, years: range, like: int, **period: Any) -> Rows:
    tested = in_years(record, years[0], years[-1])
    is_seen = np.ones(record.shape, bool)
    is_seen[tested] = record[in_years(record, like, like + len(years) - 1)].notnull()
    masked, hidden = record.where(is_seen), record.where(~is_seen)[tested]
    period |= {"years": (years[0], years[-1]), "intervals": "normal", "domain": "all"}
    for model, settings in MODELS.items():
        found = maps_of(masked, **period | settings)
        yield name, model, *scores(found, hidden)
        if period.get("monthly"):
            holds = holding(found, hidden)
            north = holds.sel(lat=holds.lat > 55)
            zones = [holds.sel(lat=abs(holds.lat) < 23.5)]
            zones += [north[north.time.dt.season == season] for season in SEASONS]
            yield f"{name}, by zone", model, *(f"{zone.mean():.1%}" for zone in zones)


def gaps_1980s() -> Rows:
    return hindcast("1980s", crutem(), range(1981, 1991), 1881, monthly=True)


def gaps_2000s() -> Rows:
    return hindcast("2000s", crutem(), range(2001, 2011), 1861, monthly=True)


def gaps_summers() -> Rows:
    record = xr.load_dataset(reference("crutem/crutem_jja_1901-2015.nc"))["tas"]
    return hindcast("summers", record, range(1981, 2001), 1901)


def gaps_sea() -> Rows:
    esa = xr.load_dataset(reference("ocean/esa_cci_sst_5deg_monthly_1982-2022_03.nc"))
    field = esa["sst_anomaly"].where(abs(esa["sst_anomaly"]) < 100)
    field = field.where(field.notnull().all("time") & (field.std("time") > 0.1))
    field = field.assign_coords({axis: field[axis].drop_attrs() for axis in ("time", "lat", "lon")})
    ships = xr.load_dataset(reference("ocean/HadSST.4.0.1.0_ensemble_member_94_1876_03.nc"))
    is_seen, tested = abs(ships["tos"].values) < 100, (field.time.dt.year - 1983) % 4 == 0
    noisy = field + NOISE * np.random.default_rng(0).standard_normal(field.shape)
    data = noisy.where(is_seen & tested.values[:, None, None]).assign_attrs(units="K")
    data = xr.Dataset({"anomaly": data, "error": xr.full_like(data, NOISE)})
    training, hidden = field.where(~tested), field.where(~is_seen)[tested]
    shared = {"years": "1982-2022", "observation_error": "error", "intervals": "normal"}
    shared |= {"domain": "all"}
    learned = {"covariance": "learned", "learn_from": training}
    for model, settings in (
        MODELS | {"HadCRUT5's kernel": HADCRUT | SEA, "learned": learned}
    ).items():
        start = time.process_time()
        found = maps_of(data, **shared | settings).isel(time=tested.values)
        print(f"{model}: {time.process_time() - start:.0f} CPU-seconds")
        yield "sea", model, *scores(found, hidden)
    start = time.process_time()
    estimate, sd = ellipses(field[~tested], data["anomaly"][tested])
    print(f"ellipses: {time.process_time() - start:.0f} CPU-seconds")
    yield "sea", "glomar-gridding's ellipses", *scores(normal_maps(estimate, sd), hidden)


def ellipses(training: xr.DataArray, data: xr.DataArray) -> np.ndarray:
    """The estimates and sds of ordinary kriging with a covariance of fitted ellipses."""
    from glomar_gridding.covariance_tools import eigenvalue_clip
    from glomar_gridding.ellipse import EllipseBuilder, EllipseCovarianceBuilder, EllipseModel
    from glomar_gridding.kriging import OrdinaryKriging

    training = training.rename(lat="latitude", lon="longitude")
    model = EllipseModel(True, True, True, v=1.5, unit_sigma=True)
    fitted = EllipseBuilder(np.ma.masked_invalid(training.values), training.coords).compute_params(
        np.nan,
        model,
        max_distance=10_000.0,
        guesses=[2000.0, 2000.0, 0.0],
        bounds=[(300.0, 30_000.0), (300.0, 30_000.0), (-2 * np.pi, 2 * np.pi)],
    )
    is_sea = training.notnull().all("time").values
    names = "Lx", "Ly", "theta", "standard_deviation"
    fields = (np.ma.masked_array(fitted[name].values, ~is_sea) for name in names)
    axes = training.latitude.values, training.longitude.values
    covariance = eigenvalue_clip(
        EllipseCovarianceBuilder(*fields, *axes, v=1.5).cov_ns.astype(float)
    )
    found = np.full((2, *data.shape), np.nan)
    for step, values in enumerate(data.values[:, is_sea]):
        seen = np.flatnonzero(np.isfinite(values))
        kriging = OrdinaryKriging(covariance, seen, values[seen], NOISE**2 * np.eye(len(seen)))
        found[:, step, is_sea] = kriging.solve(), kriging.get_uncertainty()
    return found


def gaps_means() -> Rows:
    """Area means of a climate model's last 20 years, seen where CRUTEM3 had data in 1901–1920."""
    whole, tested, bounds = model_run(3, 1901)
    masked = whole[tested].where(coverage_from(1901, whole))
    learned = {"covariance": "learned", "learn_from": whole[~tested]}
    for model, settings in (MODELS | {"learned": learned}).items():
        period = {"years": "1901-1920", "monthly": True, "domain": "all"}
        means = crugp.fit(masked, **period | settings).area_means()
        cells = []
        for area, south in SOUTH_OF.items():
            edges = np.sin(np.radians(np.clip(bounds.values, south, 90)))
            true = np.average(whole[tested].mean("lon"), axis=1, weights=np.ptp(edges, axis=1))
            found = means.sel(area=area)
            holds = (found.lower <= true) & (true <= found.upper)
            cells += [f"{rms(found.estimate - true):.3f}", f"{holds.mean():.1%}"]
        yield "monthly means", model, *cells
