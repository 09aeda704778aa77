"""The attributes and bounds of a NetCDF variable, however they were written."""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import xarray as xr


def attribute(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """An attribute as text, wherever xarray has put it and whatever its letter case."""
    for attrs in (variable.attrs, variable.encoding):
        for name, value in attrs.items():
            if str(name).lower() == key:
                return str(value).strip()
    return ""


def numbers_in(*values: object) -> list[float]:
    """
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


def bounds_name(dataset: xr.Dataset, name: Hashable) -> str | None:
    named = [attribute(dataset.variables[name], key) for key in ("climatology", "bounds")]
    names = *named, f"{name}_bnds", f"{name}_bounds"
    return next((other for other in names if other in dataset.variables), None)


def bounds_of(dataset: xr.Dataset, name: str) -> xr.Variable | None:
    """Bounds with the pair last, in any order of dimensions and despite stray ones."""
    if (found := bounds_name(dataset, name)) is None:
        return None
    own, bounds = dataset.variables[name].dims, dataset.variables[found]
    extra = [dim for dim in bounds.dims if dim not in own]
    pair = [dim for dim in extra if bounds.sizes[dim] == 2]
    if not pair or not set(own) <= set(bounds.dims):
        return None
    return bounds.isel({dim: 0 for dim in extra if dim != pair[-1]}).transpose(*own, pair[-1])
