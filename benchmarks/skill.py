"""How well crugp predicts values that it has not seen, on three public test sets."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import crugp
from benchmarks.common import Rows, check, reference

BEST_OF_HEATON = {"rmse": 1.53, "crps": 0.83}
METRES_A_DEGREE = np.radians(6_371_000)
FOLDS = 5


def held_out(table: pd.DataFrame, is_held: Any, **settings: Any) -> pd.Series:
    """KILE's scores on some rows' `value`, with all that it knows fitted to the others."""
    with tempfile.TemporaryDirectory() as folder:
        table[is_held].to_csv(path := Path(folder, "held.csv"), index=False)
        fitted = crugp.fit(table[~is_held], "kile", variable="value", holdout=path, **settings)
    scores = fitted.scores().set_index("scheme").loc["held-out"]
    check(scores.n == np.sum(is_held), "every held-out value is scored")
    return scores[["n", "rmse", "crps", "coverage"]].astype(float)


def cells(scores: pd.Series, digits: int) -> tuple[str, ...]:
    errors = (f"{scores[name]:.{digits}f}" for name in ("rmse", "crps"))
    return f"{scores.n:,.0f}", *errors, f"{scores.coverage:.1%}"


def heaton() -> Rows:
    table = pd.read_csv(reference("benchmarks/heaton_modis.csv.gz")).dropna(subset="TrueTemp")
    values = table[["Lon", "Lat"]].assign(value=table.MaskTemp.fillna(table.TrueTemp))
    scores = held_out(values, table.MaskTemp.isna())
    yield "Heaton", "defaults", *cells(scores, 3)
    check(all(scores[k] < best for k, best in BEST_OF_HEATON.items()), "ahead of every entry")


def colorado() -> Rows:
    table = pd.read_csv(reference("benchmarks/colorado.csv")).rename(columns={"tmax": "value"})
    fold = np.random.default_rng(0).permutation(len(table)) % FOLDS
    models = {"defaults": {}, "`covariates: elevation`": {"covariates": "elevation"}}
    for name, model in models.items():
        folds = pd.DataFrame([held_out(table, fold == k, **model) for k in range(FOLDS)])
        means = folds.assign(rmse=folds.rmse**2).apply(np.average, weights=folds.n)
        means["n"], means["rmse"] = folds.n.sum(), means.rmse**0.5
        yield "Colorado", name, *cells(means, 3)


def sic97() -> Rows:
    table = pd.read_csv(reference("benchmarks/sic97.csv"))
    # At the equator, degrees keep the plane's distances and directions.
    lon, lat = (table[axis] / METRES_A_DEGREE for axis in "XY")
    values = pd.DataFrame({"lon": lon, "lat": lat, "value": table.rainfall})
    models: dict[str, dict[str, Any]] = {
        "defaults": {},
        "`anisotropic`": {"anisotropic": True},
        "`transform: sqrt`": {"transform": "sqrt"},
    }
    for name, model in models.items():
        yield "SIC97", name, *cells(held_out(values, ~table.train, **model), 1)
