"""Write a results folder with made-up but plausible numbers, without fitting anything."""

import json

import numpy as np
import pandas as pd
import xarray as xr

ALL_METHODS = ("kile", "kale", "hmc", "hmc0")
PARAMETERS = {"tau2": (1.2, "K2"), "beta": (1.4e-4, "km-1"), "nugget": (0.07, "K2")}


def field(lon, lat, waves=3):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.sin(waves * lon) * np.cos(lat) + 0.8 * np.sin(waves * lat) + 0.3


def write_results(
    folder,
    methods=ALL_METHODS,
    region=(-180, 180, 45, 85),
    cell=5.0,
    steps=1,
    points=0,
    point_targets=False,
    truth=False,
    areas=("region", "Arctic"),
    units="K",
    long_name="temperature anomaly",
    **attrs,
):
    """A series is monthly from 1850, and its first and last steps have too few values."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    west, east, south, north = region
    waves = round(1000 / (east - west))
    attrs = {
        "source": "made_up.nc",
        "source_sha256": "0123456789abcdef" * 4,
        "source_credit": "Made up for the tests.",
        "data_kind": "data",
        "period": "Apr–Sep 2011" if steps == 1 else f"1850–{1850 + (steps - 1) // 12}",
        "is_anomaly": 1,
        "region": np.array(region, dtype=float),
        "crugp_version": "0.1.0",
        "settings": json.dumps({"level": 0.9, "kernel": "exponential", "thin": None}),
    } | attrs
    index = np.arange(steps)
    dates = {"year": ("time", 1850 + index // 12), "month": ("time", index % 12 + 1)}
    dated = xr.Dataset(coords=dates, attrs=attrs)
    status = xr.DataArray(np.isin(index, [0, steps - 1]) * int(steps > 1), dims="time")
    filled = xr.ones_like(status, dtype="float32").where(status == 0)
    described = {"units": units, "long_name": long_name}

    grid = xr.Dataset()
    for axis, edges in {"lon": (west, east), "lat": (south, north)}.items():
        edge = np.linspace(*edges, round((edges[1] - edges[0]) / cell) + 1)
        grid.coords[axis] = (edge[:-1] + edge[1:]) / 2
        grid[f"{axis}_bnds"] = (axis, "bnds"), np.column_stack([edge[:-1], edge[1:]])
    scattered = xr.Dataset(
        coords={
            "lon": ("point", rng.uniform(west, east, points)),
            "lat": ("point", rng.uniform(south, north, points)),
        }
    )

    def over_time(places):
        values = field(places.lon, places.lat, waves) * filled
        return values.transpose("time", ..., "lon", missing_dims="ignore").astype("float32")

    sites = scattered if points else grid
    observations = dated.merge(sites)
    observed = over_time(sites)
    kept = rng.random(observed.shape) < (1 if points else 0.3)
    observations["observed"] = observed.where(kept).assign_attrs(described)
    if truth:
        lon, lat = (axis.ravel() for axis in np.meshgrid(grid.lon, grid.lat))
        observations["truth_lon"] = "truth_point", lon
        observations["truth_lat"] = "truth_point", lat
        exact = field(lon, lat, waves) + rng.normal(0, 0.1, (steps, lon.size))
        observations["truth"] = ("time", "truth_point"), exact
    observations.to_netcdf(folder / "observations.nc")

    # Plain arrays from here on: xarray's arithmetic would be most of a test's time.
    targets = scattered if point_targets else grid
    layout, exact, filled = dated.merge(targets), over_time(targets), filled.values
    for rank, method in enumerate(methods):
        estimate = exact.values * (1 - 0.02 * rank)
        sd = 0.3 + 0.1 * (1 + 0.1 * rank) * np.cos(3 * estimate)
        fields = {"sd": sd, "lower": estimate - 2 * sd, "upper": estimate + 2 * sd}
        fit = {"estimate": (exact.dims, estimate, described)}
        fit |= {name: (exact.dims, values) for name, values in fields.items()}
        fit["constraint"] = exact.dims, 1 - 4 * sd**2
        if not points:
            fit["observed"] = observations["observed"].variable
        for name, (value, unit) in PARAMETERS.items():
            wobble = rng.lognormal(0, 0.1 + 0.8 * (1 - index / steps) ** 4 * (steps > 1))
            fit[name] = "time", value * wobble * filled, {"units": unit}
            fit[f"{name}_se"] = "time", 0.2 * value * wobble * filled
        fit["status"], fit["n_observations"] = status.variable, ("time", 170 + index // 4)
        if method.startswith("hmc"):
            for name, value in {"rhat_max": 1.003, "ess_min": 812, "divergences": 0}.items():
                fit[name] = "time", value * filled
            _write_posterior(folder / f"{method}_posterior.nc", steps, rng)
        layout.assign(fit).assign_attrs(method=method).to_netcdf(folder / f"{method}.nc")

    if not point_targets:
        _area_means(dated, filled, methods, areas, rng).to_netcdf(folder / "area_means.nc")
    _write_tables(folder, methods, attrs["period"])
    return folder


def _write_posterior(path, steps, rng):
    shape = (4, 250, steps)
    draws = {name: value * rng.lognormal(0, 0.4, shape) for name, (value, _) in PARAMETERS.items()}
    draws["nugget"] = np.abs(rng.normal(0.02, 0.05, shape))
    posterior = xr.Dataset({name: (("chain", "draw", "time"), d) for name, d in draws.items()})
    (posterior.squeeze("time") if steps == 1 else posterior).to_netcdf(path, group="posterior")


def _area_means(dated, filled, methods, areas, rng):
    progress = np.linspace(0.2, 1, filled.size)
    signal = rng.normal(0, 0.25, (len(areas), filled.size)) + progress**3
    estimate = (0.02 * np.arange(len(methods))[:, None, None] + signal) * filled
    sd = 0.04 / progress * np.ones_like(estimate)
    means = {"estimate": estimate, "sd": sd, "lower": estimate - 2 * sd, "upper": estimate + 2 * sd}
    return dated.assign(
        {name: (("method", "area", "time"), values) for name, values in means.items()},
    ).assign(
        method_name=("method", list(methods)),
        area_name=("area", list(areas)),
        observed_mean=(("area", "time"), 1.2 * signal + 0.1),
        coverage=(("area", "time"), np.ones_like(signal) * 0.6 * progress),
    )


def _write_tables(folder, methods, period):
    schemes = [(m, scheme) for scheme in ("leave-one-out", "blocks") for m in methods]
    nominal = [*np.arange(0.05, 0.96, 0.05), 0.99]
    distance = np.linspace(200, 4000, 15)
    fitted = 0.07 + 1.2 * (1 - np.exp(-1.4e-4 * distance))
    tables = {
        "parameters": [
            {"method": m, "period": period, "parameter": name, "estimate": value, "se": value / 5}
            | {"on_boundary": str(name == "nugget").lower(), "fixed": "false", "units": unit}
            for m in methods
            for name, (value, unit) in PARAMETERS.items()
        ],
        "scores": [
            {"method": m, "scheme": scheme, "n": 171, "rmse": 0.412 + i / 100, "crps": 0.22}
            | {"log_score": 0.53, "coverage": 0.912}
            for i, (m, scheme) in enumerate(schemes)
        ],
        "calibration": [
            {"method": m, "scheme": scheme, "nominal": p, "actual": p ** (0.8 + 0.06 * i)}
            for i, (m, scheme) in enumerate(schemes)
            for p in nominal
        ],
        "variogram": {"distance_km": distance, "pairs": distance // 4}
        | {"empirical": fitted * (1 + 0.1 * np.sin(distance))}
        | {m: fitted * (1 + 0.02 * i) for i, m in enumerate(methods)},
    }
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)


def roughen(path, skewed=False, size=1.0):
    """Give each place and step of a method's file values of its own."""
    fit, rng = xr.load_dataset(path), np.random.default_rng(1)
    middle = fit.estimate + rng.standard_normal(fit.estimate.shape, "float32")
    sd = fit.sd * (0.5 + rng.random(fit.sd.shape, "float32"))
    fields = {"estimate": middle, "lower": middle - 2 * sd, "upper": middle + 2 * sd}
    for name, values in fields.items():
        fit[name].values = size * (np.exp(2 * values) if skewed else values).values
    fit["sd"] = size * sd
    fit.to_netcdf(path)
    return fit


