"""The text of `crugp inspect`: what a source holds, and how crugp would read it."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.field import Field, Source, UnchosenDimensionError
from crugp.data.prepare import observe
from crugp.data.readers import companions, sources
from crugp.data.space.places import Grid, Region
from crugp.data.targets import Targets, targets_of
from crugp.errors import InputError


def describe(settings: DataSettings) -> str:
    """Go as far as the settings allow, and end with what is still needed, if anything is."""
    with _collected_notes() as notes:
        source = sources.open_source(settings.source, settings)
        rows = [("Source", source.origin)]
        variables = source.variables().items()
        rows += [("" if n else "Variables", " ".join(pair)) for n, pair in enumerate(variables)]
        needs = []
        try:
            field = companions.main_field(source, settings)
            rows += [("Reads", field.name), *_field_rows(field)]
            observations = observe(source, field, settings)
            rows += _observation_rows(observations, field)
            rows += [note for note in notes if note[0]]
            named = observations.assign_attrs(source=source.origin)
            rows += _target_rows(targets_of(settings, named))
        except InputError as error:
            needs = [("Needs", str(error))]
            if "Reads" not in dict(rows):
                with suppress(InputError):
                    rows += _outline_rows(source)
    guesses = dict.fromkeys(text for topic, text in notes if not topic)
    rows += [("" if n else "Guesses", text) for n, text in enumerate(guesses)]
    lines = [
        f"{label:<10} {text.removeprefix(f'{source.origin}: ')}" for label, text in rows + needs
    ]
    return "\n".join(lines)


def _outline_rows(source: Source) -> list[tuple[str, str]]:
    """The grid and period of the first likely variable, at the first of any levels."""
    select: dict[str, float | str] = {}
    for name in source.candidates()[:1]:
        while True:
            try:
                return _field_rows(source.field(name, select))
            except UnchosenDimensionError as error:
                if error.key in select:
                    break
                select[error.key] = error.first
            except InputError:
                break
    return []


def _field_rows(field: Field) -> list[tuple[str, str]]:
    places, steps = field.places, field.steps
    if isinstance(places, Grid):
        grid = f"{len(places.lon)} × {len(places.lat)} cells of "
        grid += f"{places.lon.spacing:.4g}° × {places.lat.spacing:.4g}°"
    elif places.cell_size:
        grid = f"{math.prod(places.shape):,} curvilinear cells of about {places.cell_size:.2g}°"
    else:
        grid = f"{math.prod(places.shape):,} points"
    record = "no dates"
    if steps:
        count = f"{len(steps):,} step{'s' * (len(steps) > 1)}"
        record = f"{steps.span}: {count}, {steps.cadence}, {steps.calendar} calendar"
        record += ", dated by their stamps" if steps.bounds is None else ", dated by their bounds"
    return [("Grid", f"{grid}; {_extent(places.extent)}"), ("Record", record)]


def _observation_rows(observations: xr.Dataset, field: Field) -> list[tuple[str, str]]:
    observed, attrs = observations["observed"], observations.attrs
    rows = []
    if attrs["period"]:
        count = observed.sizes["time"]
        rows.append(("Period", attrs["period"] + (f", {count:,} fields" if count > 1 else "")))
    rows.append(("Region", _extent(tuple(attrs["region"]))))
    if observed.chunks:  # a look must not cost a pass through a long record
        observed = observed.isel(time=[0, -1])
    values = observed.values.reshape(len(observed), -1)
    counts = np.isfinite(values).sum(axis=1)
    span = " to ".join(f"{count:,}" for count in dict.fromkeys([counts.min(), counts.max()]))
    size, places = values.shape[1], _size(observations)
    if "point" in observations.dims:  # those left out are gone from the observations
        size = math.prod(field.places.shape)
        places = f"{size:,} points"
    coverage = f"{span} observations in {places} ({counts.mean() / size:.0%})"
    rows.append(
        ("Coverage", coverage + (", in the first and last fields" if observed.chunks else ""))
    )
    if counts.any():
        units = "" if observed.attrs["units"] == "1" else f" {observed.attrs['units']}"
        kind = ", anomalies" if attrs["is_anomaly"] else ""
        low, mean, high = np.nanmin(values), np.nanmean(values), np.nanmax(values)
        rows.append(("Values", f"{low:.5g} to {high:.5g}{units}, mean {mean:.5g}{kind}"))
    covariates = (observations[name] for name in observations if str(name).startswith("covariate_"))
    for number, covariate in enumerate(covariates):
        rows.append(("" if number else "Covariates", _covariate_text(covariate)))
    if "error_covariance" in observations:
        sd = np.sqrt(observations["error_covariance"][-1].values.diagonal())
        sd = sd[np.isfinite(values[-1])]
        shared = f"correlated, with an sd of up to {sd.max(initial=0):.3g}"
        rows.append(("Errors", shared + " in the last field" * (len(values) > 1)))
    return rows


def _covariate_text(covariate: xr.DataArray) -> str:
    attrs, values = covariate.attrs, covariate.isel(time=[0, -1]).values.ravel()
    span = f"{np.fmin.reduce(values):.5g} to {np.fmax.reduce(values):.5g} {attrs['units']}"
    kind = ", varying with time" * int(attrs["varies_with_time"])
    return f"{attrs['long_name']}, {span.removesuffix(' 1')}{kind}"


def _target_rows(targets: Targets) -> list[tuple[str, str]]:
    inside = f", {targets.is_inside.sum():,} of them in the domain" if targets.domain else ""
    return [("Targets", _size(targets.layout) + inside)]


def _size(dataset: xr.Dataset) -> str:
    if "point" in dataset.dims:
        return f"{dataset.sizes['point']:,} points"
    return f"{dataset.sizes['lon']} × {dataset.sizes['lat']} cells"


def _extent(region: Region) -> str:
    return "longitude {:g} to {:g}, latitude {:g} to {:g}".format(*region)


@contextmanager
def _collected_notes() -> Iterator[list[tuple[str, str]]]:
    """Divert what the readers log, since each guess belongs in the description."""
    notes: list[tuple[str, str]] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notes.append((getattr(record, "topic", ""), record.getMessage()))

    logger, handler = logging.getLogger("crugp"), Collector()
    before = logger.level, logger.propagate, logger.handlers
    logger.setLevel(logging.INFO)
    logger.propagate, logger.handlers = False, [handler]
    try:
        yield notes
    finally:
        logger.setLevel(before[0])
        logger.propagate, logger.handlers = before[1:]
