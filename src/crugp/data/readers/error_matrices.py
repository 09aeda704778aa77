"""Read covariances between the errors of places, in HadCRUT5's layout: (time, place, place)."""

import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from crugp.data.readers.grids.packing import LEAST_FLOAT_FILL, Unpacker
from crugp.data.readers.grids.time_names import time_name
from crugp.data.readers.sources import files_of
from crugp.data.space.places import Floats, Indices, Points, check_coordinates, same_places
from crugp.errors import InputError
from crugp.progress import progress

log = logging.getLogger(__name__)

# How the name, standard name or units of a coordinate start, in lower case.
_LONGITUDE = r"lon(gitude)?s?(_|\d|$)|degrees?_?e"
_LATITUDE = r"lat(itude)?s?(_|\d|$)|degrees?_?n"


def matrix_field(spec: str, main: Field) -> Field:
    """Open `spec`, which is `file` or `file:name`, as the error covariances of the field `main`.

    The result's `read` takes a window of rows and columns, and gives (step, row, column) in the
    square of `main`'s units.
    """
    origin, name = split_variable(spec)
    files = unpacked(files_of(origin))
    netcdf = [file for file in files if file.kind == "netcdf"]
    if not netcdf:
        raise formats.unreadable(files[0].origin, files[0].kind, "NetCDF for `error_covariance`")
    field = joined(_field_of_file(file, name, main) for file in progress(netcdf, "Opening"))
    if field.steps and len(np.unique(field.steps.middles)) < len(field.steps):
        raise InputError(f"{origin}: `error_covariance` has a date twice. Give each once.")
    if "1" in (field.units, main.units):
        log.warning("%s: taking %s to be in %s's units, squared.", origin, field.name, main.name)
    return replace(field, origin=origin)


class _SquareVariable(NamedTuple):
    """A variable that holds matrices, and the dimensions of their rows and columns."""

    name: str
    rows: Hashable
    columns: Hashable


@dataclass(frozen=True)
class _MatrixReader:
    """Reads a lazy (time, row, column) or (row, column), times the `factor` for its units."""

    variable: xr.Variable
    unpack: Unpacker
    factor: float

    def __call__(self, steps: Indices, window: Window) -> Floats:
        is_dated = self.variable.ndim > 2
        keys = [(step, *window) if is_dated else window for step in steps]
        try:
            stored = [self.variable[key].values for key in keys]
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"{self.unpack.warn.label} is damaged ({error}). Copy or download the file again."
            ) from None
        values = self.unpack(np.array(stored))
        values[np.abs(values) > LEAST_FLOAT_FILL] = np.nan  # HadCRUT5 does not declare its fill
        values *= self.factor
        return values


def _field_of_file(file: File, wanted: str | None, main: Field) -> Field:
    """Return the matrices of one file, which is left closed until they are read."""
    ((origin, dataset),) = open_netcdf(file).items()
    matrix = _choose_matrix(dataset, wanted, origin)
    name = matrix.name
    places = _checked_places(dataset, matrix, origin)
    time = time_name(dataset, name)
    steps = times.read_steps(dataset, time, origin) if time else None

    variable = dataset.variables[name]
    time_dims = dataset[time].dims if time else ()
    dims = (*time_dims, matrix.rows, matrix.columns)
    for dim in set(variable.dims) - set(dims):
        if variable.sizes[dim] > 1:
            raise InputError(f"{origin}: {name} has several values of {dim}. Save one.")
        variable = variable.isel({dim: 0})
    if variable.dims != dims:
        variable = variable.transpose(*dims, missing_dims="ignore")

    given = units.tidy_units(attribute(variable, "units"))
    squared = units.square_of(main.units)
    factor = 1.0 if "1" in (given, main.units) else units.conversion_factor(given, squared)
    if factor is None:
        raise InputError(
            f"{origin}: `error_covariance` ({name}) is in {given}. Give it in {squared}."
        )
    read = _MatrixReader(variable, Unpacker(f"{origin}: {name}", variable), factor)
    dataset.close()  # A record has thousands of files.
    return Field(origin, name, places, steps, read, units=given, close=dataset.close)


def _choose_matrix(dataset: xr.Dataset, wanted: str | None, origin: str) -> _SquareVariable:
    """Return the variable `wanted`, or else the only one that is square along its places."""
    matrices = {}
    for name in map(str, dataset.data_vars):
        if matrix := _as_matrix(dataset, name):
            matrices[name] = matrix
    if not matrices:
        raise InputError(
            f"{origin} has no matrix for `error_covariance`. Give a variable of (time, place, "
            "place), with the places' longitudes and latitudes. An sd goes in `observation_error`."
        )
    if not wanted and len(matrices) == 1:
        return next(iter(matrices.values()))
    chosen = find_name(wanted, matrices) if wanted else None
    if not chosen:
        raise InputError(
            f"{origin}: set `error_covariance` to FILE:NAME, with one of: {listing(matrices)}."
        )
    return matrices[chosen]


def _as_matrix(dataset: xr.Dataset, name: str) -> _SquareVariable | None:
    """Find a variable's dimension of places and another as long, or return None."""
    if name.endswith(("bnds", "bounds")):
        return None
    sizes = dataset.variables[name].sizes
    for rows in sizes:
        as_long = [dim for dim in sizes if dim != rows and sizes[dim] == sizes[rows]]
        if as_long and _places_along(dataset, rows):
            return _SquareVariable(name, rows, columns=as_long[-1])
    return None


def _checked_places(dataset: xr.Dataset, matrix: _SquareVariable, origin: str) -> Points:
    """Return the places of the rows, which must be distinct and the same as the columns'."""
    label = f"{origin}: {matrix.name}"
    places = _places_along(dataset, matrix.rows)
    assert places is not None
    check_coordinates(places.lon, places.lat, origin)
    of_columns = _places_along(dataset, matrix.columns)
    if of_columns and not same_places(places, of_columns):
        raise InputError(f"{label} lists other places in its columns. Match its rows.")
    if len(np.unique(places.lon % 360 + 1j * places.lat)) < len(places.lon):
        raise InputError(f"{label} lists a place twice, so its row is unknown. Keep one.")
    return places


def _places_along(dataset: xr.Dataset, dim: Hashable) -> Points | None:
    """Return the places listed along a dimension, or None if it lacks longitudes or latitudes."""

    def coordinate(pattern: str) -> Floats | None:
        for name, variable in dataset.variables.items():
            clues = str(name), attribute(variable, "standard_name"), attribute(variable, "units")
            if variable.dims == (dim,) and any(re.match(pattern, clue.lower()) for clue in clues):
                return Unpacker(str(name), variable)(variable.values)
        return None

    lon = coordinate(_LONGITUDE)
    lat = coordinate(_LATITUDE)
    return None if lon is None or lat is None else Points(lon, lat)
