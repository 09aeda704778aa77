"""The record that a covariance is learned from: all of a source's years, as `History`."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import cftime
import numpy as np
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.data.assemble import quantity
from crugp.data.fetch.inputs import split_variable
from crugp.data.field import Field, Source
from crugp.data.prepare import observe
from crugp.data.readers import sources
from crugp.data.readers.companions import main_field
from crugp.data.time.periods import Season, check_years
from crugp.learning.history import FEWEST_YEARS, History, choose_places
from crugp.learning.trials import FEWEST_IN_TRIAL
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.progress import only_errors_from
from crugp.steps.periods import periods_of
from crugp.steps.reader import Step, StepReader
from crugp.steps.setup import check_transformable

IN_MEMORY = "in-memory data"
FEWEST_YEARS_AT_A_PLACE = 5  # So that each of the five folds over years can have one.
FEWEST_PLACES = 8  # Twice what one trial of cross-validation needs.
# What says how to prepare any source, as against how to read one.
_SHARED_KEYS = ("monthly", "min_fraction", "region", "transform", "location_error")


@only_errors_from("crugp.data")  # Preparing the analysis has said it all.
def whole_record(settings: Analysis, data: sources.DataObject | None = None) -> xr.Dataset:
    """Prepare the analysis's source, or `data` in its place, as usual but over every year."""
    source = _open(settings.source, settings, data)
    field = main_field(source, settings)
    months = None if settings.monthly else settings.months
    changes = {"years": _years_of(field, months), "months": months, "error_covariance": None}
    name = settings.source if data is None else IN_MEMORY
    return _observed(source, field, settings.model_copy(update=changes), str(name))


def other_record(
    settings: Analysis, own: xr.Dataset, data: sources.DataObject | None = None
) -> tuple[xr.Dataset, Analysis]:
    """Prepare `learn_from`, or `data` in its place, in the same periods as the `own` record.

    Returns that record, and the settings with which to learn from it.
    """
    return _alike(str(settings.learn_from), settings, own, data, may_be_yearly=False)


def pattern_record(
    settings: Analysis, own: xr.Dataset, data: sources.DataObject | None = None
) -> tuple[xr.Dataset, Analysis]:
    """Prepare all the years of `pattern_from` as `other_record` would, or yearly if it is so."""
    every_year = settings.model_copy(update={"learn_years": None})
    return _alike(str(settings.pattern_from), every_year, own, data, may_be_yearly=True)


def without_years(record: xr.Dataset, years: range) -> xr.Dataset:
    """Blank another record in the years that a hindcast hides, whose weather it knows."""
    if not years or "year" not in record.variables:
        return record
    return record.assign(observed=record["observed"].where(~record["year"].isin(years)))


def _alike(
    named: str,
    settings: Analysis,
    own: xr.Dataset,
    data: sources.DataObject | None,
    *,
    may_be_yearly: bool,
) -> tuple[xr.Dataset, Analysis]:
    origin, variable = split_variable(named)
    shared = {key: getattr(settings, key) for key in _SHARED_KEYS}
    reading = Analysis(source=origin, variable=variable, **shared)
    source = _open(origin, reading, data)
    field = main_field(source, reading)
    if may_be_yearly and field.steps and field.steps.months_per_step > 1:
        reading = reading.model_copy(update={"monthly": False})
    months = settings.months
    if field.steps and field.steps.months_per_step <= 1:
        months = months or season_of(own, settings)
    months = None if settings.monthly else months or None
    years = _years_of(field, months)
    if settings.learn_years and field.steps:
        check_years(settings.learn_years, _season(field, months), "learn_years", field.origin)
        years = settings.learn_years
    reading = reading.model_copy(update={"years": years, "months": months})
    record = _observed(source, field, reading, origin)
    # Only stations gathered into cells are known to be displaced; a model's grid points are not.
    if not (settings.location_error == "cell" and "counts" in record):
        exact = {"location_error": "isotropic", "location_variance": 0.0}
        reading = reading.model_copy(update=exact)
    return record, reading


def season_of(record: xr.Dataset, settings: Analysis) -> tuple[int, ...]:
    """The months that each field is the mean of, if they are known and are not a whole year."""
    if settings.monthly:
        return ()
    months = tuple(settings.months or ())
    if not months and "time_bnds" in record.variables:
        time = record["time"].attrs
        # A little inside the period, since its end is the first instant of the next month.
        ends = np.array(periods_of(record)[-1].bounds) + np.array([0.01, -0.01])
        first, last = cftime.num2date(np.sort(ends), time["units"], time["calendar"])
        count = 12 * (last.year - first.year) + last.month - first.month + 1
        months = tuple((first.month + k - 1) % 12 + 1 for k in range(min(count, 12)))
    return () if len(months) == 12 else months


