"""A learned covariance as CF NetCDF, and back. docs/learned.md has the layout."""

from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from crugp.covariance.learned.model import (
    QUANTUM,
    Background,
    Era,
    Learned,
    Shrinkage,
    Smoothness,
    Unseen,
)
from crugp.data.units import DIFFERENCE, involves_temperature
from crugp.errors import InputError
from crugp.files import atomic

FORMAT = 2
_MARK = "crugp_covariance_format"  # the attribute that holds FORMAT
_SQUARED = "squared"  # stands for the square of the data's units


class _Description(NamedTuple):
    """What the attributes of a variable say of it."""

    long_name: str
    units: str = "1"


# The single numbers, by their names in the file.
_NUMBERS = {
    "smooth_variance": _Description("variance of the background's Matern 3/2 kernel"),
    "smooth_range": _Description("range of the background's Matern 3/2 kernel", "km"),
    "rough_variance": _Description("variance of the background's exponential kernel"),
    "rough_range": _Description("range of the background's exponential kernel", "km"),
    "constant": _Description("variance of the background's constant"),
    "site_variance": _Description("variance of the background's kernel of a station's own site"),
    "log_local_variance": _Description("variance of a log variance from place to place"),
    "log_local_range": _Description("range of a log variance from place to place", "km"),
    "log_zonal_variance": _Description("variance of a log variance between latitudes"),
    "weight": _Description("weight of the record against the background at small scales"),
    "taper": _Description("distance at which the taper halves the departure", "km"),
    "bandwidth": _Description("sd in months of the normal curve that pools seasons"),
    "exact_nugget": _Description("factor of the nugget for methods that ignore location error"),
    "moving_share": _Description("share of the background whose displacements HMC samples"),
    "level_variance": _Description(
        "variance of a field's level where the mean is not estimated", _SQUARED
    ),
    "tail_heaviness": _Description("one over the degrees of freedom of the errors at places"),
    "unseen_variance": _Description("further share of the background at places never seen"),
    "unseen_nugget": _Description("further nugget over sd squared at places never seen"),
    "unseen_reach": _Description("distance within which a place counts as an anchor's", "km"),
}
# The numbers that a file of format 1 lacks, with the values under which it gives its own maps.
_IN_FORMAT_1 = {
    "tail_heaviness": 0.0,
    "site_variance": 0.0,
    **{f"unseen_{name}": value for name, value in Unseen()._asdict().items()},
}
# What changes from year to year, by the fields of `Era`.
_ERAS = {
    "scale": _Description("factor of the whole covariance"),
    "noise": _Description("further nugget of one station", _SQUARED),
    "station_share": _Description("mean of one over the number of stations in a value"),
}


def _numbers(learned: Learned) -> dict[str, float]:
    """Return the single numbers of a learned covariance, by their names in the file."""
    return {
        **learned.background._asdict(),
        **{f"log_{name}": value for name, value in learned.smoothness._asdict().items()},
        **learned.shrinkage._asdict(),
        **{f"unseen_{name}": value for name, value in learned.unseen._asdict().items()},
        "exact_nugget": learned.exact_nugget,
        "moving_share": learned.moving_share,
        "level_variance": learned.level_variance,
        "tail_heaviness": learned.tail_heaviness,
    }


def covariance_dataset(
    learned: Learned, units: str, squared: str, attrs: dict[str, Any]
) -> xr.Dataset:
    """Lay out a learned covariance as a dataset that `write_covariance` can write.

    `units` are those of the modelled values, and `squared` those of their square. `attrs` go into
    the global attributes.
    """

    def described(long_name: str, own_units: str = "1", **more: str) -> dict[str, Any]:
        if own_units == _SQUARED:
            own_units = squared
        if involves_temperature(own_units):
            more["units_metadata"] = DIFFERENCE
        return {"long_name": long_name, "units": own_units} | more

    lon, lat = learned.anchors.T
    months = learned.months.astype(np.int32)
    coords = {
        "month": ("season", months, described("calendar month, or 0 for one field a year")),
        "year": ("era", learned.years.astype(np.int32), described("year")),
        "lon": ("anchor", lon, described("longitude", "degrees_east", standard_name="longitude")),
        "lat": ("anchor", lat, described("latitude", "degrees_north", standard_name="latitude")),
    }
    field = "season", "anchor"
    variables: dict[str, Any] = {
        "sd": (field, learned.sd, described("standard deviation that scales the model", units)),
        "nugget": (field, learned.nugget, described("nugget of one station over sd squared")),
        "departure": (
            (*field, "other_anchor"),
            learned.departure * np.float32(QUANTUM),
            described("whitened covariance of the anchors, less the identity"),
        ),
    }
    # The last row of the eras serves every year that has none of its own.
    for name, column in zip(Era._fields, learned.eras.T, strict=True):
        long_name, own_units = _ERAS[name]
        variables[name] = "era", column[:-1], described(long_name, own_units)
        usual = described(f"{long_name} in other years", own_units)
        variables[f"usual_{name}"] = (), column[-1], usual
    for name, value in _numbers(learned).items():
        variables[name] = (), value, described(*_NUMBERS[name])
    title = "Covariance learned by crugp"
    marks = {"Conventions": "CF-1.8 CF-1.11", "title": title, "history": title}
    return _encoded(xr.Dataset(variables, coords, attrs | marks | {_MARK: np.int32(FORMAT)}))


