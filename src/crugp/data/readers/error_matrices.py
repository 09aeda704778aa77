"""Covariances between the errors of places, in HadCRUT5's layout: (time, place, place)."""

import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from crugp.data import units
from crugp.data.fetch import formats
from crugp.data.fetch.inputs import split_variable
from crugp.data.fetch.unpack import File, unpacked
from crugp.data.field import Field, Window, find_name, listing
from crugp.data.readers.grids import times
from crugp.data.readers.grids.attributes import attribute
from crugp.data.readers.grids.join import joined
from crugp.data.readers.grids.netcdf import open_netcdf
from crugp.data.readers.grids.packing import Unpacker
from crugp.data.readers.grids.time_names import time_names
from crugp.data.readers.sources import files_of
from crugp.data.space.places import Floats, Indices, Points, check_coordinates, same_places
from crugp.errors import InputError
from crugp.progress import progress

log = logging.getLogger(__name__)

_LEAST_FILL = 1e19  # HadCRUT5 leaves NetCDF's own fill undeclared.


def matrix_field(spec: str, main: Field) -> Field:
    """A field whose `read` takes a window of rows and columns, in the square of `main`'s units."""
    origin, name = split_variable(spec)
    files = unpacked(files_of(origin))
    netcdf = [file for file in files if file.kind == "netcdf"]
    if not netcdf:
        raise formats.unreadable(files[0].origin, files[0].kind, "NetCDF for `error_covariance`")
    field = joined(_of_file(file, name, main) for file in progress(netcdf, "Opening"))
    if field.steps and len(np.unique(field.steps.middles)) < len(field.steps):
        raise InputError(f"{origin}: `error_covariance` has a date twice. Give each once.")
    if "1" in (field.units, main.units):
        log.warning("%s: taking %s to be in %s's units, squared.", origin, field.name, main.name)
    return replace(field, origin=origin)


@dataclass(frozen=True)
class _Matrices:
    variable: xr.Variable
    unpack: Unpacker
    factor: float

    def __call__(self, steps: Indices, window: Window) -> Floats:
        is_dated = self.variable.ndim > 2
        try:
            stored = [self.variable[(step,) * is_dated + window].values for step in steps]
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"{self.unpack.warn.label} is damaged ({error}). Copy or download the file again."
            ) from None
        values = self.unpack(np.array(stored))
        values[np.abs(values) > _LEAST_FILL] = np.nan
        values *= self.factor
        return values


def _of_file(file: File, wanted: str | None, main: Field) -> Field:
    origin, dataset = next(iter(open_netcdf(file).items()))
    name, (rows, columns) = _choose(dataset, wanted, origin)
    places, other = (_places_along(dataset, dim) for dim in (rows, columns))
    assert places is not None
    check_coordinates(places.lon, places.lat, origin)
    if other and not same_places(places, other):
        raise InputError(f"{origin}: {name} lists other places in its columns. Match its rows.")
    if len(np.unique(places.lon % 360 + 1j * places.lat)) < len(places.lon):
        raise InputError(f"{origin}: {name} lists a place twice, so its row is unknown. Keep one.")

    variable = dataset.variables[name]
    time = next(iter(time_names(dataset, dataset[name])), None)
    steps = times.read_steps(dataset, time, origin) if time else None
    kept = (*(dataset[time].dims if time else ()), rows, columns)
    for dim in set(variable.dims) - set(kept):
        if variable.sizes[dim] > 1:
            raise InputError(f"{origin}: {name} has several values of {dim}. Save one.")
        variable = variable.isel({dim: 0})
    given = units.tidy_units(attribute(variable, "units"))
    squared = units.square_of(main.units)
    factor = 1.0 if "1" in (given, main.units) else units.conversion_factor(given, squared)
    if factor is None:
        raise InputError(
            f"{origin}: `error_covariance` ({name}) is in {given}. Give it in {squared}."
        )
    if variable.dims != kept:
        variable = variable.transpose(*kept, missing_dims="ignore")
    read = _Matrices(variable, Unpacker(f"{origin}: {name}", variable), factor)
    dataset.close()  # A record has thousands of files.
    return Field(origin, name, places, steps, read, given, close=dataset.close)


def _choose(
    dataset: xr.Dataset, wanted: str | None, origin: str
) -> tuple[str, tuple[Hashable, Hashable]]:
    """The matrix's name, and the dimensions of its rows and columns."""
    matrices = {}
    for name, variable in dataset.data_vars.items():
        for rows in (dim for dim in variable.dims if _places_along(dataset, dim)):
            size = variable.sizes[rows]
            alike = [dim for dim in variable.dims if dim != rows and variable.sizes[dim] == size]
            if alike and not str(name).endswith(("bnds", "bounds")):
                matrices[str(name)] = rows, alike[-1]
                break
    if not matrices:
        raise InputError(
            f"{origin} has no matrix for `error_covariance`. Give a variable of (time, place, "
            "place), with the places' longitudes and latitudes. An sd goes in `observation_error`."
        )
    chosen = find_name(wanted, matrices) if wanted else min(matrices) * (len(matrices) == 1)
    if not chosen:
        raise InputError(
            f"{origin}: set `error_covariance` to FILE:NAME, with one of: {listing(matrices)}."
        )
    return chosen, matrices[chosen]


def _places_along(dataset: xr.Dataset, dim: Hashable) -> Points | None:
    def find(pattern: str) -> Floats | None:
        for name, variable in dataset.variables.items():
            words = name, attribute(variable, "standard_name"), attribute(variable, "units")
            if variable.dims == (dim,) and any(re.match(pattern, str(w).lower()) for w in words):
                return Unpacker(str(name), variable)(variable.values)
        return None

    lon = find(r"lon(gitude)?s?(_|\d|$)|degrees?_?e")
    lat = find(r"lat(itude)?s?(_|\d|$)|degrees?_?n")
    return None if lon is None or lat is None else Points(lon, lat)
