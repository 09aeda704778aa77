"""Predicting the removed regions' values, and the errors of their annual means and trends.

Everything is in the units that are modelled, so a transform is not undone. A value's known error
counts as independent of all others.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from crugp.config.analysis import Analysis
from crugp.execution.blocks import batches
from crugp.execution.runner import Runner
from crugp.inference.mixtures import normal_half_width
from crugp.inference.problem import Observations
from crugp.lasting.step_errors import StepErrors, StepInTime
from crugp.lasting.sums import YearErrors, YearSum, year_errors
from crugp.means.changes import CompleteYears, steps_by_year
from crugp.model.geometry import Array, Index
from crugp.output.change_datasets import per_decade
from crugp.output.writing import in_blocks
from crugp.progress import progress
from crugp.skill.evidence import mark_readings
from crugp.skill.hindcast import span
from crugp.skill.region_scores import RegionScores, ScoredErrors, place_trend_weights, summarise
from crugp.skill.removed_regions import REMOVED_FROM, WHOLE_RECORD, Removal
from crugp.steps.lasting_errors import errors_at
from crugp.steps.places import points_of
from crugp.steps.predictors import StepPredictor
from crugp.steps.reconstruction import Reconstruction
from crugp.steps.setup import Setup

# Each step costs a factorisation. These are 50 years of months, which span a trend well, at a
# quarter of the cost of a record since 1850.
_MOST_STEPS = 600
# The places of a region err together, so more would add cost and hardly any evidence.
_MOST_PLACES = 1000


class _Truths(NamedTuple):
    """The places to score, and what they have in the scored years.

    Attributes
    ----------
    places
        Their indices in a flattened field.
    has_value, is_removed
        Whether the whole record has each value, and whether it was removed. Both are shaped
        (year, step in year, place).
    """

    places: Index
    has_value: Index
    is_removed: Index


class _PredictedYear(NamedTuple):
    """One year's errors at every scored place.

    Attributes
    ----------
    values
        Those of its single values, shaped (step, place).
    mean_error
        That of its mean, or zero at a place that has none.
    modelled, known_variance
        The two parts of that error's variance: the model's, and that of the values' known errors.
    """

    values: ScoredErrors
    mean_error: Array
    modelled: YearErrors
    known_variance: Array


def score_regions(
    fitted: Reconstruction, record: xr.Dataset, removal: Removal, runner: Runner
) -> list[RegionScores]:
    """Score a method that was `fitted` without the values that `removal` takes from `record`."""
    setup = fitted.setup
    complete = steps_by_year(record, setup.settings)
    years = _spaced_years(complete)
    truths = _truths(record, removal, years.steps)
    errors = _errors(fitted, record, truths, years, runner)
    points = points_of(record)[truths.places]
    rows = []
    for kind, removed_from in enumerate(REMOVED_FROM):
        last = complete.years[-1] if kind == WHOLE_RECORD else removal.second_half - 1
        for scored, found in errors.items():
            numbers = summarise(found, removal.kind_at(points) == kind, removal.region_at(points))
            if numbers:
                row = RegionScores(
                    method=setup.method,
                    removed_from=removed_from,
                    scored=scored,
                    units=_units(record, setup.settings, is_trend=scored == "trends"),
                    years=span((complete.years[0], last)),
                    **numbers,
                )
                rows.append(row)
    return rows


def _spaced_years(complete: CompleteYears) -> CompleteYears:
    """Return as many evenly spaced years as can be afforded, from the first to the last."""
    count, steps_a_year = complete.steps.shape
    chosen = _evenly(count, _MOST_STEPS // steps_a_year)
    return CompleteYears(complete.years[chosen], complete.steps[chosen])


def _evenly(count: int, most: int) -> Index:
    """Return the indices of all of `count` things, or of `most` of them that are evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _truths(record: xr.Dataset, removal: Removal, steps: Index) -> _Truths:
    """Choose the places to score in some `steps`, which are shaped (year, step in year)."""
    has_value = []
    is_removed = []
    for block in in_blocks(record[["observed"]].isel(time=steps.ravel())):
        has_value.append(block["observed"].notnull().values)
        is_removed.append(removal.removed_of(block)["observed"].notnull().values)
    held = np.concatenate(has_value).reshape(*steps.shape, -1)
    lost = np.concatenate(is_removed).reshape(held.shape)
    # Values are told apart by their positions, so two series at one position are not scored.
    _, firsts, counts = np.unique(points_of(record), axis=0, return_index=True, return_counts=True)
    alone = firsts[counts == 1]
    places = alone[lost[..., alone].any(axis=(0, 1))]
    places = places[_evenly(len(places), _MOST_PLACES)]
    return _Truths(places, held[..., places], lost[..., places])


