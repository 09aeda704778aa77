"""Whether trends and annual means are honest, on known histories seen through CRUTEM3's gaps.

Every run has the default settings under `covariance: learned`, and sees only the masked record.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import expit

import crugp
from benchmarks.common import Rows, reference, rms

SOUTH_OF = {"region": -90.0, "arctic": 66.56}
BASELINE_YEARS = 30
GISTEMP_NOISE = 0.1  # K
SIMULATED_PATTERNS = 100
BROAD_RECORDS = 5
BROAD_YEARS = 40
EARTH_RADIUS = 6371.0  # km


class Outcome(NamedTuple):
    """One run's errors and stated sds. Trends are in K over the record's length."""

    gap_errors: np.ndarray
    gap_sds: np.ndarray
    gaps_held: np.ndarray
    area_errors: np.ndarray  # Of the global trend and the Arctic's.
    area_sds: np.ndarray
    areas_held: np.ndarray
    years_held: np.ndarray  # Shaped (area, year).

    def cells(self) -> list[str]:
        areas = zip(self.area_errors, self.area_errors / self.area_sds, strict=True)
        return [
            *(f"{error:+.3f}, {abs(z):.1f}" for error, z in areas),
            f"{self.gaps_held.mean():.1%}",
            f"{rms(self.gap_errors / self.gap_sds):.2f}",
            *(f"{held.mean():.1%}" for held in self.years_held),
        ]


def warming_trends() -> Rows:
    access = model_history("access_1pctco2")
    gistemp = gistemp_history(access)
    noisy = gistemp + GISTEMP_NOISE * np.random.default_rng(0).standard_normal(gistemp.shape)
    on_land = crutem_coverage(1891, access)
    tests = {
        "CO₂ rising": (access, access.where(on_land), gistemp),
        "CO₂ rising, with ships": (access, access.where(on_land | ship_coverage(access)), gistemp),
        "GISTEMP": (gistemp, noisy.where(crutem_coverage(1881, gistemp)), access),
    }
    for name, (truth, seen, other) in tests.items():
        fitted = fit(seen)
        yield name, "no first guess", *score(fitted, truth, seen).cells()
        helped = fit(seen, learn_from=fitted.covariance, pattern_from=other)
        yield name, "`pattern_from`", *score(helped, truth, seen).cells()


def control_trends() -> Rows:
    control = model_history("access_picontrol")
    seen = control.where(crutem_coverage(1891, control))
    yield "control run", "no first guess", *score(fit(seen), control, seen).cells()


def simulated_trends() -> Rows:
    """Yearly fields, since a hundred monthly records would take hours."""
    control = model_history("access_picontrol")
    coverage = crutem_coverage(1891, control).reshape(-1, 12, *control.shape[1:]).mean(1) >= 0.5
    land = xr.load_dataset(reference("truth/access_1pctco2.nc"), decode_times=False)["land"].values
    outcomes = []
    for seed in range(SIMULATED_PATTERNS):
        rng = np.random.default_rng(seed)
        # Each starts the control run in another year, so that the weather differs too.
        weather = control.roll(time=12 * rng.integers(len(control) // 12))
        change = simulated_change(control, land / land.max(), rng, is_polar=bool(seed % 2))
        truth = anomalies(weather + change).resample(time="YS").mean(keep_attrs=True)
        seen = truth.where(coverage)
        outcomes.append(score(fit(seen), truth, seen))
        print(seed, *outcomes[-1].cells(), flush=True)
    groups = {"all": outcomes, "polar": outcomes[1::2], "not polar": outcomes[::2]}
    for name, group in groups.items():
        gaps = np.mean([each.gaps_held for each in group])
        areas = np.mean([each.areas_held for each in group], axis=0)
        years = np.mean([each.years_held for each in group], axis=(0, 2))
        yield "simulated", name, str(len(group)), *(f"{x:.1%}" for x in (gaps, *areas, *years))


def broad_patterns() -> Rows:
    """A year's mean over a box whose eastern half is never seen, against its exact error."""
    lon, lat = np.arange(2.5, 80, 5), np.arange(12.5, 60, 5)
    cells = np.stack(np.meshgrid(lon, lat), -1).reshape(-1, 2)
    # The exact error is that of a mean over 1° cells, each of which also has the fine weather.
    fine = np.stack(np.meshgrid(np.arange(0.5, 80), np.arange(10.5, 60)), -1).reshape(-1, 2)
    seen = cells[cells[:, 0] < 40]
    places = on_unit_sphere(*np.radians(np.vstack([seen, fine]).T))
    distances = 2 * EARTH_RADIUS * np.arcsin(np.minimum(cdist(places, places) / 2, 1))
    passing = 0.7 * np.exp(-distances / 800)
    lasting = 0.3 * np.exp(-((distances / 2500) ** 2))
    areas = np.cos(np.radians(fine[:, 1])) / np.cos(np.radians(fine[:, 1])).sum()

    size = len(seen)
    whole = (passing + lasting)[:size]
    system = np.block([[whole[:, :size], np.ones((size, 1))], [np.ones(size), 0]])
    weights = np.linalg.solve(system, np.append(whole[:, size:] @ areas, 1))[:size]
    error = np.append(-weights, areas)
    kept = np.mean(0.9 ** np.abs(np.arange(12) - np.arange(12)[:, None]))
    exact = (error @ passing @ error / 12 + kept * error @ lasting @ error) ** 0.5

    found: dict[str, list[float]] = {"learned": [], "stationary": []}
    for seed in range(BROAD_RECORDS):
        shocks = np.random.default_rng(seed).standard_normal((2, 12 * BROAD_YEARS, size))
        for month in range(1, shocks.shape[1]):
            shocks[1, month] = 0.9 * shocks[1, month - 1] + (1 - 0.9**2) ** 0.5 * shocks[1, month]
        values = np.full((shocks.shape[1], len(cells)), np.nan)
        values[:, cells[:, 0] < 40] = sum(
            each @ np.linalg.cholesky(part[:size, :size] + 1e-6 * np.eye(size)).T
            for each, part in zip(shocks, (passing, lasting), strict=True)
        )
        coords = {"time": months_from(1961, len(values)), "lat": lat, "lon": lon}
        record = xr.DataArray(values.reshape(-1, len(lat), len(lon)), coords, name="anomaly")
        for covariance, sds in found.items():
            settings = {"covariance": covariance, "pooled": True, "location_variance": 0}
            fitted = crugp.fit(record, years="all", monthly=True, domain="all", **settings)
            sds.append(rms(fitted.annual_area_means().sd.sel(area="region")))
    for covariance, sds in found.items():
        spread = f"{min(sds):.3f}–{max(sds):.3f}"
        yield "broad patterns", covariance, f"{exact:.3f}", f"{np.mean(sds):.3f}", spread


