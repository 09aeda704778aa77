"""The CF layout of observations and targets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from crugp.data.assemble.quantity import DIFFERENCE
from crugp.data.layers import OBSERVATION_LAYERS, Measure
from crugp.data.space.places import Axis, Grid, Points
from crugp.data.time.axis import GREGORIAN, UNITS
from crugp.data.time.periods import Period

_LON = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
_LAT = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}


def _complete(dims: str | tuple[str, ...], values: np.ndarray, **attrs: str) -> xr.Variable:
    """A variable with no gaps, which xarray would otherwise give a _FillValue."""
    return xr.Variable(dims, values, attrs, encoding={"_FillValue": None})


def place_coordinates(places: Grid | Points, prefix: str = "") -> xr.Dataset:
    if isinstance(places, Points):
        return xr.Dataset(
            coords={
                f"{prefix}lon": _complete(f"{prefix}point", places.lon, **_LON),
                f"{prefix}lat": _complete(f"{prefix}point", places.lat, **_LAT),
            }
        )
    axes = {f"{prefix}lat": (places.lat, _LAT, "Y"), f"{prefix}lon": (places.lon, _LON, "X")}
    return xr.Dataset(
        {
            f"{name}_bnds": _complete((name, "bnds"), axis.bounds)
            for name, (axis, *_) in axes.items()
        },
        coords={
            name: _complete(name, axis.centres, **attrs, axis=letter, bounds=f"{name}_bnds")
            for name, (axis, attrs, letter) in axes.items()
        },
    )


def places_of(layout: xr.Dataset, prefix: str = "") -> Grid | Points:
    """The reverse of `place_coordinates`."""
    names = f"{prefix}lon", f"{prefix}lat"
    if f"{prefix}lat_bnds" not in layout.variables:
        return Points(layout[names[0]].values, layout[names[1]].values)
    lon, lat = (
        Axis(layout[name].values, layout[f"{name}_bnds"].values, np.arange(layout.sizes[name]))
        for name in names
    )
    return Grid(lon, lat)


def undated() -> xr.Dataset:
    """CF wants a coordinate for the time dimension, so a field without a date gets a stand-in."""
    attrs = {
        "standard_name": "time",
        "long_name": "placeholder: the source has no date",
        "axis": "T",
    }
    return xr.Dataset(
        coords={"time": _complete("time", np.zeros(1), **attrs, **_clock("standard"))}
    )


def _clock(calendar: str) -> dict[str, str]:
    is_real = calendar in ("standard", GREGORIAN, "julian")
    leap_seconds = {"units_metadata": "leap_seconds: none"} if is_real else {}
    return {"units": UNITS, "calendar": calendar} | leap_seconds


def time_coordinates(periods: Sequence[Period], calendar: str) -> xr.Dataset:
    bounds = np.array([period.bounds for period in periods])
    years, months = np.array([(period.year, period.month) for period in periods], np.int32).T
    attrs = {"standard_name": "time", "long_name": "time", "axis": "T", "bounds": "time_bnds"}
    return xr.Dataset(
        {"time_bnds": _complete(("time", "bnds"), bounds)},
        coords={
            "time": _complete("time", bounds.mean(axis=1), **attrs, **_clock(calendar)),
            "year": _complete("time", years, long_name="year in which the period ends"),
            "month": _complete("time", months, long_name="month, or 0 for a year or a season"),
        },
    )


def observation_dataset(
    layers: Mapping[str, Any],
    places: Grid | Points,
    truth_points: Points | None,
    observed: dict[str, str],
    covariates: Mapping[str, Mapping[str, Any]],
) -> xr.Dataset:
    """Lay out arrays of (period, place), lazy or not. Dates, if any, are for the caller to add."""
    result = place_coordinates(places)
    if truth_points:
        result.update(place_coordinates(truth_points, prefix="truth_"))
    dims = ("time", "lat", "lon") if isinstance(places, Grid) else ("time", "point")
    for name, values in layers.items():
        attrs = covariates.get(name.removeprefix("truth_")) or _layer_attributes(name, observed)
        if name.startswith("truth"):
            result[name] = ("time", "truth_point"), values, attrs
        else:
            result[name] = dims, values.reshape(-1, *places.shape), attrs
    if truth_points or isinstance(places, Points):
        # CF checkers let time come before a list of points only if it is the record dimension.
        result.encoding["unlimited_dims"] = {"time"}
    return result.assign_attrs(
        # `units_metadata` came with 1.11. To a reader of 1.8 it is only one more attribute.
        Conventions="CF-1.11 CF-1.8",
        title=f"{observed['long_name']}, prepared for interpolation",
        history="Prepared by crugp",
    )


def _layer_attributes(name: str, observed: dict[str, str]) -> dict[str, str]:
    """Return the CF attributes of a variable, given those of the `observed` values."""
    if name == "observed":
        return observed
    if name == "truth":
        return observed | {"long_name": f"{observed['long_name']}, held out"}
    layer = OBSERVATION_LAYERS[name]
    if layer.measure is not Measure.ERROR_SD:
        return {"long_name": layer.long_name, "units": layer.units}
    attrs = observed | {"long_name": layer.long_name}
    if "units_metadata" in observed:
        attrs["units_metadata"] = DIFFERENCE
    return attrs
