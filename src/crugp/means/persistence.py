"""How long errors last, from the errors of leaving the same blocks out of each month of a year.

With z an error over its sd, the correlation at a lag of k months is Σ zₜ zₜ₊ₖ / √(Σ zₜ² Σ zₜ₊ₖ²).
No mean is removed, since an error that never changes is one that persists.
"""

from collections.abc import Iterator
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
from crugp.steps.periods import periods_of
from crugp.steps.setup import Setup
from crugp.steps.zones import ZONES, zone_of

LAGS = np.arange(1, 12)  # In months.
_PAIRS_A_YEAR = 12 - LAGS
_MOST_YEARS = 30  # More would steady the estimate, but each costs twelve factorisations.
_FEWEST_PLACES = 5  # With fewer, leaving some out says nothing of a real gap.
_LARGEST_ERROR = 6.0  # In sds. Errors are clipped to it, so that one bad value cannot dominate.
# The correlations assumed of a record that says nothing. docs/series.md finds 0.3 to 0.5 a month.
_USUAL_CORRELATIONS = 0.4**LAGS
# A prior counts as so many years of one block: less than one year of the usual sixteen blocks.
_PRIOR_WORTH = 10.0
# Errors in one block are alike, so all its places count as only so many independent ones.
_INDEPENDENT_IN_A_BLOCK = 4
_ZONE_MIDDLES = (-66, -38, 0, 38, 66)  # The latitudes that about halve each zone's area.


class Persistence(NamedTuple):
    """Correlations between the errors of different months.

    Attributes
    ----------
    local
        Those of the error at one place, shaped (zone, lag).
    large
        Those of the error of the mean over a block, shaped (zone, lag).
    block_radius
        The mean `radius_of` the blocks, in km.
    """

    local: Array
    large: Array
    block_radius: float

    def at(self, latitudes: Array, radius: float = 0.0) -> Array:
        """The correlations for means over areas of that radius in km, shaped (lag, latitude).

        They are linear between the zones' middles, and between a place and a block.
        """
        share = min(radius / max(self.block_radius, 1e-9), 1.0)
        by_zone = (1 - share) * self.local + share * self.large
        return np.array([np.interp(latitudes, _ZONE_MIDDLES, lag) for lag in by_zone.T])


class _FittedMonth(NamedTuple):
    """What it takes to cross-validate one month. It has no `parameters` if its fit failed."""

    model: Model
    data: Observations
    parameters: Named | None


class _LaggedSums(NamedTuple):
    """Weighted sums over the pairs of errors that are some lag apart."""

    products: Array
    early_squares: Array
    late_squares: Array
    pairs: Array


def complete_years(observations: xr.Dataset) -> Index:
    """The steps of each calendar year that has all twelve months, shaped (year, month)."""
    months = [period.month for period in periods_of(observations)]
    whole_year = list(range(1, 13))
    januaries = [step for step in range(len(months)) if months[step : step + 12] == whole_year]
    return np.array(januaries, int)[:, None] + np.arange(12)


def radius_of(embedded: Array, weights: Array | None = None) -> float:
    """The root mean square distance, in km, of some embedded places from their centre."""
    centre = np.average(embedded, axis=0, weights=weights)
    return float(np.average(norm(embedded - centre) ** 2, weights=weights)) ** 0.5


def estimate_persistence(setup: Setup, fits: list[StepFit], runner: Runner) -> Persistence:
    """Estimate how long errors last, from evenly spaced complete years.

    HMC's errors are taken to last as those of the kriging that it starts from.
    """
    years = complete_years(setup.observations)
    years = years[np.unique(np.linspace(0, len(years) - 1, _MOST_YEARS).round().astype(int))]
    tasks = ((list(_fitted_months(setup, fits, steps)),) for steps in years)
    results = runner.map(_sums_of_a_year, tasks, len(years))
    yearly = list(progress(results, f"persistence {setup.method}", len(years)))
    local_sums, large_sums = np.sum([year["sums"] for year in yearly], axis=0)

    # Each estimate leans on a broader one for what its own data leave open.
    first_guess = _shrunk(large_sums.sum(0), towards=_USUAL_CORRELATIONS)
    local_overall = _shrunk(local_sums.sum(0), towards=first_guess)
    large_overall = _shrunk(large_sums.sum(0), towards=local_overall)
    local = _shrunk(local_sums, towards=local_overall)
    large = _shrunk(large_sums, towards=local + large_overall - local_overall)
    radius = float(np.mean([year["radius"] for year in yearly]))
    return Persistence(_fading(local), _fading(large), radius)


def _fitted_months(setup: Setup, fits: list[StepFit], steps: Index) -> Iterator[_FittedMonth]:
    for step in setup.steps(steps):
        fit = fits[step.index]
        parameters = None if fit.status else fit.estimate.parameters
        yield _FittedMonth(setup.model(step.index), step.data, parameters)