def on_unit_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def simulated_change(
    grid: xr.DataArray, land: np.ndarray, rng: np.random.Generator, *, is_polar: bool
) -> np.ndarray:
    """A slow change, shaped as the `grid`, that is built without any of crugp's parts."""
    lon, lat = np.radians(np.meshgrid(grid.lon, grid.lat))
    places = on_unit_sphere(lon, lat)
    centres = rng.standard_normal((60, 3))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    widths = rng.uniform(700, 3000, len(centres)) / EARTH_RADIUS
    bumps = np.exp(-0.5 * (cdist(places.reshape(-1, 3), centres) / widths) ** 2)
    blotches = (bumps @ rng.standard_normal(len(centres))).reshape(lat.shape)
    blotches *= rng.uniform(0.1, 0.35) / blotches.std()
    pattern = 1 + rng.uniform(0, 0.5) * land + blotches

    months = grid.time.dt.month.values[:, None, None]
    if is_polar:
        edge = np.radians(rng.uniform(55, 72))
        in_winter = 1 + rng.uniform(0, 0.8) * np.cos(2 * np.pi * (months - 12) / 12)
        pattern = pattern + rng.uniform(0.5, 1.5) * expit((lat - edge) / np.radians(5)) * in_winter
    course = np.linspace(0, 1, len(grid))[:, None, None] ** rng.uniform(1, 2.5)
    size = rng.choice([-1, 1, 1]) * rng.uniform(0.5, 2.5)
    return size * course * pattern


def fit(seen: xr.DataArray, **settings: Any) -> crugp.Fit:
    return crugp.fit(
        seen,
        years="all",
        monthly=is_monthly(seen),
        covariance="learned",
        domain="all",
        intervals="normal",
        **settings,
    )


def is_monthly(record: xr.DataArray) -> bool:
    return len(np.unique(record.time.dt.month)) > 1


