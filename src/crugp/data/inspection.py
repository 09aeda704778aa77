"""The text of `crugp inspect`: what a source holds, and how crugp would read it."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.field import Field, Source, UnchosenDimensionError
from crugp.data.layers import COVARIATE_PREFIX
from crugp.data.prepare import observe
from crugp.data.readers import companions, sources
from crugp.data.space.places import Grid, Region
from crugp.data.targets import Targets, targets_of
from crugp.data.time.axis import Steps
from crugp.errors import InputError
from crugp.text import printable

# The column in which the text of each line starts, which clears the longest label.
_TEXT_COLUMN = 11


class _Fact(NamedTuple):
    """One line of the description. With an empty label it continues the list above it."""

    label: str
    text: str


def describe(settings: DataSettings) -> str:
    """Return a description of the source, as far as the settings allow it to be read.

    If something stops the reading, the last line says what is still needed. Control characters
    in the file's names and attributes are shown as text.
    """
    with _collected_notes() as notes:
        source = sources.open_source(settings.source, settings)
        facts = [_Fact("Source", source.origin)]
        variables = (f"{name} {about}" for name, about in source.variables().items())
        facts += _listed("Variables", variables)
        needs = []
        try:
            field = companions.main_field(source, settings)
            facts += [_Fact("Reads", field.name), *_field_facts(field)]
            observations = observe(source, field, settings)
            facts += _observation_facts(observations, field)
            facts += [note for note in notes if note.label]
            targets = targets_of(settings, observations.assign_attrs(source=source.origin))
            facts.append(_target_fact(targets))
        except InputError as error:
            needs = [_Fact("Needs", str(error))]
            if not any(fact.label == "Reads" for fact in facts):
                with suppress(InputError):
                    facts += _outline_facts(source)
    facts += _listed("Guesses", dict.fromkeys(note.text for note in notes if not note.label))
    return "\n".join(_line(fact, source.origin) for fact in facts + needs)


def _line(fact: _Fact, origin: str) -> str:
    """Lay out one fact. Further lines of its text are indented, so that none passes for a fact."""
    text = printable(fact.text.removeprefix(f"{origin}: "))
    return fact.label.ljust(_TEXT_COLUMN) + text.replace("\n", "\n" + " " * _TEXT_COLUMN)


def _listed(label: str, texts: Iterable[str]) -> list[_Fact]:
    """Return a fact for each text, of which only the first carries the label."""
    return [_Fact("" if number else label, text) for number, text in enumerate(texts)]


def _outline_facts(source: Source) -> list[_Fact]:
    """Describe the grid and dates of the first likely variable, at the first of any levels."""
    candidates = source.candidates()
    if not candidates:
        return []
    select: dict[str, float | str] = {}
    while True:
        try:
            return _field_facts(source.field(candidates[0], select))
        except UnchosenDimensionError as error:
            if error.key in select:
                return []
            select[error.key] = error.first


def _field_facts(field: Field) -> list[_Fact]:
    """Describe a field's places and dates, as its file has them."""
    places = field.places
    if isinstance(places, Grid):
        grid = f"{len(places.lon)} × {len(places.lat)} cells of "
        grid += f"{places.lon.spacing:.4g}° × {places.lat.spacing:.4g}°"
    elif places.cell_size:
        grid = f"{math.prod(places.shape):,} curvilinear cells of about {places.cell_size:.2g}°"
    else:
        grid = f"{math.prod(places.shape):,} points"
    return [
        _Fact("Grid", f"{grid}; {_extent_text(places.extent)}"),
        _Fact("Record", _record_text(field.steps) if field.steps else "no dates"),
    ]


def _record_text(steps: Steps) -> str:
    """Give a record's span, the number and length of its steps, and its calendar."""
    count = "1 step" if len(steps) == 1 else f"{len(steps):,} steps"
    dated_by = "stamps" if steps.bounds is None else "bounds"
    return (
        f"{steps.span}: {count}, {steps.cadence}, {steps.calendar} calendar, "
        f"dated by their {dated_by}"
    )