def _shrunk(sums: Array, towards: Array) -> Array:
    """The correlations that `sums` give, averaged with a prior by how much each is worth.

    The last two axes of `sums` are the lag and the fields of `_LaggedSums`.
    """
    found = _LaggedSums(*np.moveaxis(sums, -1, 0))
    worth = found.pairs / _PAIRS_A_YEAR
    scale = np.maximum(np.sqrt(found.early_squares * found.late_squares), 1e-300)
    return (worth * (found.products / scale) + _PRIOR_WORTH * towards) / (worth + _PRIOR_WORTH)


def _fading(by_zone: Array) -> Array:
    """The nearest correlations that never rise with the lag, and lie between 0 and 1."""
    fits = [isotonic_regression(zone, weights=_PAIRS_A_YEAR, increasing=False) for zone in by_zone]
    return np.clip([fit.x for fit in fits], 0, 1)


def _sums_of_a_year(months: list[_FittedMonth]) -> Arrays:
    """Leave the same blocks out of each month, and sum the products of their errors.

    `sums` is shaped (scale, zone, lag, field of `_LaggedSums`), where the scales are a place and a
    block. `radius` is the blocks' mean radius.
    """
    monthly_points = [month.data.sites.points for month in months]
    points, place_of_value = np.unique(np.vstack(monthly_points), axis=0, return_inverse=True)
    if len(points) < _FEWEST_PLACES:
        nothing = np.zeros((2, len(ZONES), len(LAGS), len(_LaggedSums._fields)))
        return {"sums": nothing, "radius": np.zeros(())}
    places = Sites.on_sphere(points)
    blocks = spatial_blocks(Observations(places, np.zeros(len(points))))
    block_of_place = np.empty(len(points), int)
    for number, block in enumerate(blocks):
        block_of_place[block] = number

    month_ends = np.cumsum([len(each) for each in monthly_points])
    monthly_places = np.split(place_of_value.ravel(), month_ends[:-1])
    place_errors = np.full((12, len(points)), np.nan)
    block_errors = np.full((12, len(blocks)), np.nan)
    for row, (month, seen) in enumerate(zip(months, monthly_places, strict=True)):
        errors = _errors_without_blocks(month, block_of_place[seen])
        place_errors[row, seen] = errors
        block_errors[row] = _block_means(errors, block_of_place[seen], len(blocks))

    in_zone = (zone_of(points[:, 1]) == np.arange(len(ZONES))[:, None]).astype(float)
    place_weights = in_zone * min(_INDEPENDENT_IN_A_BLOCK * len(blocks) / len(points), 1)
    block_weights = np.column_stack([in_zone[:, block].mean(1) for block in blocks])
    sums = [_lagged_sums(place_errors, place_weights), _lagged_sums(block_errors, block_weights)]
    radius = np.mean([radius_of(places.embedded[block]) for block in blocks])
    return {"sums": np.array(sums), "radius": np.array(radius)}


def _errors_without_blocks(month: _FittedMonth, block_of_value: Index) -> Array:
    """Each value's error over its sd, with its block left out; NaN if that cannot be done."""
    model, data, parameters = month
    missing = np.full(len(data), np.nan)
    blocks = [np.flatnonzero(block_of_value == number) for number in np.unique(block_of_value)]
    fewest_left = len(data) - max(map(len, blocks), default=0)
    if parameters is None or fewest_left <= model.trend(data.sites).shape[1]:
        return missing
    try:
        left_out = cross_validate(Kriging(model, data, parameters), blocks)
    except np.linalg.LinAlgError:
        return missing
    z = left_out.error / np.where(left_out.sd > 0, left_out.sd, np.nan)
    return np.clip(z, -_LARGEST_ERROR, _LARGEST_ERROR)


def _block_means(errors: Array, block_of_value: Index, block_count: int) -> Array:
    """The mean of each block's finite errors, or NaN if it has none."""
    is_finite = np.isfinite(errors)
    counts = np.bincount(block_of_value[is_finite], minlength=block_count)
    totals = np.bincount(block_of_value[is_finite], errors[is_finite], minlength=block_count)
    return totals / np.where(counts, counts, np.nan)


def _lagged_sums(errors: Array, weights: Array) -> Array:
    """Sum `errors`, as (month, place), with `weights`, as (zone, place), into (zone, lag, sum)."""
    by_lag = []
    for lag in LAGS:
        has_both = np.isfinite(errors[:-lag] + errors[lag:])
        early = np.where(has_both, errors[:-lag], 0)
        late = np.where(has_both, errors[lag:], 0)
        terms = _LaggedSums(early * late, early**2, late**2, pairs=has_both)
        by_lag.append(weights @ np.array(terms).sum(1).T)
    return np.stack(by_lag, axis=1)
