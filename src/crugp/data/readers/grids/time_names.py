"""Find which variable of a NetCDF dataset is the time of another."""

import re
from collections.abc import Hashable

import cftime
import xarray as xr

from crugp.data.readers.grids.attributes import attribute, bounds_name

_NAMES = re.compile(r"t|times?|x?time_?\w*|valid_time|dates?|datetime|years?|yr", re.IGNORECASE)
_TIME_UNITS = re.compile(r"(?i)sec|min|hour|day|month|year|yr|yy|%Y|date|iso|utc|^(1|-|s|none)$")


def time_names(dataset: xr.Dataset, variable: xr.DataArray) -> list[str]:
    """The variables that could be its time, the likeliest first."""
    listed = {*attribute(variable, "coordinates").split(), *variable.coords}

    def merit(name: Hashable) -> tuple[bool, ...]:
        other = dataset.variables[name]
        return (
            attribute(other, "standard_name") != "forecast_reference_time",
            _is_dated(other) and other.ndim == 1 and bool(bounds_name(dataset, name)),
            _is_dated(other) and name in variable.dims,
            other.size > 1,
            _is_dated(other),
            attribute(other, "standard_name") == "time",
            name in variable.dims,
            name in listed,
        )

    names = [
        name
        for name, other in dataset.variables.items()
        if name != variable.name
        and other.ndim <= 1
        and set(other.dims) <= set(variable.dims)
        and (
            _is_dated(other)
            or _is_named_as_time(str(name), other, name in listed or name in variable.dims)
            or attribute(other, "axis") == "T"
            or attribute(other, "standard_name") == "time"
        )
    ]
    return [str(name) for name in sorted(names, key=merit, reverse=True)]


def time_by_place(dataset: xr.Dataset, variable: xr.DataArray, space: set[Hashable]) -> str | None:
    """A time with two dimensions, as CF's time(station, obs) gives each station its own dates."""
    names = [
        str(name)
        for name, other in dataset.variables.items()
        if other.ndim == 2
        and space <= set(other.dims) <= set(variable.dims)
        and (len(space) == 1 or "trajectory" in str(dataset.attrs.get("featureType")).lower())
        and _is_dated(other)
    ]
    return max(names, key=lambda name: "time" in name.lower(), default=None)


def has_time_axis(dataset: xr.Dataset, name: str) -> bool:
    return any(dataset[time].ndim for time in time_names(dataset, dataset[name]))


def _is_dated(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M" or " since " in attribute(variable, "units").lower()


def _is_named_as_time(name: str, variable: xr.Variable, is_coordinate: bool) -> bool:
    """T is as often a temperature."""
    units = attribute(variable, "units")
    if not _NAMES.fullmatch(name) or name in variable.dims:
        return bool(_NAMES.fullmatch(name))
    is_measured = bool(units) and not _TIME_UNITS.search(units)
    return not is_measured and (is_coordinate or name.lower() != "t")
