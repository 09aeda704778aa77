"""The attributes and bounds of a NetCDF variable, however they were written."""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import xarray as xr


def attribute(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """Return an attribute as text, or "", wherever xarray put it. `key` is in lower case."""
    for attrs in (variable.attrs, variable.encoding):
        for name, value in attrs.items():
            if str(name).lower() == key:
                return str(value).strip()
    return ""


def numbers_in(*values: object) -> list[float]:
    """Return all the numbers in some attributes, which may be numbers, arrays, text or None.

    >>> numbers_in(np.float32([1, 2]), "3, 4", None, "n/a")
    [1.0, 2.0, 3.0, 4.0]
    """
    numbers: list[float] = []
    for value in values:
        if value is not None:
            with suppress(TypeError, ValueError):
                parts = value.replace(",", " ").split() if isinstance(value, str) else value
                numbers += np.asarray(parts, float).ravel().tolist()
    return numbers


def first_number(value: object, default: float) -> float:
    """Return the first number in an attribute, or `default` if it has none."""
    return numbers_in(value, default)[0]


def listed_coordinates(variable: xr.DataArray) -> set[Hashable]:
    """Return the names that a variable's attribute, or xarray, lists as its coordinates."""
    return {*attribute(variable, "coordinates").split(), *variable.coords}


def bounds_name(dataset: xr.Dataset, name: Hashable) -> str | None:
    """Return the variable that holds the bounds of `name`, by attribute or by its usual name."""
    variable = dataset.variables[name]
    possible = [
        attribute(variable, "climatology"),
        attribute(variable, "bounds"),
        f"{name}_bnds",
        f"{name}_bounds",
    ]
    return next((other for other in possible if other in dataset.variables), None)


def bounds_of(dataset: xr.Dataset, name: str) -> xr.Variable | None:
    """Return the bounds of `name`, with its own dimensions and then the pair of ends, or None.

    The file may have them in any order, and with stray dimensions, as joining files can add.
    """
    found = bounds_name(dataset, name)
    if found is None:
        return None
    bounds = dataset.variables[found]
    own_dims = dataset.variables[name].dims
    extra_dims = [dim for dim in bounds.dims if dim not in own_dims]
    pairs = [dim for dim in extra_dims if bounds.sizes[dim] == 2]
    if not pairs or not set(own_dims) <= set(bounds.dims):
        return None
    ends = pairs[-1]
    return bounds.isel({dim: 0 for dim in extra_dims if dim != ends}).transpose(*own_dims, ends)
