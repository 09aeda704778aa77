"""Where targets get each covariate: from themselves, from its file, or from the source's grid."""

from dataclasses import replace
from functools import partial

import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.assemble.layout import places_of
from crugp.data.covariates import Covariate, covariate_key, in_units, own_covariate
from crugp.data.field import Field, Source, Window
from crugp.data.readers.companions import file_field
from crugp.data.readers.sources import find_variable
from crugp.data.readers.tables.table import TableSource
from crugp.data.space.places import Floats, Grid, Indices, Points
from crugp.data.time.axis import Steps
from crugp.errors import InputError


def target_covariates(
    settings: DataSettings, observations: xr.Dataset, places: Grid | Points, own: Source | None
) -> tuple[Covariate, ...]:
    """Return each of `covariates` for the targets at `places`, in the observations' units.

    `own` is the table or dataset that those places come from, if there is one.
    """
    return tuple(
        _covariate(covariate_key(number), spec, settings, observations, places, own)
        for number, spec in enumerate(settings.covariates)
    )


def _covariate(
    key: str,
    spec: str,
    settings: DataSettings,
    observations: xr.Dataset,
    places: Grid | Points,
    own: Source | None,
) -> Covariate:
    """Find one covariate: in the targets themselves, or else where the observations found it."""
    attrs = observations[key].attrs
    name = attrs["long_name"]
    must_vary = bool(attrs["varies_with_time"]) and observations.sizes["time"] > 1
    own_field = _of_targets(own, places, name, attrs["units"], must_vary, settings) if own else None
    if own_field:
        field = own_field
    elif attrs["read_from"] == "file":
        field = file_field("covariates", spec, settings)
    elif f"source_{key}" in observations:
        field = _of_source(observations, f"source_{key}")
    else:
        raise InputError(
            f"{own.origin if own else 'The map'} has no {name}, which is one of the "
            "`covariates`. Give a `target` with that column or variable, or take it from a "
            f"grid, as `covariates: FILE:{name}`."
        )
    covariate = Covariate(field, places.extent, settings.min_fraction, as_listed=bool(own_field))
    if must_vary and not covariate.is_dated:
        raise InputError(
            f"{field.origin}: the covariate {name} has one value a target, but varies with "
            "time at the observations. Give it for each date."
        )
    return covariate


def _of_targets(
    own: Source,
    places: Grid | Points,
    name: str,
    units: str,
    must_vary: bool,
    settings: DataSettings,
) -> Field | None:
    """Return the targets' own column or variable `name` in these units, or None if they lack it."""
    if must_vary or not isinstance(own, TableSource):
        return own_covariate(own, name, units, settings.select)
    heading = find_variable(own, name)
    if not heading:
        return None
    # Each row is a target, even where two share a place.
    values, given = own.column(heading)
    field = Field(
        origin=own.origin,
        name=heading,
        places=places,
        steps=None,
        read=partial(_read_stored, xr.Variable("point", values)),
        units=given,
        is_anomaly="anom" in name.lower(),
    )
    return in_units(field, units)


def _of_source(observations: xr.Dataset, key: str) -> Field:
    """Return a covariate that the observations keep in all of their source's cells, as a field."""
    stored = observations[key]
    places = places_of(observations, "source_")
    if isinstance(places, Points):
        places = replace(places, cell_size=stored.attrs["cell_size"])
    steps = None
    if "time" in stored.dims and "time_bnds" in observations.variables:
        time = observations["time"]
        steps = Steps(time.values, observations["time_bnds"].values, time.attrs["calendar"])
    return Field(
        origin=observations.attrs["source"],
        name=stored.attrs["long_name"],
        places=places,
        steps=steps,
        read=partial(_read_stored, stored.variable),
    )


def _read_stored(variable: xr.Variable, steps: Indices, window: Window) -> Floats:
    """Read a variable as a field's `read` does. One without time is the same in every step."""
    if "time" in variable.dims:
        return variable[(steps, *window)].values
    return variable[window].values[None].repeat(len(steps), axis=0)
