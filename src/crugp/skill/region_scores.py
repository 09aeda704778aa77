"""The scores of the regions that the hindcast removes, and their table.

A removed place has gaps of its own, so its *annual mean* is over the steps that it has, and its
*trend* is over the years that have such a mean. The estimate is given the same weights as the
values. Where only the first half is removed, the second half's values are known and have no error,
as when a user fills the early gaps of a series.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crugp.means.changes import trend_weights
from crugp.model.geometry import Array, Index

# A trend is scored where a place has this share of the years, and has lost this share. The trend of
# a short record is mostly weather, and so large that a few would swamp the RMSE.
_YEARS_HELD = 0.5
_YEARS_LOST = 0.2


class ScoredErrors(NamedTuple):
    """Some estimates less their true values, their sds, and whether each interval held.

    All have one shape, whose last axis runs over the places. NaN marks what is not scored.
    """

    error: Array
    sd: Array
    inside: Index


class RegionScores(NamedTuple):
    """One row of `hindcast_regions.csv`. `n` counts what is scored, at so many `places`."""

    method: str
    removed_from: str
    scored: str
    n: int
    rmse: float
    bias: float
    coverage: float
    rms_z: float
    units: str
    places: int
    regions: int
    years: str


def place_trend_weights(years: Index, has_mean: Index, is_removed: Index) -> Array:
    """Return the weight of each removed year's error in each place's trend per decade.

    `has_mean`, `is_removed` and the result are shaped (year, place). A place whose trend is not
    to be scored has no weights.
    """
    is_lost = has_mean & is_removed
    is_scored = (has_mean.mean(0) >= _YEARS_HELD) & (is_lost.mean(0) >= _YEARS_LOST)
    weights = np.zeros(has_mean.shape)
    for place in np.flatnonzero(is_scored):
        weights[has_mean[:, place], place] = trend_weights(years[has_mean[:, place]])
    return weights * is_lost


def summarise(errors: ScoredErrors, is_chosen: Index, region_of: Index) -> dict[str, Any] | None:
    """Return the numbers of a `RegionScores` for the chosen places, or None if none is scored."""
    is_scored = np.isfinite(errors.error) & is_chosen
    if not is_scored.any():
        return None
    error = errors.error[is_scored]
    has_score = is_scored.reshape(-1, len(is_chosen)).any(0)
    return {
        "n": len(error),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "bias": float(error.mean()),
        "coverage": float(errors.inside[is_scored].mean()),
        "rms_z": float(np.sqrt(np.mean((error / errors.sd[is_scored]) ** 2))),
        "places": int(has_score.sum()),
        "regions": len(np.unique(region_of[has_score])),
    }


def regions_table(scores: list[RegionScores]) -> pd.DataFrame:
    """Return what `hindcast_regions.csv` holds."""
    return pd.DataFrame(scores, columns=list(RegionScores._fields))
