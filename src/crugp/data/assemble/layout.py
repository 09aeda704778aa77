"""Lay out observations and targets as datasets that follow the CF conventions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from crugp.data.layers import OBSERVATION_LAYERS, Measure
from crugp.data.space.places import Axis, Grid, Points
from crugp.data.time.axis import GREGORIAN, UNITS
from crugp.data.time.periods import Period
from crugp.data.units import DIFFERENCE

_LON = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
_LAT = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}


def _complete(dims: str | tuple[str, ...], values: np.ndarray, **attrs: str) -> xr.Variable:
    """Make a variable that has no gaps, to which xarray would otherwise give a _FillValue."""
    return xr.Variable(dims, values, attrs, encoding={"_FillValue": None})


def place_coordinates(places: Grid | Points, prefix: str = "") -> xr.Dataset:
    """Return a dataset of coordinates: a grid's axes with their bounds, or a list of points.

    Every name starts with `prefix`, so that one dataset can hold several sets of places.
    """
    if isinstance(places, Points):
        return xr.Dataset(
            coords={
                f"{prefix}lon": _complete(f"{prefix}point", places.lon, **_LON),
                f"{prefix}lat": _complete(f"{prefix}point", places.lat, **_LAT),
            }
        )
    bounds = {}
    centres = {}
    for name, axis, attrs in (
        (f"{prefix}lat", places.lat, _LAT | {"axis": "Y"}),
        (f"{prefix}lon", places.lon, _LON | {"axis": "X"}),
    ):
        bounds[f"{name}_bnds"] = _complete((name, "bnds"), axis.bounds)
        centres[name] = _complete(name, axis.centres, **attrs, bounds=f"{name}_bnds")
    return xr.Dataset(bounds, coords=centres)


def places_of(layout: xr.Dataset, prefix: str = "") -> Grid | Points:
    """Return the grid or the points that `place_coordinates` laid out with this prefix."""
    if f"{prefix}lat_bnds" not in layout.variables:
        return Points(layout[f"{prefix}lon"].values, layout[f"{prefix}lat"].values)
    return Grid(_axis_of(layout, f"{prefix}lon"), _axis_of(layout, f"{prefix}lat"))


def _axis_of(layout: xr.Dataset, name: str) -> Axis:
    return Axis(layout[name].values, layout[f"{name}_bnds"].values, np.arange(layout.sizes[name]))


def undated() -> xr.Dataset:
    """Return a stand-in time for a field without a date, as CF wants one for the dimension."""
    attrs = {
        "standard_name": "time",
        "long_name": "placeholder: the source has no date",
        "axis": "T",
    }
    return xr.Dataset(
        coords={"time": _complete("time", np.zeros(1), **attrs, **_time_units("standard"))}
    )


def _time_units(calendar: str) -> dict[str, str]:
    """Return the CF attributes that say what the numbers of a time coordinate mean."""
    attrs = {"units": UNITS, "calendar": calendar}
    if calendar in ("standard", GREGORIAN, "julian"):  # Only real calendars have leap seconds.
        attrs["units_metadata"] = "leap_seconds: none"
    return attrs


def time_coordinates(periods: Sequence[Period], calendar: str) -> xr.Dataset:
    """Return a dataset of the periods' middles, bounds, years and months."""
    bounds = np.array([period.bounds for period in periods])
    years = np.array([period.year for period in periods], np.int32)
    months = np.array([period.month for period in periods], np.int32)
    attrs = {"standard_name": "time", "long_name": "time", "axis": "T", "bounds": "time_bnds"}
    return xr.Dataset(
        {"time_bnds": _complete(("time", "bnds"), bounds)},
        coords={
            "time": _complete("time", bounds.mean(axis=1), **attrs, **_time_units(calendar)),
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
    """Lay out `layers` of (period, place), lazy or not. The caller adds the time coordinates.

    Those whose names start with "truth" lie at the `truth_points`. `observed` holds the
    attributes of the values, and `covariates` those of each covariate.
    """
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