def long_history(record: xr.Dataset, settings: Analysis) -> History | None:
    """The record at its fixed places, or None if it has too few of them or too few years."""
    history = history_of(record, settings, FEWEST_YEARS_AT_A_PLACE)
    if history is None or history.anchors < FEWEST_PLACES or full_years(history) < FEWEST_YEARS:
        return None
    return history


def full_years(history: History) -> int:
    """How many years have a step with enough values to learn from."""
    is_full_enough = history.at_anchors().seen.sum(1) >= FEWEST_IN_TRIAL
    return len(np.unique(history.years[is_full_enough]))


def history_of(
    record: xr.Dataset,
    settings: Analysis,
    fewest_years: int,
    values_of: Callable[[Step], Array] = lambda step: step.data.values,
) -> History | None:
    """The record at the places with values in at least so many years, or None if none has."""
    periods = periods_of(record)
    years = np.array([period.year or 0 for period in periods])
    months = np.array([period.month for period in periods])
    every_step = StepReader(record, settings, "kale")
    keys, lengths = _places(every_step(), years)
    is_long = lengths >= fewest_years
    if not is_long.any():
        return None
    keys = keys[is_long]
    anchors, others = choose_places(np.column_stack([keys.real, keys.imag]), lengths[is_long])
    chosen = keys[np.append(anchors, others)]
    history = _gather(every_step(), values_of, chosen, len(anchors), years, months)
    return history.steps(np.flatnonzero(history.at_anchors().seen.any(1)))


def _open(origin: str | None, settings: Analysis, data: sources.DataObject | None) -> Source:
    if data is None:
        return sources.open_source(origin, settings)
    return sources.source_of(data, settings)


def _season(field: Field, months: tuple[int, ...] | None) -> Season:
    assert field.steps is not None
    return Season(field.steps, months or range(1, 13))


def _years_of(field: Field, months: tuple[int, ...] | None) -> tuple[int, int] | None:
    """The first and last year of a source, or None if it has only one or no dates."""
    if not field.steps or not np.ptp(field.steps.months // 12):
        return None
    return _season(field, months).year_range()


def _observed(source: Source, field: Field, settings: Analysis, name: str) -> xr.Dataset:
    # Learning has its own check for values that are not anomalies.
    with only_errors_from(quantity.__name__):
        record = observe(source, field, settings).assign_attrs(source=name)
    check_transformable(record, settings)
    return record


def _keys(sites: Sites) -> Array:
    """Each site as longitude + i latitude, one number that NumPy can sort and search."""
    return sites.points[:, 0] + 1j * sites.points[:, 1]


def _places(steps: Iterator[Step], years: Index) -> tuple[np.ndarray, Index]:
    """The sorted key of each place that has values, and in how many years it has them."""
    keys = np.empty(0, complex)
    lengths = np.empty(0, int)
    latest_year = np.empty(0)
    for step in steps:
        own = _keys(step.data.sites)
        rows = np.searchsorted(keys, own)
        is_new = np.append(keys, np.nan)[rows] != own
        if is_new.any():
            new = np.unique(own[is_new])
            at = np.searchsorted(keys, new)
            keys = np.insert(keys, at, new)
            lengths = np.insert(lengths, at, 0)
            latest_year = np.insert(latest_year, at, np.nan)
            rows = np.searchsorted(keys, own)
        lengths[rows] += latest_year[rows] != years[step.index]
        latest_year[rows] = years[step.index]
    return keys, lengths


def _gather(
    steps: Iterator[Step],
    values_of: Callable[[Step], Array],
    keys: np.ndarray,
    anchors: int,
    years: Index,
    months: Index,
) -> History:
    """Collect every step's values at the places with these keys, of which the first are anchors."""
    order = np.argsort(keys)
    values = np.full((len(years), len(keys)), np.nan)
    station_share = np.ones(values.shape)
    error_variance = np.zeros(values.shape)
    spread = np.zeros((len(keys), 2))
    for step in steps:
        data = step.data
        own = _keys(data.sites)
        columns = order[np.searchsorted(keys, own, sorter=order) % len(keys)]
        rows = np.flatnonzero(keys[columns] == own)
        at = step.index, columns[rows]
        values[at] = values_of(step)[rows]
        station_share[at] = 1 / data.sites.counts[rows]
        error_variance[at] = data.error_variance[rows]
        spread[columns[rows]] += data.sites.spread[rows]
    # A place's location error may change with time, and learning takes its mean.
    spread = spread[:, : data.sites.spread.shape[1]] / np.isfinite(values).sum(0)[:, None]
    points = np.column_stack([keys.real, keys.imag])
    sites = replace(Sites.on_sphere(points), law=data.sites.law, spread=spread.round(9))
    return History(sites, anchors, values, station_share, error_variance, years, months)
