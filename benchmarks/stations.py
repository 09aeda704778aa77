"""Which model predicts stations that it has not seen?

In `stations`, for each odd year from 1961 to 2009, 30% of CRUTEM3's stations with a mean for
April–September at 45–85°N are held out. The rest are averaged into 5° cells, and each model
predicts from those.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import crugp
from benchmarks.common import Rows, reference
from benchmarks.gaps import in_years, maps_of, place_scores
from crugp.data.readers.stations.station_files import station_anomalies

CELL = {"method": "kale", "location_error": "cell"}
MODELS = {
    ("KILE", "exponential"): {"method": "kile"},
    ("KALE, the paper's model", "exponential"): {"method": "kale"},
    ("`cell` with counts", "exponential"): CELL,
    ("`cell` with counts", "matern32"): CELL,
    ("`cell` with counts", "matern52"): CELL,
    ("`cell` with counts", "squared_exponential"): CELL,
    ("KILE, pooled", "exponential"): {"method": "kile", "pooled": True},
    ("KALE, the paper's model, pooled", "exponential"): {"method": "kale", "pooled": True},
    ("`cell` with counts, pooled", "exponential"): CELL | {"pooled": True},
    ("`cell` with counts, pooled", "matern32"): CELL | {"pooled": True},
    ("KILE", "learned"): {"method": "kile"},
    ("KALE, the paper's model", "learned"): {"method": "kale"},
    ("`cell` with counts", "learned"): CELL,
}
SHARED = {
    "years": "1961-2009",
    "region": [-180, 180, 45, 85],
    "grid": 5,
    "mean": "sample",
    "intervals": "normal",
}
FEWEST_IN_NORMAL = 15  # Of the baseline's thirty years.


def summers() -> pd.DataFrame:
    monthly = station_anomalies(str(reference("crutem/crutem3_stations.tar.gz")))
    monthly = monthly.isel(station=(monthly.lat >= 45) & (monthly.lat < 85))
    tables = []
    for year in range(1961, 2010, 2):
        season = monthly.sel(time=slice(f"{year}-04", f"{year}-09"))
        means = season.mean("time").where(season.count("time") >= 5)
        tables.append(means.to_dataframe("anomaly").dropna().reset_index().assign(year=year))
    return pd.concat(tables)


def stations() -> Rows:
    table = summers()
    is_held = np.random.default_rng(0).random(len(table)) < 0.3
    with tempfile.TemporaryDirectory() as folder:
        held = Path(folder, "held.csv")
        table[is_held].to_csv(held, index=False)
        for (name, kernel), model in MODELS.items():
            chosen = {"covariance" if kernel == "learned" else "kernel": kernel}
            fitted = crugp.fit(table[~is_held], holdout=held, cores=2, **model | chosen | SHARED)
            found = fitted.scores().set_index("scheme").loc["held-out"]
            yield (
                name,
                kernel,
                *(f"{found[k]:.3f}" for k in ("rmse", "crps", "log_score")),
                f"{found.coverage:.1%}",
            )


def thinned_stations() -> Rows:
    """The 1980s from only the stations of the 1880s, against the cell means of all stations."""
    monthly = station_anomalies(str(reference("crutem/crutem3_stations.tar.gz")))
    monthly = monthly.sel(time=slice("1881", "2010")).transpose("time", ...)
    tested, is_kept = in_years(monthly, 1981, 1990), np.ones(monthly.shape, bool)
    is_kept[tested] = monthly[in_years(monthly, 1881, 1890)].notnull()
    thinned, period = monthly.where(is_kept), {"years": "1981-1990", "monthly": True, "grid": 5}
    period |= {"region": [-180, 180, -90, 90], "location_error": "cell", "intervals": "normal"}
    period |= {"domain": "all"}
    # With nothing left to fit, this only grids them.
    full = crugp.fit(monthly, parameters={"tau2": 1, "beta": 1, "nugget": 1}, **period).observations
    learned = crugp.fit(thinned, covariance="learned", **period)
    reused = {"covariance": "learned", "learn_from": learned.covariance}
    counts = learned.observations["counts"].fillna(0).values
    means, lost = full["observed"].values, full["counts"].values - counts
    is_thinned = (counts > 0) & (lost > 0)
    surplus = counts * (means - learned.observations["observed"].values)
    of_lost = means + surplus / np.where(is_thinned, lost, np.nan)
    truths = np.where(counts == 0, means, np.nan), np.where(is_thinned, means, np.nan), of_lost
    for (name, covariance), fitted in {
        ("KILE, thinned", "stationary"): crugp.fit(thinned, "kile", pooled=True, **period),
        ("`cell`, thinned", "stationary"): crugp.fit(thinned, pooled=True, **period),
        ("KILE, thinned", "learned"): crugp.fit(thinned, "kile", **period | reused),
        ("`cell`, thinned", "learned"): learned,
    }.items():
        support = "point" if "KILE" in name else "cell"
        estimate = fitted.predict(support=support).estimate.values
        errors = (np.nanmean((estimate - truth) ** 2) ** 0.5 for truth in truths)
        yield name, covariance, *(f"{error:.3f}" for error in errors)


def colorado_anomalies() -> xr.DataArray:
    """The mean of Colorado's monthly maxima and minima, less each station's normal of 1961–1990."""
    record = xr.load_dataset(reference("stations/colorado_monthly.nc"))
    means = (record["tmax"] + record["tmin"]).drop_vars("elevation") / 2
    in_baseline = means.sel(time=slice("1961", "1990")).groupby("time.month")
    normals = in_baseline.mean().where(in_baseline.count() >= FEWEST_IN_NORMAL)
    anomalies = (means.groupby("time.month") - normals).drop_vars("month")
    return anomalies.dropna("station", how="all").rename("anomaly").assign_attrs(units="K")


def unseen_stations() -> Rows:
    """Colorado's last twenty years, at a fifth of its stations that the whole record is without."""
    anomalies = colorado_anomalies()
    count = anomalies.sizes["station"]
    is_withheld = np.random.default_rng(0).permutation(count) < count // 5
    truth = anomalies.isel(station=is_withheld).sel(time=slice("1978", "1997"))
    places = pd.DataFrame({"lon": truth.lon.values, "lat": truth.lat.values})
    period = {"years": "1978-1997", "monthly": True, "target": places}
    for covariance in ("stationary", "learned"):
        found = maps_of(anomalies.isel(station=~is_withheld), covariance=covariance, **period)
        yield "never seen", covariance, *place_scores(found, truth)
