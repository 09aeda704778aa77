"""The model in time, as further variables of `covariance.nc`. docs/changes.md has the layout."""

from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from crugp.errors import InputError
from crugp.lasting.course import Course
from crugp.lasting.pattern import ChangePattern
from crugp.lasting.persistence import Persistence
from crugp.lasting.procedure import Lasting

# The attribute that holds a hash of the values that the pattern was fitted to.
RECORD_MARK = "pattern_fitted_to"
_IN_DATA_UNITS = ("pattern", "pattern_error")
_EAST = {"units": "degrees_east", "standard_name": "longitude"}
_NORTH = {"units": "degrees_north", "standard_name": "latitude"}

# Each variable's dimensions and long name.
_OF_PERSISTENCE = {
    "mode_lon": (("mode_node",), "longitude of the modes' nodes"),
    "mode_lat": (("mode_node",), "latitude of the modes' nodes"),
    "mode_probe": (("mode_node", "probe"), "weights of the means that define the modes"),
    "mode_rotation": (("probe", "mode"), "mixing of the whitened means into modes"),
    "mode_share": (("mode", "timescale"), "share of a mode's variance at each timescale"),
    "remainder_share": (("mode_node", "timescale"), "share of the remainder's variance"),
}
_OF_PATTERN = {
    "pattern_lon": (("pattern_node",), "longitude of the pattern's nodes"),
    "pattern_lat": (("pattern_node",), "latitude of the pattern's nodes"),
    "course_year": (("course_step",), "year"),
    "course": (("course_step",), "shape in time of the slow change"),
    "relative_variance": (("anchor",), "variance over the year, relative to a typical place's"),
    "pattern": (("part", "pattern_node", "harmonic"), "slow change for each unit of the course"),
    "pattern_error": (("part", "pattern_node", "error_field"), "fields of the pattern's error"),
    "error_harmonic": (("error_field",), "harmonic that each field of the error multiplies"),
    "fine_variance": ((), "variance of the pattern's fine part over the weather's"),
}


def with_lasting(covariance: xr.Dataset, lasting: Lasting, record_mark: str) -> xr.Dataset:
    """Return a covariance's dataset with this model in time, in place of any that it had."""
    persistence, pattern = lasting
    values: dict[str, Any] = {
        "mode_lon": persistence.nodes[:, 0],
        "mode_lat": persistence.nodes[:, 1],
        "mode_probe": persistence.probes,
        "mode_rotation": persistence.rotation,
        "mode_share": persistence.mode_shares,
        "remainder_share": persistence.remainder_shares,
    }
    if pattern is not None:
        values |= {
            "pattern_lon": pattern.nodes[:, 0],
            "pattern_lat": pattern.nodes[:, 1],
            "course_year": pattern.course.years.astype(np.int32),
            "course": pattern.course.values,
            "relative_variance": pattern.relative_variances,
            "pattern": pattern.estimate,
            "pattern_error": pattern.errors,
            "error_harmonic": pattern.error_harmonics.astype(np.int32),
            "fine_variance": pattern.fine_variance,
        }
    layout = _OF_PERSISTENCE | _OF_PATTERN
    data_units = {key: text for key, text in covariance["sd"].attrs.items() if "units" in key}
    dataset = covariance.drop_vars(layout, errors="ignore")
    for name, value in values.items():
        dimensions, long_name = layout[name]
        attrs = {"long_name": long_name, "units": "1"}
        if name in _IN_DATA_UNITS:
            attrs |= data_units
        elif name.endswith(("_lon", "_lat")):
            attrs |= _EAST if name.endswith("_lon") else _NORTH
        dataset[name] = xr.Variable(dimensions, value, attrs, encoding={"_FillValue": None})
    return dataset.assign_attrs({RECORD_MARK: record_mark})


def has_lasting(saved: Any) -> bool:
    """Tell whether a saved covariance, as a path or a dataset, has a model in time."""
    if isinstance(saved, xr.Dataset):
        return RECORD_MARK in saved.attrs
    with netCDF4.Dataset(saved) as file:
        return RECORD_MARK in file.ncattrs()


def lasting_of(covariance: xr.Dataset) -> Lasting | None:
    """Rebuild what `with_lasting` laid out. A covariance of format 1 has none."""
    if not has_lasting(covariance):
        return None
    persistence = Persistence(
        nodes=np.column_stack([covariance["mode_lon"], covariance["mode_lat"]]),
        probes=covariance["mode_probe"].values,
        rotation=covariance["mode_rotation"].values,
        mode_shares=covariance["mode_share"].values,
        remainder_shares=covariance["remainder_share"].values,
    )
    if not any(name in covariance for name in _OF_PATTERN):
        return Lasting(persistence)
    pattern = ChangePattern(
        course=Course(covariance["course_year"].values.astype(int), covariance["course"].values),
        nodes=np.column_stack([covariance["pattern_lon"], covariance["pattern_lat"]]),
        relative_variances=covariance["relative_variance"].values,
        estimate=covariance["pattern"].values,
        errors=covariance["pattern_error"].values,
        error_harmonics=covariance["error_harmonic"].values.astype(int),
        fine_variance=float(covariance["fine_variance"]),
    )
    return Lasting(persistence, pattern)


def check_lasting(covariance: xr.Dataset, name: str) -> None:
    """Refuse a saved covariance, called `name`, whose model in time is damaged."""
    layout = _OF_PERSISTENCE | _OF_PATTERN
    held = {key: covariance[key] for key in layout if key in covariance}
    try:
        is_valid = all(
            variable.dims == layout[key][0] and np.isfinite(variable).all()
            for key, variable in held.items()
        )
        lasting = lasting_of(covariance)
        if lasting is None:
            is_valid = not held
        else:
            is_valid = is_valid and all(part.is_valid() for part in lasting if part is not None)
    except (KeyError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(
            f"{name}: this saved covariance is damaged, or was edited. Learn it again, with "
            "`learn_from` set to data or left out."
        )
