"""Where targets get each covariate: from themselves, from its file, or from the source's grid."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.assemble.layout import places_of
from crugp.data.covariates import Covariate, MonthNumbers, covariate_key, in_units, own_covariate
from crugp.data.field import Field, Source, Window
from crugp.data.readers.companions import file_field
from crugp.data.readers.sources import find_variable
from crugp.data.readers.tables.table import TableSource
from crugp.data.space.places import Floats, Grid, Indices, Points
from crugp.data.time.axis import Steps, months_of
from crugp.errors import InputError


def target_covariates(
    settings: DataSettings, observations: xr.Dataset, places: Grid | Points, own: Source | None
) -> tuple[Covariate, ...]:
    """`own` is the table or dataset that the `places` come from, if there is one."""
    found = []
    for number, spec in enumerate(settings.covariates):
        key = covariate_key(number)
        attrs = observations[key].attrs
        name, units = attrs["long_name"], attrs["units"]
        must_vary = bool(attrs["varies_with_time"]) and observations.sizes["time"] > 1
        field = _of_targets(own, places, name, units, must_vary, settings) if own else None
        as_listed = field is not None
        if field is None and attrs["read_from"] == "file":
            field = file_field("covariates", spec, settings)
        elif field is None and f"source_{key}" in observations:
            field = _of_source(observations, f"source_{key}")
        if field is None:
            raise InputError(
                f"{own.origin if own else 'The map'} has no {name}, which is one of the "
                "`covariates`. Give a `target` with that column or variable, or take it from a "
                f"grid, as `covariates: FILE:{name}`."
            )
        covariate = Covariate(field, places.extent, settings.min_fraction, as_listed=as_listed)
        if must_vary and not covariate.is_dated:
            raise InputError(
                f"{field.origin}: the covariate {name} has one value a target, but varies with "
                "time at the observations. Give it for each date."
            )
        found.append(covariate)
    return tuple(found)


def months_by_period(observations: xr.Dataset, settings: DataSettings) -> list[MonthNumbers]:
    if "time_bnds" not in observations.variables:
        return [()]
    bounds = observations["time_bnds"].values
    inside = bounds + np.minimum(np.diff(bounds) / 4, 0.01) * [1, -1]
    chosen = settings.months or range(1, 13)
    return [
        tuple(month for month in range(first, last + 1) if month % 12 + 1 in chosen)
        for first, last in months_of(inside, observations["time"].attrs["calendar"]).tolist()
    ]


def _of_targets(
    own: Source,
    places: Grid | Points,
    name: str,
    units: str,
    must_vary: bool,
    settings: DataSettings,
) -> Field | None:
    if must_vary or not isinstance(own, TableSource):
        return own_covariate(own, name, units, settings.select)
    if not (heading := find_variable(own, name)):
        return None
    # Each row is a target, even where two share a place.
    values, given = own.column(heading)
    read = partial(_read_stored, xr.Variable("point", values))
    field = Field(own.origin, heading, places, None, read, given, is_anomaly="anom" in name.lower())
    return in_units(field, units)


def _of_source(observations: xr.Dataset, key: str) -> Field:
    stored, steps = observations[key], None
    places = places_of(observations, "source_")
    if isinstance(places, Points):
        places = replace(places, cell_size=stored.attrs["cell_size"])
    if "time" in stored.dims and "time_bnds" in observations.variables:
        time = observations["time"]
        steps = Steps(time.values, observations["time_bnds"].values, time.attrs["calendar"])
    origin, read = observations.attrs["source"], partial(_read_stored, stored.variable)
    return Field(origin, stored.attrs["long_name"], places, steps, read)


def _read_stored(variable: xr.Variable, steps: Indices, window: Window) -> Floats:
    if "time" in variable.dims:
        return variable[(steps, *window)].values
    return variable[window].values[None].repeat(len(steps), axis=0)