def _encoded(dataset: xr.Dataset) -> xr.Dataset:
    """Set how each variable is stored, in place, and return the dataset.

    The departure is most of the file. It is made of whole multiples of QUANTUM, so packing it into
    two bytes loses nothing.
    """
    for variable in dataset.variables.values():
        variable.encoding["_FillValue"] = None
    dataset["departure"].encoding |= {
        "dtype": "int16",
        "scale_factor": np.float32(QUANTUM),
        "_FillValue": np.int16(-32768),
        "zlib": True,
        "complevel": 1,
        "chunksizes": (1, *dataset["departure"].shape[1:]),
    }
    return dataset


def write_covariance(path: Path, dataset: xr.Dataset) -> None:
    """Write what `covariance_dataset` or `read_covariance` returned, whole or not at all."""
    with atomic(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4")


def is_covariance(given: object) -> bool:
    """Tell whether a path or a dataset is a saved covariance, and not data."""
    if not isinstance(given, Path):
        return isinstance(given, xr.Dataset) and _MARK in given.attrs
    try:
        if not given.is_file():
            return False
        with netCDF4.Dataset(given) as file:
            return _MARK in file.ncattrs()
    except OSError:
        return False


def read_covariance(given: Any, name: str) -> xr.Dataset:
    """Load and check a saved covariance, given as a path or a dataset that `is_covariance`.

    One that is damaged or of a later format raises an InputError, which calls it `name`. The
    result keeps its format, and any variables that `learned_of` does not read, unchecked.
    """
    mend = "Learn it again, with `learn_from` set to data or left out."
    try:
        dataset = xr.load_dataset(given, engine="netcdf4") if isinstance(given, Path) else given
        if dataset.attrs[_MARK] not in range(1, FORMAT + 1):
            raise InputError(f"{name}: another version of crugp saved this covariance. {mend}")
        is_whole = all(np.isfinite(dataset[each].values).all() for each in _own_variables(dataset))
        is_valid = is_whole and "units" in dataset["sd"].attrs and learned_of(dataset).is_valid()
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(f"{name}: this saved covariance is damaged, or was edited. {mend}")
    return _encoded(dataset.drop_encoding())


def _own_variables(dataset: xr.Dataset) -> list[str]:
    """Name the variables of a dataset that `learned_of` reads."""
    of_places = ["lon", "lat", "month", "sd", "nugget", "departure"]
    of_eras = ["year", *_ERAS, *(f"usual_{name}" for name in _ERAS)]
    return [*of_places, *of_eras, *_saved_numbers(dataset)]


def _saved_numbers(dataset: xr.Dataset) -> list[str]:
    """Name the single numbers that a dataset of its format holds."""
    lacking = _IN_FORMAT_1 if dataset.attrs[_MARK] == 1 else {}
    return [name for name in _NUMBERS if name not in lacking]


def learned_of(dataset: xr.Dataset) -> Learned:
    """Rebuild the learned covariance that `covariance_dataset` laid out."""
    numbers = _IN_FORMAT_1 | {name: float(dataset[name]) for name in _saved_numbers(dataset)}
    eras = [np.append(dataset[name], dataset[f"usual_{name}"]) for name in Era._fields]
    return Learned(
        anchors=np.column_stack([dataset["lon"], dataset["lat"]]),
        months=dataset["month"].values.astype(int),
        sd=dataset["sd"].values,
        nugget=dataset["nugget"].values,
        exact_nugget=numbers["exact_nugget"],
        departure=np.round(dataset["departure"].values / QUANTUM).astype(np.int16),
        moving_share=numbers["moving_share"],
        background=Background._make(numbers[name] for name in Background._fields),
        smoothness=Smoothness._make(numbers[f"log_{name}"] for name in Smoothness._fields),
        shrinkage=Shrinkage._make(numbers[name] for name in Shrinkage._fields),
        years=dataset["year"].values.astype(int),
        eras=np.column_stack(eras),
        level_variance=numbers["level_variance"],
        tail_heaviness=numbers["tail_heaviness"],
        unseen=Unseen._make(numbers[f"unseen_{name}"] for name in Unseen._fields),
    )