def _errors(
    fitted: Reconstruction,
    record: xr.Dataset,
    truths: _Truths,
    years: CompleteYears,
    runner: Runner,
) -> dict[str, ScoredErrors]:
    """Return the errors of the removed `values`, of any `annual means`, and of the `trends`."""
    setup = fitted.setup
    settings = setup.settings
    assert setup.lasting is not None
    points = points_of(record)[truths.places]
    if not len(points):
        return {}
    is_fitted = np.array([not fit.status for fit in fitted.fits])[years.steps]
    is_predicted = truths.is_removed & is_fitted[..., None]
    fewest = max(settings.min_fraction * years.steps.shape[1] - 1e-9, 1)
    is_mean_predicted = is_predicted.sum(1) >= fewest
    is_mean_kept = (truths.has_value.sum(1) >= fewest) & ~truths.is_removed.any(1)
    in_mean = is_predicted * (is_mean_predicted / is_predicted.sum(1).clip(min=1))[:, None]
    in_trend = place_trend_weights(years.years, is_mean_predicted | is_mean_kept, is_mean_predicted)

    local_shares = setup.lasting.persistence.remainder_shares_at(points)
    steps = _steps_to_score(fitted, record, truths, years.steps)
    tasks = (
        (of_year, points, weights, local_shares)
        for of_year, weights in zip(steps, in_mean, strict=True)
    )
    results = runner.map(_predict_year, tasks, len(in_mean))
    trend = YearSum(local_shares)
    values = []
    mean_errors = np.empty(in_trend.shape)
    mean_variances = np.empty(in_trend.shape)
    known_variances = np.empty(in_trend.shape)
    for row, year in enumerate(progress(results, "hindcast regions", len(in_mean))):
        values.append(year.values)
        mean_errors[row] = year.mean_error
        mean_variances[row] = year.modelled.variance + year.known_variance
        known_variances[row] = year.known_variance
        in_time = [step for step in map(setup.in_time, years.steps[row]) if step]
        trend.add(in_trend[row], year.modelled, in_time)

    errors = {"values": ScoredErrors(*map(np.concatenate, zip(*values, strict=True)))}
    if years.steps.shape[1] > 1:
        errors["annual means"] = _judged(mean_errors, mean_variances, is_mean_predicted, settings)
    errors["trends"] = _judged(
        np.sum(in_trend * mean_errors, axis=0),
        trend.sd() ** 2 + np.sum(in_trend**2 * known_variances, axis=0),
        np.count_nonzero(in_trend, axis=0) > 0,
        settings,
    )
    return errors


def _steps_to_score(
    fitted: Reconstruction, record: xr.Dataset, truths: _Truths, steps: Index
) -> Iterator[list[tuple[StepPredictor, Observations]]]:
    """Yield, for each row of `steps`, each step's predictor with its removed values to score."""
    setup = fitted.setup
    observed = record["observed"]
    is_scored = np.zeros((len(observed), observed[0].size), bool)
    is_scored[steps[..., None], truths.places] = truths.is_removed
    only_scored = record.assign(observed=observed.where(is_scored.reshape(observed.shape)))
    removed = Setup(only_scored, setup.settings, setup.method).steps(steps.ravel())
    as_modelled = setup.settings.model_copy(update={"transform": "none"})
    pairs = zip(fitted.predictors(steps.ravel()), removed, strict=True)
    for year in batches(pairs, steps.shape[1]):
        yield [(replace(predictor, settings=as_modelled), step.data) for predictor, step in year]


def _predict_year(
    steps: list[tuple[StepPredictor, Observations]],
    points: Array,
    in_mean: Array,
    local_shares: Array,
) -> _PredictedYear:
    """Predict a year's removed values, at the places with these longitudes and latitudes.

    `in_mean` is each value's weight in its place's mean, shaped (step, place).
    """
    count, size = in_mean.shape
    in_time: list[StepInTime] = [predictor.in_time for predictor, _ in steps if predictor.in_time]
    values = ScoredErrors(
        error=np.full(in_mean.shape, np.nan),
        sd=np.full(in_mean.shape, np.nan),
        inside=np.zeros(in_mean.shape, bool),
    )
    loadings = np.zeros((count, size, in_time[0].loading_count), np.float32)
    modelled_sd, scale, known_variance = np.zeros((3, count, size))
    places = KDTree(points)
    for row, (shared, removed) in enumerate(steps):
        if shared.fit.status or not len(removed):
            continue
        # The copy takes the step's factorised covariance with it, so only one is held at a time.
        predictor = replace(shared)
        _, columns = places.query(removed.sites.points)
        marked = mark_readings(predictor, removed)
        values.error[row, columns] = -marked.error
        values.sd[row, columns] = marked.sd
        values.inside[row, columns] = marked.inside
        known_variance[row, columns] = removed.error_variance
        sd = np.sqrt(np.maximum(marked.sd**2 - removed.error_variance, 0))
        split = errors_at(predictor, removed.sites, sd)
        loadings[row, columns] = split.loadings
        modelled_sd[row, columns] = sd
        scale[row, columns] = split.scale

    # `year_errors` takes a plain mean, so each step is stretched to the weight that it should have.
    stretch = count * in_mean
    stretched = zip(
        stretch[..., None] * loadings, stretch * modelled_sd, stretch * scale, strict=True
    )
    return _PredictedYear(
        values,
        mean_error=np.nansum(in_mean * values.error, axis=0),
        modelled=year_errors([StepErrors(*each) for each in stretched], in_time, local_shares),
        known_variance=np.sum(in_mean**2 * known_variance, axis=0),
    )


def _judged(error: Array, variance: Array, is_scored: Index, settings: Analysis) -> ScoredErrors:
    """Say which errors lie within normal intervals, as annual means and changes have."""
    sd = np.sqrt(variance)
    is_inside = np.abs(error) <= normal_half_width(sd, settings.level)
    return ScoredErrors(np.where(is_scored, error, np.nan), sd, is_inside)


def _units(record: xr.Dataset, settings: Analysis, *, is_trend: bool) -> str:
    """Return the units of the modelled values, or of their trends, in words."""
    units = record["observed"].attrs["units"]
    if settings.transform != "none":
        units = f"{settings.transform}({units})"
    return per_decade(units) if is_trend else units
