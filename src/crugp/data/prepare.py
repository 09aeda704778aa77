"""From a source to the observations that every method fits."""

import logging
import math
import re
from typing import Any

import numpy as np
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data import layout, sources
from crugp.data.averages import Layers
from crugp.data.catalogue import CATALOGUE, EXAMPLE, EXAMPLE_FILE
from crugp.data.checksums import checksum
from crugp.data.field import Field, Source
from crugp.data.periods import Season
from crugp.data.places import Floats, Grid, Points, resolve_region
from crugp.data.recipe import Recipe
from crugp.data.record import BATCH_VALUES, Record
from crugp.errors import InputError

log = logging.getLogger(__name__)

LOADED_VALUES = 8_000_000  # larger results are lazy


def prepare(settings: DataSettings, data: sources.Data | None = None) -> xr.Dataset:
    """Read `settings.source`, or `data`, into `observed` with one step for each period.

    The result is (time, lat, lon) for a grid and (time, point) for anything else. It may also
    hold `counts`, `observation_error`, `location_variance` and `truth`. A large one is lazy.
    """
    if data is None:
        name, source = str(settings.source), sources.open_source(settings.source, settings)
    else:
        name, source = "in-memory data", sources.source_of(data, settings)
    observations = observe(source, sources.main_field(source, settings), settings)
    entry = CATALOGUE.get(name.lower())
    is_example = name.lower() == EXAMPLE or name.endswith(EXAMPLE_FILE)
    return observations.assign_attrs(
        source=name,
        source_sha256=checksum(sources.files_of(name)) if data is None else "",
        source_credit=entry.credit if entry else source.credit,
        data_kind="model output" if is_example else "data",
    )


