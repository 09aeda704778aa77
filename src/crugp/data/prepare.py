"""From a source to the observations that every method fits."""

from typing import Any

import numpy as np
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.assemble import extra_layers, layout, quantity
from crugp.data.assemble.holdout import read_holdout
from crugp.data.assemble.ledger import Ledger
from crugp.data.assemble.recipe import Recipe
from crugp.data.assemble.record import BATCH_VALUES
from crugp.data.combine import ValueLayers
from crugp.data.covariates import named_covariates
from crugp.data.fetch.catalogue import CATALOGUE, EXAMPLES
from crugp.data.fetch.checksums import checksum
from crugp.data.fetch.credentials import without_login
from crugp.data.fetch.download import address_used, is_remote
from crugp.data.field import Field, Source
from crugp.data.readers import companions, sources
from crugp.data.space.places import Points, resolve_region
from crugp.data.time.period_labels import as_observed
from crugp.data.time.periods import series_label
from crugp.errors import InputError

LOADED_VALUES = 8_000_000  # larger results are lazy


def prepare(settings: DataSettings, data: sources.DataObject | None = None) -> xr.Dataset:
    """Read `settings.source`, or `data`, into `observed` with one step for each period.

    The result is (time, lat, lon) for a grid and (time, point) for anything else. It may also
    hold `counts`, `observation_error`, `location_variance`, `error_covariance`, `truth` and
    covariates. A large one is lazy.
    """
    if data is None:
        name, source = str(settings.source), sources.open_source(settings.source, settings)
    else:
        name, source = "in-memory data", sources.source_of(data, settings)
    observations = observe(source, companions.main_field(source, settings), settings)
    entry = CATALOGUE.get(name.lower())
    is_example = name.lower() in EXAMPLES or name.endswith(tuple(EXAMPLES.values()))
    sha256 = checksum(sources.files_of(name)) if data is None else ""
    return observations.assign_attrs(
        source=without_login(name),
        **({"source_address": address_used(name, sha256)} if is_remote(name) else {}),
        source_sha256=sha256,
        source_credit=entry.credit if entry else source.credit,
        data_kind="model output" if is_example else "data",
    )


def observe(source: Source, field: Field, settings: DataSettings) -> xr.Dataset:
    """All of `prepare` but the provenance."""
    if settings.thin and settings.holdout:
        raise InputError("`thin` and `holdout` both give values to score on. Set only one.")
    covariates, kept = named_covariates(source, field, settings), None
    recipe = Recipe(
        field, companions.companion_fields(source, field, settings), covariates, settings
    )
    periods, places, extent = recipe.plan.periods, recipe.places, recipe.extent
    ledger, season = Ledger(recipe.record), recipe.plan.season
    if len(periods) > 1 and len(periods) * max(map(recipe.size, recipe.names)) > LOADED_VALUES:
        layers = _lazy_layers(recipe)
        sample = recipe.make([periods[len(periods) // 2], periods[-1]], ledger)["observed"]
    else:
        blocks = [recipe.make(periods[block], ledger) for block in _blocks(recipe)]
        layers = {name: np.concatenate([block[name] for block in blocks]) for name in recipe.names}
        sample = layers["observed"]
        seen = np.flatnonzero(np.isfinite(sample).any(axis=0))
        if len(periods) == 1 and not len(seen):
            raise recipe.why_empty()
        if isinstance(places, Points) and len(seen) and not settings.thin:
            layers = {name: values[:, seen] for name, values in layers.items()}
            places, kept = places.take(seen), seen
            extent = places.extent

    quantity.check_not_direction(field, sample)
    ledger.report(len(periods))
    if season:
        empty = ledger.empty_steps
        periods = as_observed(periods, season.steps, empty, settings.min_fraction, field.origin)
    is_anomaly = bool(settings.baseline) or quantity.holds_anomalies(field, sample)
    attrs = quantity.attributes(field, sample, is_anomaly, settings.baseline, periods)
    truth_points = recipe.truth_points
    if settings.holdout:
        truth_points, truth = read_holdout(field, attrs, recipe.plan, covariates, settings)
        layers |= truth
    described = {key: extra_layers.covariate_attributes(each) for key, each in covariates.items()}
    result = layout.observation_dataset(layers, places, truth_points, attrs, described)
    if field.steps:
        result.update(layout.time_coordinates(periods, field.steps.calendar))
    else:
        result.update(layout.undated())
    extra_layers.add_source_covariates(result, recipe)
    if settings.error_covariance:
        extra_layers.add_error_covariance(result, recipe, kept)
    return result.assign_attrs(
        period=series_label(periods, season, settings.monthly),
        cell_size=float(settings.grid or places.cell_size),
        is_anomaly=np.int32(is_anomaly),
        region=np.array(resolve_region(settings.region) if settings.region else extent, float),
    )


def _blocks(recipe: Recipe) -> list[slice]:
    """Runs of periods that are few enough to make at once."""
    count = len(recipe.plan.periods)
    # They are written in blocks that must be small enough for any matrices too.
    size = recipe.size("observed") ** (2 if recipe.settings.error_covariance else 1)
    length = max(BATCH_VALUES // max(recipe.record.size, size), 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def _lazy_layers(recipe: Recipe) -> dict[str, Any]:
    import dask
    import dask.array

    shared = dask.delayed(recipe, traverse=False)
    pieces: dict[str, list[dask.array.Array]] = {name: [] for name in recipe.names}
    for block in _blocks(recipe):
        layers = dask.delayed(_make_block)(shared, block)
        for name, parts in pieces.items():
            shape = block.stop - block.start, recipe.size(name)
            parts.append(dask.array.from_delayed(layers[name], shape, float))
    return {name: dask.array.concatenate(parts) for name, parts in pieces.items()}


def _make_block(recipe: Recipe, block: slice) -> ValueLayers:
    return recipe.make(recipe.plan.periods[block])