def _observation_facts(observations: xr.Dataset, field: Field) -> list[_Fact]:
    """Describe the prepared observations: their period, region, coverage, values and layers."""
    observed = observations["observed"]
    facts = []
    if period := observations.attrs["period"]:
        count = observed.sizes["time"]
        facts.append(_Fact("Period", f"{period}, {count:,} fields" if count > 1 else period))
    facts.append(_Fact("Region", _extent_text(tuple(observations.attrs["region"]))))

    # A look must not cost a pass through a long record, which is lazy.
    is_sampled = bool(observed.chunks)
    if is_sampled:
        observed = observed.isel(time=[0, -1])
    values = observed.values.reshape(len(observed), -1)
    coverage = _coverage_text(values, observations, field)
    if is_sampled:
        coverage += ", in the first and last fields"
    facts.append(_Fact("Coverage", coverage))
    if np.isfinite(values).any():
        facts.append(_Fact("Values", _values_text(values, observations)))

    keys = [key for key in observations if str(key).startswith(COVARIATE_PREFIX)]
    facts += _listed("Covariates", (_covariate_text(observations[key]) for key in keys))
    if "error_covariance" in observations:
        facts.append(_Fact("Errors", _errors_text(values, observations)))
    return facts


def _coverage_text(values: np.ndarray, observations: xr.Dataset, field: Field) -> str:
    """Say how many of the places have a value. `values` is shaped (field, place)."""
    counts = np.isfinite(values).sum(axis=1)
    fewest_to_most = " to ".join(f"{n:,}" for n in dict.fromkeys([counts.min(), counts.max()]))
    if "point" in observations.dims:
        # Points that were left out are gone from the observations, so count the source's.
        size = math.prod(field.places.shape)
        places = f"{size:,} points"
    else:
        size = values.shape[1]
        places = _size_text(observations)
    return f"{fewest_to_most} observations in {places} ({counts.mean() / size:.0%})"


def _values_text(values: np.ndarray, observations: xr.Dataset) -> str:
    """Give the range and the mean of the values, with their units."""
    text = f"{np.nanmin(values):.5g} to {np.nanmax(values):.5g}"
    if (units := observations["observed"].attrs["units"]) != "1":
        text += f" {units}"
    text += f", mean {np.nanmean(values):.5g}"
    return f"{text}, anomalies" if observations.attrs["is_anomaly"] else text


def _covariate_text(covariate: xr.DataArray) -> str:
    """Give a covariate's name, and its range in the first and last fields."""
    attrs = covariate.attrs
    values = covariate.isel(time=[0, -1]).values.ravel()
    text = f"{attrs['long_name']}, {np.fmin.reduce(values):.5g} to {np.fmax.reduce(values):.5g}"
    if attrs["units"] != "1":
        text += f" {attrs['units']}"
    return f"{text}, varying with time" if attrs["varies_with_time"] else text


def _errors_text(values: np.ndarray, observations: xr.Dataset) -> str:
    """Give the largest sd of the correlated errors among the last field's observations."""
    sd = np.sqrt(observations["error_covariance"][-1].values.diagonal())
    largest = sd[np.isfinite(values[-1])].max(initial=0)
    text = f"correlated, with an sd of up to {largest:.3g}"
    return f"{text} in the last field" if len(values) > 1 else text


def _target_fact(targets: Targets) -> _Fact:
    inside = f", {targets.is_inside.sum():,} of them in the domain" if targets.domain else ""
    return _Fact("Targets", _size_text(targets.layout) + inside)


def _size_text(dataset: xr.Dataset) -> str:
    if "point" in dataset.dims:
        return f"{dataset.sizes['point']:,} points"
    return f"{dataset.sizes['lon']} × {dataset.sizes['lat']} cells"


def _extent_text(region: Region) -> str:
    return "longitude {:g} to {:g}, latitude {:g} to {:g}".format(*region)


@contextmanager
def _collected_notes() -> Iterator[list[_Fact]]:
    """Divert what crugp logs into the list yielded, since each guess belongs in the description.

    A note's label is the `topic` of its log record, and is empty for a guess.
    """
    notes: list[_Fact] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notes.append(_Fact(getattr(record, "topic", ""), record.getMessage()))

    logger = logging.getLogger("crugp")
    own_level = logger.level
    own_propagate = logger.propagate
    own_handlers = logger.handlers
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.handlers = [Collector()]
    try:
        yield notes
    finally:
        logger.setLevel(own_level)
        logger.propagate = own_propagate
        logger.handlers = own_handlers
