"""Apply `select` to a NetCDF variable: a level, a member, or a date."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from crugp.data.field import UnknownDimensionError, find_name, listing, matching
from crugp.data.space.places import Indices
from crugp.data.time.axis import Steps, month_starts
from crugp.errors import InputError

_DATE = re.compile(r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d\d?)(?::(\d\d))?[:.0]*Z?)?)?)?")


def labels_of(dataset: xr.Dataset, name: Hashable) -> np.ndarray:
    """What `select` can name along a dimension: its coordinate's values, else 0, 1, 2…"""
    if name not in dataset.variables:
        return np.arange(dataset.sizes[name])
    labels = dataset.variables[name].values
    if labels.dtype == "S1" and labels.ndim == 2:
        labels = np.array([b"".join(row) for row in labels])
    if labels.dtype.kind in "iuf":
        return labels.ravel()
    return np.char.strip(labels.ravel().astype(str))


def selected(
    dataset: xr.Dataset,
    name: str,
    key: str,
    wanted: float | str,
    space_dims: tuple[Hashable, ...],
    origin: str,
) -> xr.Dataset:
    free = [dim for dim in dataset[name].dims if dim not in space_dims]
    dim_of: dict[str, Hashable | None] = {str(dim): dim for dim in free}
    for other, variable in dataset.variables.items():
        dims = variable.dims[: 1 if variable.dtype == "S1" else None]
        if len(dims) <= 1 and set(dims) <= set(free):
            dim_of[str(other)] = dims[0] if dims else None
    found = find_name(key, dim_of)
    if found is None:
        raise UnknownDimensionError(
            f"{origin}: {name} has no {key} to `select` from. "
            + (f"It has: {listing(free)}." if free else "Drop `select`."),
            key,
        )
    labels = labels_of(dataset, found)
    matches = matching(labels, wanted)
    if not matches.any():
        raise InputError(
            f"{origin}: {found} has no value {listing([wanted])}. "
            f"`select` one of: {listing(labels.tolist())}."
        )
    dim = dim_of[found]
    return dataset if dim is None else dataset.isel({dim: np.flatnonzero(matches)})


def steps_on(steps: Steps, wanted: float | str, label: str) -> Indices | None:
    """The steps in a year, month, day or minute. None if `wanted` is not written as a date."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(wanted).removesuffix(".0"))
    if not (date := _DATE.fullmatch(text)):
        return None
    year, month, day, hour, minute = (int(part or 0) for part in date.groups())
    first = 12 * year + max(month, 1) - 1
    start, end = month_starts([first, first + (1 if month else 12)], steps.calendar)
    is_real = month <= 12 and day <= end - start
    if day:
        start += day - 1 + hour / 24 + minute / 1440
        end = start + (1 / 1440 if date[4] else 1)
    is_inside = (steps.middles >= start - 1e-6) & (steps.middles < end - 1e-6)
    if not is_inside.any() and steps.bounds is not None:
        is_inside = (steps.bounds[:, 0] <= start) & (start < steps.bounds[:, 1])
    elif not is_inside.any() and steps.months_per_step == 1:
        is_inside = steps.months == first
    if not (is_real and is_inside.any()):
        raise InputError(
            f"{label} has no step at {text}. It runs from {steps.span}; `select` a date in that."
        )
    return np.flatnonzero(is_inside)
