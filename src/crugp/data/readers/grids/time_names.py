"""Find which variable of a NetCDF dataset is the time of another."""

import re
from collections.abc import Hashable

import cftime
import xarray as xr

from crugp.data.readers.grids.attributes import attribute, bounds_name, listed_coordinates

_NAMES = re.compile(r"t|times?|x?time_?\w*|valid_time|dates?|datetime|years?|yr", re.IGNORECASE)
_TIME_UNITS = re.compile(r"(?i)sec|min|hour|day|month|year|yr|yy|%Y|date|iso|utc|^(1|-|s|none)$")


def time_name(dataset: xr.Dataset, name: str) -> str | None:
    """Return the likeliest time of the variable `name`, a scalar or an axis, or None."""
    dims = dataset.variables[name].dims
    listed = listed_coordinates(dataset[name])

    def merit(time: str) -> tuple[bool, ...]:
        """Return the signs that `time` is the one meant, the weightiest first."""
        variable = dataset.variables[time]
        has_dates = _has_dates(variable)
        return (
            attribute(variable, "standard_name") != "forecast_reference_time",
            has_dates and variable.ndim == 1 and bool(bounds_name(dataset, time)),
            has_dates and time in dims,
            variable.size > 1,
            has_dates,
            attribute(variable, "standard_name") == "time",
            time in dims,
            time in listed,
        )

    return max(_possible_times(dataset, name), key=merit, default=None)


def time_by_place(dataset: xr.Dataset, name: str, space_dims: set[Hashable]) -> str | None:
    """Return a variable's time if it has two dimensions, as CF's time(station, obs), or None."""
    are_tracks = "trajectory" in str(dataset.attrs.get("featureType")).lower()
    if len(space_dims) != 1 and not are_tracks:
        return None
    dims = set(dataset.variables[name].dims)
    times = [
        str(time)
        for time, variable in dataset.variables.items()
        if variable.ndim == 2 and space_dims <= set(variable.dims) <= dims and _has_dates(variable)
    ]
    return max(times, key=lambda time: "time" in time.lower(), default=None)


def has_time_axis(dataset: xr.Dataset, name: str) -> bool:
    """Say whether a variable has a dimension of time, as a land mask or an orography does not."""
    return any(dataset[time].ndim for time in _possible_times(dataset, name))


def _possible_times(dataset: xr.Dataset, name: str) -> list[str]:
    """Return the scalars, and the axes of the variable `name`, that show any sign of being time."""
    dims = dataset.variables[name].dims
    listed = listed_coordinates(dataset[name])
    times = []
    for other, variable in dataset.variables.items():
        if other == name or variable.ndim > 1 or not set(variable.dims) <= set(dims):
            continue
        if (
            _has_dates(variable)
            or _is_named_as_time(str(other), variable, other in listed or other in dims)
            or attribute(variable, "axis") == "T"
            or attribute(variable, "standard_name") == "time"
        ):
            times.append(str(other))
    return times


def _has_dates(variable: xr.Variable) -> bool:
    """Say whether a variable holds decoded dates, or numbers with CF's units of time."""
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M" or " since " in attribute(variable, "units").lower()


def _is_named_as_time(name: str, variable: xr.Variable, is_coordinate: bool) -> bool:
    """Say whether a variable's name means time. A bare T is as often a temperature."""
    if not _NAMES.fullmatch(name):
        return False
    if name in variable.dims:
        return True
    units = attribute(variable, "units")
    is_measured = bool(units) and not _TIME_UNITS.search(units)
    return not is_measured and (is_coordinate or name.lower() != "t")