def write_skill(folder):
    """KILE's intervals are too narrow in the north of a hindcast, and one block score is absurd."""
    scores = {"method": "kile", "season": "all", "n": 900, "rmse": 1.3, "crps": 0.6}
    scores |= {"log_score": 1.7, "coverage": 0.95, "coverage_lower": 0.6, "coverage_upper": 0.99}
    zones = [scores | {"zone": zone, "verdict": ""} for zone in ("all", "north of 55N")]
    gaps = {"gap_mean_rmse": 0.174, "gap_mean_bias": -0.11, "fields": 10, "seen": 2060}
    gaps |= {"years": "1981-1990", "coverage_years": "1881-1890"}
    tile = {"method": "kile", "scheme": "hindcast", "west": -10, "east": 30, "n": 450}
    miss = {"method": "kile", "scheme": "blocks", "n": 171, "log_score": 5.7e6, "far_misses": 2}
    miss |= {"log_score_without": 0.4, "period": "", "z": 4e4, "lon": 355, "lat": 42.5}
    tables = {
        "zone_scores": [row | {"scheme": "blocks"} for row in zones],
        "hindcast": [
            zones[0] | gaps,
            zones[1] | gaps | {"coverage": 0.652, "verdict": "too narrow"},
        ],
        "coverage_map": [
            tile | {"south": 40, "north": 55, "coverage": 1.0},
            tile | {"south": 55, "north": 60, "coverage": 0.5},
        ],
        "far_misses": [miss | {"value": 1.5, "estimate": 1.2, "sd_share": 1e-5}],
    }
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)
    return folder


def add_yardstick(folder, rmse):
    """After `write_skill`: a sound learned hindcast, beside a stationary one that is too narrow."""
    learned = pd.read_csv(folder / "hindcast.csv").assign(covariance="learned", verdict="")
    plain = learned.assign(covariance="stationary", rmse=rmse, coverage=0.8, verdict="too narrow")
    pd.concat([learned, plain]).to_csv(folder / "hindcast.csv", index=False)
    return folder
