"""A learned covariance as CF NetCDF, and back. docs/learned.md has the layout."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from crugp.covariance.learned.model import QUANTUM, Background, Era, Learned, Shrinkage, Smoothness
from crugp.data.assemble.quantity import DIFFERENCE
from crugp.data.units import involves_temperature
from crugp.errors import InputError
from crugp.files import atomic

FORMAT = 1
_MARK = "crugp_covariance_format"
_SQUARED = "squared"
# The name in the file, the meaning and the units of each single number, in the order of `_numbers`.
_NUMBERS = (
    ("smooth_variance", "variance of the background's Matern 3/2 kernel", "1"),
    ("smooth_range", "range of the background's Matern 3/2 kernel", "km"),
    ("rough_variance", "variance of the background's exponential kernel", "1"),
    ("rough_range", "range of the background's exponential kernel", "km"),
    ("constant", "variance of the background's constant", "1"),
    ("log_local_variance", "variance of a log variance from place to place", "1"),
    ("log_local_range", "range of a log variance from place to place", "km"),
    ("log_zonal_variance", "variance of a log variance between latitudes", "1"),
    ("weight", "weight of the record against the background at small scales", "1"),
    ("taper", "distance at which the taper halves the departure", "km"),
    ("bandwidth", "sd in months of the normal curve that pools seasons", "1"),
    ("exact_nugget", "factor of the nugget for methods that ignore location error", "1"),
    ("moving_share", "share of the background whose displacements HMC samples", "1"),
    ("level_variance", "variance of a field's level where the mean is not estimated", _SQUARED),
)
_ERAS = {
    "scale": ("factor of the whole covariance", "1"),
    "noise": ("further nugget of one station", _SQUARED),
    "station_share": ("mean of one over the number of stations in a value", "1"),
}


def _numbers(learned: Learned) -> tuple[float, ...]:
    others = learned.exact_nugget, learned.moving_share, learned.level_variance
    return *learned.background, *learned.smoothness, *learned.shrinkage, *others


def covariance_dataset(
    learned: Learned, units: str, squared: str, attrs: dict[str, Any]
) -> xr.Dataset:
    def described(meaning: str, own: str, **more: str) -> dict[str, Any]:
        own = squared if own == _SQUARED else own
        more |= {"units_metadata": DIFFERENCE} if involves_temperature(own) else {}
        return {"long_name": meaning, "units": own} | more

    lon, lat = learned.anchors.T
    coords = {
        "month": (
            "season",
            learned.months.astype(np.int32),
            described("calendar month, or 0 for one field a year", "1"),
        ),
        "year": ("era", learned.years.astype(np.int32), described("year", "1")),
        "lon": ("anchor", lon, described("longitude", "degrees_east", standard_name="longitude")),
        "lat": ("anchor", lat, described("latitude", "degrees_north", standard_name="latitude")),
    }
    field = "season", "anchor"
    variables: dict[str, Any] = {
        "sd": (field, learned.sd, described("standard deviation that scales the model", units)),
        "nugget": (field, learned.nugget, described("nugget of one station over sd squared", "1")),
        "departure": (
            (*field, "other_anchor"),
            learned.departure * np.float32(QUANTUM),
            described("whitened covariance of the anchors, less the identity", "1"),
        ),
    }
    for (name, (meaning, own)), column in zip(_ERAS.items(), learned.eras.T, strict=True):
        variables[name] = "era", column[:-1], described(meaning, own)
        variables[f"usual_{name}"] = (), column[-1], described(f"{meaning} in other years", own)
    for (name, meaning, own), value in zip(_NUMBERS, _numbers(learned), strict=True):
        variables[name] = (), value, described(meaning, own)
    title = "Covariance learned by crugp"
    marks = {"Conventions": "CF-1.8 CF-1.11", "title": title, "history": title}
    return _encoded(xr.Dataset(variables, coords, attrs | marks | {_MARK: np.int32(FORMAT)}))


def _encoded(dataset: xr.Dataset) -> xr.Dataset:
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
    with atomic(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4")


def is_covariance(given: object) -> bool:
    """Whether a path or a dataset is a saved covariance, and not data."""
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
    """A path or a dataset that `is_covariance`, in memory and checked."""
    mend = "Learn it again, with `learn_from` set to data or left out."
    try:
        dataset = xr.load_dataset(given, engine="netcdf4") if isinstance(given, Path) else given
        if dataset.attrs[_MARK] != FORMAT:
            raise InputError(f"{name}: another version of crugp saved this covariance. {mend}")
        is_whole = all(np.isfinite(each.values).all() for each in dataset.variables.values())
        is_valid = is_whole and "units" in dataset["sd"].attrs and learned_of(dataset).is_valid()
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(f"{name}: this saved covariance is damaged, or was edited. {mend}")
    return _encoded(dataset.drop_encoding())


def learned_of(dataset: xr.Dataset) -> Learned:
    numbers = iter(float(dataset[name]) for name, *_ in _NUMBERS)
    background = Background(*(next(numbers) for _ in Background._fields))
    smoothness = Smoothness(*(next(numbers) for _ in Smoothness._fields))
    shrinkage = Shrinkage(*(next(numbers) for _ in Shrinkage._fields))
    exact_nugget, moving_share, level_variance = numbers
    eras = [np.append(dataset[name], dataset[f"usual_{name}"]) for name in Era._fields]
    return Learned(
        anchors=np.column_stack([dataset["lon"], dataset["lat"]]),
        months=dataset["month"].values.astype(int),
        sd=dataset["sd"].values,
        nugget=dataset["nugget"].values,
        exact_nugget=exact_nugget,
        departure=np.round(dataset["departure"].values / QUANTUM).astype(np.int16),
        moving_share=moving_share,
        background=background,
        smoothness=smoothness,
        shrinkage=shrinkage,
        years=dataset["year"].values.astype(int),
        eras=np.column_stack(eras),
        level_variance=level_variance,
    )
