"""The record that a covariance is learned from: all of a source's years, as `History`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
from crugp.learning.history import History, choose_places
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.steps.reader import Step, StepReader
from crugp.steps.setup import check_transformable

IN_MEMORY = "in-memory data"
# What says how to prepare any source, as against how to read one.
_SHARED_KEYS = ("monthly", "min_fraction", "region", "transform", "location_error")


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


@_quiet("crugp.data")  # Preparing the analysis has said it all.
def whole_record(settings: Analysis, data: sources.DataObject | None = None) -> xr.Dataset:
    """The analysis's source, or `data`, prepared as it is but over every year."""
    source = _open(settings.source, settings, data)
    field, months = main_field(source, settings), None if settings.monthly else settings.months
    changes = {"years": _years_of(field, months), "months": months}
    changes |= {"holdout": None, "error_covariance": None}
    name = settings.source if data is None else IN_MEMORY
    return _observed(source, field, settings.model_copy(update=changes), str(name))


def other_record(
    settings: Analysis, own: xr.Dataset, data: sources.DataObject | None = None
) -> tuple[xr.Dataset, Analysis]:
    """What `learn_from` names, or `data`, in the periods of the `own` record; and its settings."""
    origin, variable = split_variable(str(settings.learn_from))
    shared = {key: getattr(settings, key) for key in _SHARED_KEYS}
    reading = Analysis(source=origin, variable=variable, **shared)
    source = _open(origin, reading, data)
    field = main_field(source, reading)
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
    if settings.monthly or settings.months or "time_bnds" not in record.variables:
        months = () if settings.monthly else tuple(settings.months or ())
    else:
        time, ends = record["time"].attrs, record["time_bnds"].values[-1] + np.array([0.01, -0.01])
        first, last = cftime.num2date(np.sort(ends), time["units"], time["calendar"])
        count = 12 * (last.year - first.year) + last.month - first.month + 1
        months = tuple((first.month + k - 1) % 12 + 1 for k in range(min(count, 12)))
    return () if len(months) == 12 else months


def history_of(record: xr.Dataset, settings: Analysis, fewest_years: int) -> History | None:
    """The places with values in so many years, or None if there are none."""
    steps = record.sizes["time"]
    years, months = (
        record[name].values.astype(int) if name in record.variables else np.zeros(steps, int)
        for name in ("year", "month")
    )
    every_step = StepReader(record, settings, "kale")
    keys, lengths = _places(every_step(), years)
    if not (long := lengths >= fewest_years).any():
        return None
    keys = keys[long]
    anchors, others = choose_places(np.column_stack([keys.real, keys.imag]), lengths[long])
    history = _gather(every_step, keys[np.append(anchors, others)], len(anchors), years, months)
    return history.steps(np.flatnonzero(history.at_anchors().seen.any(1)))


def _open(origin: str | None, settings: Analysis, data: sources.DataObject | None) -> Source:
    if data is None:
        return sources.open_source(origin, settings)
    return sources.source_of(data, settings)


def _season(field: Field, months: tuple[int, ...] | None) -> Season:
    assert field.steps is not None
    return Season(field.steps, months or range(1, 13))


def _years_of(field: Field, months: tuple[int, ...] | None) -> tuple[int, int] | None:
    """None for a source of one year or none, which is then prepared as it stands."""
    if not field.steps or not np.ptp(field.steps.months // 12):
        return None
    return _season(field, months).year_range()


def _observed(source: Source, field: Field, settings: Analysis, name: str) -> xr.Dataset:
    # Learning has its own check for values that are not anomalies.
    with _quiet(quantity.__name__):
        record = observe(source, field, settings).assign_attrs(source=name)
    check_transformable(record, settings)
    return record


def _keys(sites: Sites) -> Array:
    return sites.points[:, 0] + 1j * sites.points[:, 1]


def _places(steps: Iterator[Step], years: Index) -> tuple[np.ndarray, Index]:
    """Each place that has values, as longitude + i latitude, and in how many years."""
    keys, lengths, latest = np.empty(0, complex), np.empty(0, int), np.empty(0)
    for step in steps:
        own, year = _keys(step.data.sites), years[step.index]
        rows = np.searchsorted(keys, own)
        if (new := np.unique(own[np.append(keys, np.nan)[rows] != own])).size:
            at = np.searchsorted(keys, new)
            keys, lengths = np.insert(keys, at, new), np.insert(lengths, at, 0)
            latest, rows = np.insert(latest, at, np.nan), np.searchsorted(keys, own)
        lengths[rows] += latest[rows] != year
        latest[rows] = year
    return keys, lengths


def _gather(
    steps: Callable[[], Iterator[Step]], keys: np.ndarray, anchors: int, years: Index, months: Index
) -> History:
    shape, order = (len(years), len(keys)), np.argsort(keys)
    values, share, errors = np.full(shape, np.nan), np.ones(shape), np.zeros(shape)
    spread = np.zeros((len(keys), 2))
    for step in steps():
        data, own = step.data, _keys(step.data.sites)
        columns = order[np.searchsorted(keys, own, sorter=order) % len(keys)]
        rows = np.flatnonzero(keys[columns] == own)
        at = step.index, columns[rows]
        values[at], share[at] = data.values[rows], 1 / data.sites.counts[rows]
        errors[at] = data.error_variance[rows]
        spread[columns[rows]] += data.sites.spread[rows]
    spread = spread[:, : data.sites.spread.shape[1]] / np.isfinite(values).sum(0)[:, None]
    points = np.column_stack([keys.real, keys.imag])
    sites = replace(Sites.on_sphere(points), law=data.sites.law, spread=spread.round(9))
    return History(sites, anchors, values, share, errors, years, months)
