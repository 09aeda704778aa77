"""From a source to the observations that every method fits."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.assemble import extra_layers, layout, quantity
from crugp.data.assemble.holdout import read_holdout
from crugp.data.assemble.ledger import Ledger
from crugp.data.assemble.recipe import Recipe
from crugp.data.assemble.record import BATCH_VALUES
from crugp.data.assemble.trimming import as_observed
from crugp.data.combine import ValueLayers
from crugp.data.covariates import named_covariates
from crugp.data.fetch.catalogue import CATALOGUE, EXAMPLES
from crugp.data.fetch.checksums import checksum
from crugp.data.fetch.credentials import without_login
from crugp.data.fetch.download import address_used, is_remote
from crugp.data.field import Field, Source
from crugp.data.readers import companions, sources
from crugp.data.space.places import Floats, Grid, Indices, Points, Region, resolve_region
from crugp.data.time.periods import series_label
from crugp.errors import InputError

# A series with more values than this in a layer, or 64 MB, is left lazy. That bounds the memory,
# but costs Dask's import, and keeps the stations that never have a value.
LOADED_VALUES = 8_000_000


class _MadeLayers(NamedTuple):
    """What a recipe gave for all of its periods."""

    layers: dict[str, Any]  # Each is shaped (period, place), and may be lazy.
    sample: Floats  # Values by which to judge what they are: all, or those of two periods if lazy.
    places: Grid | Points
    extent: Region
    kept: Indices | None = None  # Which of the recipe's places those are, if not all.


def prepare(settings: DataSettings, data: sources.DataObject | None = None) -> xr.Dataset:
    """Read `settings.source`, or `data`, into `observed` with one step for each period.

    The result is (time, lat, lon) for a grid and (time, point) for anything else. It may also
    hold any of the layers in `crugp.data.layers`, covariates, and the held-out `truth`. A large
    one is lazy. Its attributes say where the data came from.
    """
    if data is None:
        name = str(settings.source)
        source = sources.open_source(settings.source, settings)
    else:
        name = "in-memory data"
        source = sources.source_of(data, settings)
    observations = observe(source, companions.main_field(source, settings), settings)

    entry = CATALOGUE.get(name.lower())
    is_example = name.lower() in EXAMPLES or name.endswith(tuple(EXAMPLES.values()))
    sha256 = checksum(sources.files_of(name)) if data is None else ""
    provenance = {"source": without_login(name)}
    if is_remote(name):
        provenance["source_address"] = address_used(name, sha256)
    provenance["source_sha256"] = sha256
    provenance["source_credit"] = entry.credit if entry else source.credit
    provenance["data_kind"] = "model output" if is_example else "data"
    return observations.assign_attrs(provenance)


def observe(source: Source, field: Field, settings: DataSettings) -> xr.Dataset:
    """Turn one field of an open source into observations, as `prepare` does, without provenance."""
    if settings.thin and settings.holdout:
        raise InputError("`thin` and `holdout` both give values to score on. Set only one.")
    covariates = named_covariates(source, field, settings)
    companion_fields = companions.companion_fields(source, field, settings)
    recipe = Recipe(field, companion_fields, covariates, settings)
    periods = recipe.plan.periods
    season = recipe.plan.season

    ledger = Ledger(recipe.record)
    largest_layer = len(periods) * max(map(recipe.size, recipe.names))
    if len(periods) > 1 and largest_layer > LOADED_VALUES:
        made = _make_lazily(recipe, ledger)
    else:
        made = _make_in_memory(recipe, ledger)
    quantity.check_not_direction(field, made.sample)
    ledger.report(len(periods))
    if season:
        empty = ledger.empty_steps
        periods = as_observed(periods, season.steps, empty, settings.min_fraction, field.origin)

    is_anomaly = bool(settings.baseline) or quantity.holds_anomalies(field, made.sample)
    attrs = quantity.attributes(field, made.sample, is_anomaly, settings.baseline, periods)
    truth_points = recipe.truth_points
    held_out: ValueLayers = {}
    if settings.holdout:
        truth_points, held_out = read_holdout(field, attrs, recipe.plan, covariates, settings)
    result = layout.observation_dataset(
        layers=made.layers | held_out,
        places=made.places,
        truth_points=truth_points,
        observed=attrs,
        covariates={
            key: extra_layers.covariate_attributes(named) for key, named in covariates.items()
        },
    )
    if field.steps:
        result.update(layout.time_coordinates(periods, field.steps.calendar))
    else:
        result.update(layout.undated())
    extra_layers.add_source_covariates(result, recipe)
    if settings.error_covariance:
        extra_layers.add_error_covariance(result, recipe, made.kept)

    region = resolve_region(settings.region) if settings.region else made.extent
    return result.assign_attrs(
        period=series_label(periods, season, settings.monthly),
        cell_size=float(settings.grid or made.places.cell_size),
        is_anomaly=np.int32(is_anomaly),
        region=np.array(region, float),
    )


def _make_in_memory(recipe: Recipe, ledger: Ledger) -> _MadeLayers:
    """Make every period now, and drop the points that never have a value."""
    periods = recipe.plan.periods
    blocks = [recipe.make(periods[block], ledger) for block in _blocks(recipe)]
    layers = {name: np.concatenate([block[name] for block in blocks]) for name in recipe.names}
    observed = layers["observed"]
    seen = np.flatnonzero(np.isfinite(observed).any(axis=0))
    if len(periods) == 1 and not len(seen):
        raise recipe.why_empty()
    if isinstance(recipe.places, Grid) or not len(seen) or recipe.settings.thin:
        return _MadeLayers(layers, observed, recipe.places, recipe.extent)
    layers = {name: values[:, seen] for name, values in layers.items()}
    places = recipe.places.take(seen)
    return _MadeLayers(layers, observed, places, places.extent, kept=seen)


def _make_lazily(recipe: Recipe, ledger: Ledger) -> _MadeLayers:
    """Leave each block of periods to be made when it is needed.

    Only the middle and the last period are made now, for the ledger and as the sample.
    """
    import dask
    import dask.array

    shared = dask.delayed(recipe, traverse=False)
    pieces: dict[str, list[dask.array.Array]] = {name: [] for name in recipe.names}
    for block in _blocks(recipe):
        made = dask.delayed(_make_block)(shared, block)
        for name, parts in pieces.items():
            shape = (block.stop - block.start, recipe.size(name))
            parts.append(dask.array.from_delayed(made[name], shape, float))
    layers = {name: dask.array.concatenate(parts) for name, parts in pieces.items()}
    periods = recipe.plan.periods
    sample = recipe.make([periods[len(periods) // 2], periods[-1]], ledger)["observed"]
    return _MadeLayers(layers, sample, recipe.places, recipe.extent)


def _make_block(recipe: Recipe, block: slice) -> ValueLayers:
    return recipe.make(recipe.plan.periods[block])


def _blocks(recipe: Recipe) -> list[slice]:
    """Split the periods into runs that are short enough to make at once."""
    count = len(recipe.plan.periods)
    values_a_period = recipe.size("observed")
    if recipe.settings.error_covariance:
        # A block is also what is written at once, and then it has a matrix for each period.
        values_a_period **= 2
    length = max(BATCH_VALUES // max(recipe.record.size, values_a_period), 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