def observe(source: Source, field: Field, settings: DataSettings) -> xr.Dataset:
    """All of `prepare` but the provenance."""
    if settings.thin and settings.holdout:
        raise InputError("`thin` and `holdout` both give values to score on. Set only one.")
    recipe = Recipe(field, sources.companion_fields(source, field, settings), settings)
    periods, places, extent = recipe.plan.periods, recipe.places, recipe.extent
    length = max(BATCH_VALUES // max(recipe.record.size, recipe.size("observed")), 1)
    layers: dict[str, Any]
    if len(periods) == 1 or len(periods) * max(map(recipe.size, recipe.names)) <= LOADED_VALUES:
        blocks = [recipe.make(periods[i : i + length]) for i in range(0, len(periods), length)]
        layers = {name: np.concatenate([block[name] for block in blocks]) for name in recipe.names}
        sample = layers["observed"]
        is_seen = np.isfinite(sample).any(axis=0)
        if len(periods) == 1 and not is_seen.any():
            raise recipe.why_empty()
        if isinstance(places, Points) and is_seen.any() and not settings.thin:
            layers = {name: values[:, is_seen] for name, values in layers.items()}
            places = places.take(np.flatnonzero(is_seen))
            extent = places.extent
    else:
        layers = _lazy_layers(recipe, length)
        sample = recipe.make([periods[len(periods) // 2], periods[-1]])["observed"]

    truth_points = recipe.truth_points
    if settings.holdout:
        truth_points, layers["truth"] = _holdout(settings.holdout, field, recipe)
    long_name = field.long_name or field.name.replace("_", " ")
    if settings.baseline:
        long_name += "" if "anom" in long_name.lower() else " anomaly"
        long_name += " from {}–{}".format(*settings.baseline)

    result = layout.place_coordinates(places)
    if field.steps:
        result.update(layout.time_coordinates(periods, field.steps.calendar))
    if truth_points:
        result.update(layout.place_coordinates(truth_points, prefix="truth_"))
    dims = ("time", "lat", "lon") if isinstance(places, Grid) else ("time", "point")
    for name, values in layers.items():
        attrs = layout.layer_attributes(name, field.units, long_name)
        if name == "truth":
            result[name] = ("time", "truth_point"), values, attrs
        else:
            result[name] = dims, values.reshape(-1, *places.shape), attrs
    if truth_points or isinstance(places, Points):
        # CF checkers let time come before a list of points only if it is the record dimension.
        result.encoding["unlimited_dims"] = {"time"}
    return result.assign_attrs(
        Conventions="CF-1.8",
        title=f"{long_name}, prepared for interpolation",
        history="Prepared by crugp",
        period=recipe.plan.label,
        cell_size=float(settings.grid or places.cell_size),
        is_anomaly=np.int32(bool(settings.baseline) or _holds_anomalies(field, sample)),
        region=np.array(resolve_region(settings.region) if settings.region else extent, float),
    )


def _lazy_layers(recipe: Recipe, length: int) -> dict[str, Any]:
    import dask
    import dask.array

    periods = recipe.plan.periods
    shared = dask.delayed(recipe, traverse=False)
    pieces: dict[str, list[dask.array.Array]] = {name: [] for name in recipe.names}
    for start in range(0, len(periods), length):
        stop = min(start + length, len(periods))
        block = dask.delayed(_make_block)(shared, start, stop)
        for name, parts in pieces.items():
            shape = stop - start, recipe.size(name)
            parts.append(dask.array.from_delayed(block[name], shape, float))
    return {name: dask.array.concatenate(parts) for name, parts in pieces.items()}


def _make_block(recipe: Recipe, start: int, stop: int) -> Layers:
    return recipe.make(recipe.plan.periods[start:stop])


def _holdout(path: str, field: Field, recipe: Recipe) -> tuple[Points, Floats]:
    """Held-out values over the same periods. They are in the map's units, so take no baseline."""
    settings, plan = recipe.settings, recipe.plan
    source = sources.open_source(path, settings)
    wanted = field.name if field.name in source.variables() else None
    held = source.field(sources.choose_variable(source, wanted, "its value column"), {})
    record = Record(held, {}, resolve_region(settings.region) if settings.region else None, False)
    if held.steps is None or (plan.season is None and len(held.steps) == 1):
        if len(plan.periods) > 1:
            raise InputError(f"{path}: a series needs dated `holdout` values. Add a date column.")
        values = record.read(np.zeros(1, np.intp))
    elif plan.season is None:
        raise InputError(f"{path} has several dates, and {field.origin} has none. Keep one.")
    else:
        season = Season(held.steps, plan.season.months)
        periods = season.periods(plan.years, settings.monthly)
        needed = [period.needed(settings.min_fraction) for period in periods]
        values = record.means([period.steps for period in periods], needed)["observed"]
    seen = np.flatnonzero(np.isfinite(values).any(axis=0))
    if not len(seen):
        raise InputError(f"{path}: no `holdout` value lies in the region and period. Check both.")
    return record.cut.places.points().take(seen), values[:, seen]


def _holds_anomalies(field: Field, sample: Floats) -> bool:
    """Judge by name and size, and warn of absolute temperatures."""
    values = sample[np.isfinite(sample)]
    if field.is_anomaly or not len(values):
        return field.is_anomaly
    units = re.sub(r"deg(ree)?s?|[_ °]", "", field.units.lower())
    size = math.sqrt(np.mean(values**2))
    if units in ("k", "kelvin") and size < 50:
        return True
    is_named_so = re.match(r"(?i)(air_?)?temp|tas$|t2m|sst|tavg|tmean", field.name)
    is_in_degrees = units in ("k", "kelvin", "c", "celsius", "f", "fahrenheit")
    if (is_in_degrees and size > 2) or (is_named_so and size > 5):
        log.warning(
            "%s: %s looks like absolute temperature. Its mean moves whenever warm or cold places "
            "come and go, so a changing coverage passes for a change of climate. Set `baseline`, "
            "as 1961-1990, to map anomalies.",
            *(field.origin, field.name),
        )
    return False
