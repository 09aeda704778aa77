"""How long errors last, from the errors of leaving the same blocks out of each month of a year."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from crugp.covariance.parameters import Named
from crugp.execution.blocks import Arrays
from crugp.execution.runner import Runner
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Model, Observations
from crugp.inference.validation import cross_validate, spatial_blocks
from crugp.model.geometry import Array, Index, norm
from crugp.model.sites import Sites
from crugp.progress import progress
from crugp.steps.fits import StepFit
from crugp.steps.setup import Setup
from crugp.steps.zones import ZONES, zone_of

LAGS = np.arange(1, 12)
_MOST_YEARS, _FEWEST_VALUES, _LARGEST_ERROR = 30, 5, 6.0
# What is assumed of a record that says nothing, and the years of one block that it is worth.
_USUAL, _WORTH = 0.4**LAGS, 10.0
_INDEPENDENT_IN_A_BLOCK = 4
_ZONE_MIDDLES = (-66, -38, 0, 38, 66)

Month = tuple[Model, Observations, Named | None]


class Persistence(NamedTuple):
    """Correlations of errors, shaped (zone, lag): at a place, and of the mean over a block."""

    local: Array
    large: Array
    block_radius: float  # km

    def at(self, latitudes: Array, radius: float = 0.0) -> Array:
        """Shaped (lag, latitude), for means over areas of that radius."""
        share = min(radius / max(self.block_radius, 1e-9), 1.0)
        zones = (1 - share) * self.local + share * self.large
        return np.array([np.interp(latitudes, _ZONE_MIDDLES, lag) for lag in zones.T])


def complete_years(observations: xr.Dataset) -> Index:
    """The steps of each calendar year that has all twelve, shaped (year, month)."""
    month = observations["month"].values if "month" in observations.variables else np.zeros(1)
    starts = np.flatnonzero(month[: max(len(month) - 11, 0)] == 1)
    steps = starts[:, None] + np.arange(12)
    return steps[(month[steps] == np.arange(1, 13)).all(1)]


def radius_of(embedded: Array, weights: Array | None = None) -> float:
    squares = norm(embedded - np.average(embedded, 0, weights)) ** 2
    return float(np.average(squares, weights=weights)) ** 0.5


def estimate_persistence(setup: Setup, fits: list[StepFit], runner: Runner) -> Persistence:
    """From evenly spaced complete years. HMC's errors are taken to last as kriging's do."""
    years = complete_years(setup.observations)
    years = years[np.unique(np.linspace(0, len(years) - 1, _MOST_YEARS).round().astype(int))]

    def months(year: Index) -> tuple[list[Month]]:
        found = [None if fits[k].status else fits[k].estimate.parameters for k in year]
        steps = zip(setup.steps(year), found, strict=True)
        return ([(setup.model(step.index), step.data, values) for step, values in steps],)

    results = runner.map(_lagged_sums, map(months, years), len(years))
    each = list(progress(results, f"persistence {setup.method}", len(years)))
    local, large = np.sum([year["sums"] for year in each], axis=0)
    # Each estimate leans on a broader one for what its own data leave open.
    all_local = _steadied(local.sum(0), _steadied(large.sum(0), _USUAL))
    all_large = _steadied(large.sum(0), all_local)
    by_zone = np.array([_steadied(zone, all_local) for zone in local])
    leanings = zip(large, by_zone + all_large - all_local, strict=True)
    large_by_zone = np.array([_steadied(*pair) for pair in leanings])
    radius = float(np.mean([year["radius"] for year in each]))
    return Persistence(_fading(by_zone), _fading(large_by_zone), radius)


def _steadied(sums: Array, prior: Array) -> Array:
    products, early, late, pairs = sums.T
    worth = pairs / (12 - LAGS)
    # No mean is removed: an error that never changes is one that persists.
    found = products / np.maximum(np.sqrt(early * late), 1e-300)
    return (worth * found + _WORTH * prior) / (worth + _WORTH)


def _fading(zones: Array) -> Array:
    """The nearest correlations that never rise with the lag, between 0 and 1."""
    fits = (isotonic_regression(zone, weights=12.0 - LAGS, increasing=False) for zone in zones)
    return np.clip([fit.x for fit in fits], 0, 1)


def _lagged_sums(months: list[Month]) -> Arrays:
    """Shaped (scale, zone, lag, sum): products, both squares, and the pairs' weight."""
    sums = np.zeros((2, len(ZONES), len(LAGS), 4))
    listed = [data.sites.points for _, data, _ in months]
    points, place_of = np.unique(np.vstack(listed), axis=0, return_inverse=True)
    if len(points) < _FEWEST_VALUES:
        return {"sums": sums, "radius": np.zeros(())}
    places = Sites.on_sphere(points)
    blocks = spatial_blocks(Observations(places, np.zeros(len(points))))
    block_of = np.empty(len(points), int)
    for number, block in enumerate(blocks):
        block_of[block] = number
    local, large = np.full((12, len(points)), np.nan), np.full((12, len(blocks)), np.nan)
    own_places = np.split(place_of.ravel(), np.cumsum([len(each) for each in listed])[:-1])
    for k, (month, own) in enumerate(zip(months, own_places, strict=True)):
        local[k, own] = errors = _block_errors(month, block_of[own])
        counted = block_of[own][np.isfinite(errors)]
        counts = np.bincount(counted, minlength=len(blocks))
        totals = np.bincount(counted, errors[np.isfinite(errors)], len(blocks))
        large[k] = totals / np.where(counts, counts, np.nan)

    in_zone = 1.0 * (zone_of(points[:, 1]) == np.arange(len(ZONES))[:, None])
    weights = (
        in_zone * min(_INDEPENDENT_IN_A_BLOCK * len(blocks) / len(points), 1),
        np.column_stack([in_zone[:, block].mean(1) for block in blocks]),
    )
    for scale, errors in enumerate((local, large)):
        for lag in LAGS:
            both = np.isfinite(errors[:-lag] + errors[lag:])
            early, late = np.where(both, errors[:-lag], 0), np.where(both, errors[lag:], 0)
            terms = np.array([early * late, early**2, late**2, both]).sum(1)
            sums[scale, :, lag - 1] = weights[scale] @ terms.T
    radius = np.mean([radius_of(places.embedded[block]) for block in blocks])
    return {"sums": sums, "radius": np.array(radius)}


def _block_errors(month: Month, block_of: Index) -> Array:
    """Each value's error over its sd, with its block left out; missing if that cannot be done."""
    model, data, parameters = month
    blocks = [np.flatnonzero(block_of == number) for number in np.unique(block_of)]
    left = len(data) - max(map(len, blocks), default=0)
    if parameters is not None and left > model.trend(data.sites).shape[1]:
        with suppress(np.linalg.LinAlgError):
            error, sd, _ = cross_validate(Kriging(model, data, parameters), blocks)
            return np.clip(error / np.where(sd > 0, sd, np.nan), -_LARGEST_ERROR, _LARGEST_ERROR)
    return np.full(len(data), np.nan)