def score(fitted: crugp.Fit, truth: xr.DataArray, seen: xr.DataArray) -> Outcome:
    """Score the trend over the whole record, and the annual means, against the `truth`."""
    annual = truth.groupby("time.year").mean()
    years = annual.year.values
    length = len(years) / 10
    changes = [f"{years[0]}-{years[-1]}"]
    true_trends = 10 * annual.polyfit("year", 1)["polyfit_coefficients"].sel(degree=1)

    maps = fitted.change_maps(changes=changes).isel(change=0)
    maps = maps.sel(lat=truth.lat, lon=(truth.lon + 180) % 360 - 180, method="nearest")
    is_gap = (seen.isnull().mean("time") > 0.5).values
    gaps = {name: maps[name].values[is_gap] for name in ("estimate", "sd", "lower", "upper")}
    in_gaps = true_trends.values[is_gap]

    areas = fitted.area_changes(changes=changes).isel(change=0).sel(area=list(SOUTH_OF))
    of_areas = area_means(true_trends)
    means = fitted.annual_area_means() if is_monthly(seen) else fitted.area_means()
    means = means.sel(area=list(SOUTH_OF))
    of_years = area_means(annual)
    return Outcome(
        gap_errors=length * (gaps["estimate"] - in_gaps),
        gap_sds=length * gaps["sd"],
        gaps_held=(gaps["lower"] <= in_gaps) & (in_gaps <= gaps["upper"]),
        area_errors=length * (areas.estimate.values - of_areas),
        area_sds=length * areas.sd.values,
        areas_held=(areas.lower.values <= of_areas) & (of_areas <= areas.upper.values),
        years_held=(means.lower.values <= of_years) & (of_years <= means.upper.values),
    )


def area_means(field: xr.DataArray) -> np.ndarray:
    """The global mean and the Arctic's, along a first axis."""
    edges = field.lat.values[:, None] + np.array([-5, 5])
    return np.array(
        [
            np.average(field.mean("lon"), -1, np.ptp(np.sin(np.radians(edges.clip(south, 90))), 1))
            for south in SOUTH_OF.values()
        ]
    )


def model_history(name: str) -> xr.DataArray:
    """A run of ACCESS-ESM1-5 as anomalies, dated from 1891."""
    run = xr.load_dataset(reference(f"truth/{name}.nc"), decode_times=False)
    coords = {"time": months_from(1891, run.sizes["time"]), "lat": run.lat.values}
    coords["lon"] = run.lon.values
    return anomalies(xr.DataArray(run["tas"].values.astype(float), coords))


def gistemp_history(grid: xr.DataArray) -> xr.DataArray:
    """GISTEMP's 1960–2024 on the `grid`. Its few gaps get the mean of the nearest full row."""
    fine = xr.load_dataset(reference("truth/gistemp_5deg_1880-2025.nc"))["anomaly"]
    fine = fine.sel(time=slice("1960", "2024"))
    coords = {"time": months_from(1960, len(fine)), "lat": grid.lat, "lon": grid.lon}
    quarters = xr.DataArray(corners(fine, grid), dims=("corner", *coords), coords=coords)
    coarse = quarters.mean("corner")
    rows = coarse.mean("lon").interpolate_na("lat", "nearest", fill_value="extrapolate")
    return anomalies(coarse.fillna(rows))


def anomalies(values: xr.DataArray) -> xr.DataArray:
    normals = values[-12 * BASELINE_YEARS :].groupby("time.month").mean()
    departures = (values.groupby("time.month") - normals).drop_vars("month")
    return departures.rename("anomaly").assign_attrs(units="K")


def months_from(year: int, count: int) -> pd.DatetimeIndex:
    return pd.date_range(str(year), periods=count, freq="MS") + pd.Timedelta(days=14)


def corners(fine: xr.DataArray, grid: xr.DataArray) -> np.ndarray:
    """The four 5° cells in each 10° cell of the `grid`, along a first axis."""
    lat, lon = fine.dims[-2:]
    fine = fine.assign_coords({lon: fine[lon] % 360}).sortby([lat, lon])
    places = [
        {lat: grid.lat.values + north, lon: (grid.lon.values + east) % 360}
        for north in (-2.5, 2.5)
        for east in (-2.5, 2.5)
    ]
    return np.array([fine.sel(place, method="nearest").values for place in places])


def crutem_coverage(year: int, grid: xr.DataArray) -> np.ndarray:
    """A cell is seen if CRUTEM3 has any of the four in it, in as many months from that year."""
    crutem = xr.load_dataset(reference("crutem/crutem3_rebuilt.nc"))["temp"].squeeze(drop=True)
    return corners(crutem.sel(t=slice(str(year), None))[: len(grid)].notnull(), grid).any(0)


def ship_coverage(grid: xr.DataArray) -> np.ndarray:
    """HadSST's cells of March 1876 for the first half, then March 2014's north of 45°S."""
    names = "94_1876_03", "71_2014_03"
    files = (reference(f"ocean/HadSST.4.0.1.0_ensemble_member_{name}.nc") for name in names)
    early, late = (abs(xr.load_dataset(file)["tos"].squeeze(drop=True)) < 100 for file in files)
    late = late & (late[late.dims[0]] > -45)
    is_late = np.arange(len(grid))[:, None, None] >= len(grid) // 2
    return np.where(is_late, corners(late, grid).any(0), corners(early, grid).any(0))
