"""Apply `select` to a NetCDF variable: a level, a member, or a date."""

import logging
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from crugp.data.field import (
    Selection,
    UnchosenDimensionError,
    UnknownDimensionError,
    find_name,
    listing,
    matching,
)
from crugp.data.readers.grids import times
from crugp.data.readers.grids.time_names import time_name
from crugp.data.space.places import Indices
from crugp.data.time.axis import Steps, month_starts
from crugp.errors import InputError

log = logging.getLogger(__name__)

# The dimension of ERA5's final and preliminary data, each of which is missing where the other is
# not. It is merged, and need not be selected.
VERSIONS = "expver"

# A year, then perhaps a month, a day, an hour and a minute.
_DATE = re.compile(r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d\d?)(?::(\d\d))?[:.0]*Z?)?)?)?")
_MINUTES_A_DAY = 1440


def apply_select(
    dataset: xr.Dataset, name: str, select: Selection, space_dims: tuple[Hashable, ...], origin: str
) -> tuple[xr.Dataset, Steps | None]:
    """Return what `select` leaves of a dataset, and the steps left if it chose a date.

    The steps are returned because one alone no longer shows how long it is.
    """
    chosen = None
    for key, wanted in select.items():
        time = _time_to_select_by_date(dataset, name, key, wanted, space_dims)
        steps = times.read_steps(dataset, time, origin) if time else None
        positions = _steps_on(steps, wanted, f"{origin}: {time}") if steps else None
        if steps and positions is not None:
            dataset = dataset.isel({dataset[time].dims[0]: positions})
            chosen = steps.take(positions)
        else:
            dataset = _select_label(dataset, name, key, wanted, space_dims, origin)
    # A later key, such as a month's number, may have cut the steps down again.
    if chosen and len(chosen) == dataset[time_name(dataset, name)].size:
        return dataset, chosen
    return dataset, None


def one_level(dataset: xr.Dataset, name: str, kept: set[Hashable], origin: str) -> xr.Variable:
    """Return a variable with only the dimensions `kept`, and ERA5's versions in their order.

    `select` must have left one value of each other dimension.
    """
    variable = dataset.variables[name]
    for dim in [dim for dim in variable.dims if dim not in kept]:
        labels = _labels_of(dataset, dim).tolist()
        if len(labels) == 1:
            variable = variable.isel({dim: 0})
        elif dim == VERSIONS and labels:
            log.info("%s: merging %s %s; the lowest wins.", origin, dim, listing(labels))
            variable = variable.isel({dim: np.argsort(labels)})
        else:
            raise UnchosenDimensionError(
                f"{origin}: {name} has {len(labels)} values of {dim}: {listing(labels)}. "
                f"Choose one with `select`, as {dim}={listing(labels[:1])}.",
                str(dim),
                labels[0] if labels else "",
            )
    return variable


def _time_to_select_by_date(
    dataset: xr.Dataset, name: str, key: str, wanted: float | str, space_dims: tuple[Hashable, ...]
) -> str | None:
    """Return the variable's time axis if `key` names it, unless it stores the number `wanted`."""
    time = time_name(dataset, name)
    if not time or key.lower() not in ("time", time.lower()):
        return None
    stamps = dataset[time]
    if not stamps.dims or stamps.dims[0] in space_dims:
        return None
    is_stored = stamps.dtype.kind in "iuf" and matching(stamps.values, wanted).any()
    return None if is_stored else time


def _labels_of(dataset: xr.Dataset, name: Hashable) -> np.ndarray:
    """Return what `select` can name along a dimension: its coordinate's values, else 0, 1, 2…"""
    if name not in dataset.variables:
        return np.arange(dataset.sizes[name])
    labels = dataset.variables[name].values
    if labels.dtype == "S1" and labels.ndim == 2:  # NetCDF 3 stores a text as a row of characters
        labels = np.array([b"".join(row) for row in labels])
    if labels.dtype.kind in "iuf":
        return labels.ravel()
    return np.char.strip(labels.ravel().astype(str))


def _select_label(
    dataset: xr.Dataset,
    name: str,
    key: str,
    wanted: float | str,
    space_dims: tuple[Hashable, ...],
    origin: str,
) -> xr.Dataset:
    """Keep the part of a dataset where `key` has the value `wanted`.

    `key` is a dimension of the variable `name`, a variable along such a dimension, or a scalar.
    """
    free_dims = [dim for dim in dataset[name].dims if dim not in space_dims]
    dim_of: dict[str, Hashable | None] = {str(dim): dim for dim in free_dims}
    for other, variable in dataset.variables.items():
        dims = variable.dims[:1] if variable.dtype == "S1" else variable.dims
        if len(dims) <= 1 and set(dims) <= set(free_dims):
            dim_of[str(other)] = dims[0] if dims else None
    found = find_name(key, dim_of)
    if found is None:
        mend = f"It has: {listing(free_dims)}." if free_dims else "Drop `select`."
        raise UnknownDimensionError(f"{origin}: {name} has no {key} to `select` from. {mend}", key)
    labels = _labels_of(dataset, found)
    is_wanted = matching(labels, wanted)
    if not is_wanted.any():
        raise InputError(
            f"{origin}: {found} has no value {listing([wanted])}. "
            f"`select` one of: {listing(labels.tolist())}."
        )
    dim = dim_of[found]
    return dataset if dim is None else dataset.isel({dim: np.flatnonzero(is_wanted)})


def _steps_on(steps: Steps, wanted: float | str, label: str) -> Indices | None:
    """Return the positions of the steps in a year, month, day or minute, or of one that holds it.

    The result is None if `wanted` is not written as a date.
    """
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(wanted).removesuffix(".0"))
    date = _DATE.fullmatch(text)
    if not date:
        return None
    year, month, day, hour, minute = (int(part or 0) for part in date.groups())
    has_clock = bool(date[4])
    first_month = 12 * year + max(month, 1) - 1
    month_count = 1 if month else 12
    start, end = month_starts([first_month, first_month + month_count], steps.calendar)
    exists = month <= 12 and day <= end - start
    if day:
        start += day - 1 + hour / 24 + minute / _MINUTES_A_DAY
        end = start + (1 / _MINUTES_A_DAY if has_clock else 1)
    is_inside = (steps.middles >= start - 1e-6) & (steps.middles < end - 1e-6)
    if not is_inside.any() and steps.bounds is not None:
        is_inside = (steps.bounds[:, 0] <= start) & (start < steps.bounds[:, 1])
    elif not is_inside.any() and steps.months_per_step == 1:
        is_inside = steps.months == first_month
    if not (exists and is_inside.any()):
        raise InputError(
            f"{label} has no step at {text}. It runs from {steps.span}; `select` a date in that."
        )
    return np.flatnonzero(is_inside)
