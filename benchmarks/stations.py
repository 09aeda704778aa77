"""Which model predicts CRUTEM3 stations that it has not seen?

For each odd year from 1961 to 2009, 30% of the stations with a mean for April–September at
45–85°N are held out. The rest are averaged into 5° cells, and each model predicts from those.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import crugp
from benchmarks.common import Rows, reference
from crugp.data.readers.station_files import station_anomalies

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
}
SHARED = {
    "years": "1961-2009",
    "region": [-180, 180, 45, 85],
    "grid": 5,
    "mean": "sample",
    "intervals": "normal",
}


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
            fitted = crugp.fit(
                table[~is_held], kernel=kernel, holdout=held, cores=2, **model | SHARED
            )
            found = fitted.scores().set_index("scheme").loc["held-out"]
            yield (
                name,
                kernel,
                *(f"{found[k]:.3f}" for k in ("rmse", "crps", "log_score")),
                f"{found.coverage:.1%}",
            )
