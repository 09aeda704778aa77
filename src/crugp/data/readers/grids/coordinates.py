"""Find where the values of a NetCDF variable lie, with or without CF attributes.

`find_frame` chooses the variables that place a field, and `read_places` reads them as degrees.
"""

import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import xarray as xr

from crugp.data import limits
from crugp.data.readers.grids import grid_mappings
from crugp.data.readers.grids.attributes import attribute, bounds_of, listed_coordinates
from crugp.data.readers.grids.packing import LEAST_FLOAT_FILL, Unpacker
from crugp.data.space.places import Floats, Grid, Points, check_coordinates, stray_positions, wrap
from crugp.errors import InputError

log = logging.getLogger(__name__)

# Usual names, with those of ocean and weather models: nav_lon, TLONG, XLONG, glamt.
_NAMES = {
    "longitude": r"(\w+_|[xtuvcg]|geo)?(lon|long|lng|longitude)s?(_\w+|\d)?|glam[tuvf]",
    "latitude": r"(\w+_|[xtuvcg]|geo)?(lat|latitude)s?(_\w+|\d)?|gphi[tuvf]",
}
# The possessive + keeps the s of "degrees" from passing for south.
_DEGREES = r"deg(rees?|s)?+[_ ]?"
_UNITS = {"longitude": f"{_DEGREES}(e|east|w|west)", "latitude": f"{_DEGREES}(n|north|s|south)"}
_PLANE_NAMES = {
    "X": r"x|xc|rlon|easting|projection_x_coordinate|grid_longitude",
    "Y": r"y|yc|rlat|northing|projection_y_coordinate|grid_latitude",
}
_ROTATED = r"rl(on|at)|grid_l(ongitude|atitude)|.*rotated.*"

# Codes for a missing longitude or latitude. On a projection they could be real metres.
_NO_POSITION = (-999, -9999)


@dataclass(frozen=True)
class CoordinateFrame:
    """The variables `x` and `y` that place a field, and the field's dimensions of space.

    With a `mapping`, which names a CF grid mapping, x and y are not yet degrees. `is_guess` says
    that they are a bare x and y, which nothing shows to be longitude and latitude.
    """

    x: str
    y: str
    dims: tuple[Hashable, ...]
    mapping: str | None = None
    is_guess: bool = False
    angles: grid_mappings.AngleConvention = grid_mappings.DEGREES_FROM_GREENWICH


class _CoordinateSign(IntEnum):
    """What shows a variable to be a longitude or a latitude, from the least sure to the surest."""

    NOTHING = 0
    HINT = 1  # a long name, or a name such as station_lon
    NAME = 2
    UNITS = 3
    STANDARD_NAME = 4


def find_frame(dataset: xr.Dataset, name: Hashable) -> CoordinateFrame | None:
    """Return the variables that place the variable `name`, or None if there are none.

    True longitudes and latitudes come first; then the axes of a grid mapping; then bare x and y.
    """
    variable = dataset[name]
    nearby = {
        str(other): candidate
        for other, candidate in dataset.variables.items()
        if other != name
        and candidate.ndim
        and candidate.dtype.kind in "iuf"
        and set(candidate.dims) <= set(variable.dims)
    }
    listed = listed_coordinates(variable)
    lon = _likeliest(nearby, listed, "longitude")
    lat = _likeliest(nearby, listed, "latitude")

    mapping = _mapping_name(dataset, variable)
    angles = grid_mappings.angle_convention(dataset[mapping]) if mapping else None
    if angles:
        mapping = None  # it projects nothing
    if lon and lat and not (mapping and _need_mapping(dataset, lon, lat, mapping)):
        frame = CoordinateFrame(lon, lat, _dims_of(nearby[lon], nearby[lat]))
    else:
        x = _plane_axis(nearby, "X") or lon
        y = _plane_axis(nearby, "Y") or lat
        if not (x and y):
            return None
        dims = _dims_of(nearby[x], nearby[y])
        frame = CoordinateFrame(x, y, dims, mapping, is_guess=not (mapping or angles))
    return replace(frame, angles=angles) if angles else frame


def latitude_first(dataset: xr.Dataset, frame: CoordinateFrame) -> CoordinateFrame:
    """Swap the dimensions of 2-D coordinates that spell out a regular grid as (lon, lat)."""
    lon = dataset.variables[frame.x]
    if lon.ndim == 2 and lon.dims == frame.dims and lon.size and np.ptp(lon[0].values) == 0:
        return replace(frame, dims=frame.dims[::-1])
    return frame


def is_coordinate(name: str, variable: xr.Variable) -> bool:
    """Say whether a variable is surely a longitude or a latitude, and so nothing to map."""
    return any(_sign_of(name, variable, kind) > _CoordinateSign.HINT for kind in _NAMES)


def read_places(dataset: xr.Dataset, frame: CoordinateFrame, origin: str) -> Grid | Points:
    """Return a frame's places in degrees, with their dimensions in the order of `frame.dims`.

    They are a grid if they lie along meridians and parallels, and otherwise points.
    """
    sizes = [dataset.sizes[dim] for dim in frame.dims]
    if not all(sizes):
        raise InputError(f"{origin}: its grid has no cells. Check how the file was written.")
    are_axes = dataset[frame.x].ndim == dataset[frame.y].ndim == 1 and len(sizes) == 2
    # Of a plain grid only the axes are held, and later only a window of it is read.
    count = max(sizes) if are_axes and not frame.mapping else np.prod(sizes, dtype=float)
    limits.check(count, limits.CELLS, f"{origin}: cells in one step", "Cut the file down first.")
    x = _coordinate_values(dataset, frame.x, frame)
    y = _coordinate_values(dataset, frame.y, frame)
    if frame.mapping:
        axes = [dataset[frame.x], dataset[frame.y]]
        lon, lat = grid_mappings.unproject(dataset[frame.mapping], axes, x, y, origin)
        return _places_of_positions(lon, lat, frame, origin)

    if frame.is_guess:
        _check_guess(dataset, frame, x, y, origin)
    lon = _degrees(x, dataset[frame.x], frame)
    lat = _degrees(y, dataset[frame.y], frame)
    if not are_axes:
        return _places_of_positions(lon, lat, frame, origin)
    lon_bounds = _bounds_in_degrees(dataset, frame.x, frame)
    lat_bounds = _bounds_in_degrees(dataset, frame.y, frame)
    return Grid.of(lon.ravel(), lat.ravel(), origin, lon_bounds, lat_bounds)


def _likeliest(nearby: dict[str, xr.Variable], listed: set[Hashable], kind: str) -> str | None:
    """Return the best "longitude" or "latitude". One `listed` as a coordinate beats any other."""
    signs = {name: _sign_of(name, variable, kind) for name, variable in nearby.items()}
    found = [name for name in nearby if signs[name]]
    return max(found, key=lambda name: (name in listed, signs[name]), default=None)


def _sign_of(name: str, variable: xr.Variable, kind: str) -> _CoordinateSign:
    """Return the surest sign that a variable is of `kind`, "longitude" or "latitude"."""
    standard_name = attribute(variable, "standard_name").lower()
    long_name = attribute(variable, "long_name").lower()
    if standard_name == kind:
        return _CoordinateSign.STANDARD_NAME
    if any(re.fullmatch(_ROTATED, text) for text in (name.lower(), standard_name, long_name)):
        return _CoordinateSign.NOTHING
    if re.fullmatch(_UNITS[kind], attribute(variable, "units"), re.IGNORECASE):
        return _CoordinateSign.UNITS
    if re.fullmatch(_NAMES[kind], name, re.IGNORECASE) and not re.search("bnds|bounds", name):
        is_bare = len(name) <= 4 or name.lower() == kind
        return _CoordinateSign.NAME if is_bare else _CoordinateSign.HINT
    return _CoordinateSign.HINT if long_name == kind else _CoordinateSign.NOTHING


def _dims_of(x: xr.Variable, y: xr.Variable) -> tuple[Hashable, ...]:
    """Return the dimensions of space, y's first. A third, as WRF's time, is not one of them."""
    return tuple(dict.fromkeys(y.dims[-2:] + x.dims[-2:]))


def _need_mapping(dataset: xr.Dataset, lon: str, lat: str, mapping: str) -> bool:
    """Say whether `lon` and `lat` were never filled in, or are really a rotated grid's axes."""
    longitudes = dataset.variables[lon]
    if longitudes.ndim == 2:
        is_loadable = longitudes.size < limits.CELLS
        return is_loadable and not (np.abs(longitudes.values) < LEAST_FLOAT_FILL).any()
    return (
        longitudes.dims != dataset[lat].dims
        and attribute(longitudes, "standard_name") != "longitude"
        and "rotated" in attribute(dataset[mapping], "grid_mapping_name")
    )


def _plane_axis(nearby: dict[str, xr.Variable], axis: str) -> str | None:
    """Return the first variable that is marked or named as the axis "X" or "Y", or None."""
    for name, variable in nearby.items():
        names = name, attribute(variable, "standard_name")
        is_named = any(re.fullmatch(_PLANE_NAMES[axis], text, re.IGNORECASE) for text in names)
        if is_named or attribute(variable, "axis").upper() == axis:
            return name
    return None


def _mapping_name(dataset: xr.Dataset, variable: xr.DataArray) -> str | None:
    """Return the grid mapping that a variable names, or else any other, a projection first."""
    named = attribute(variable, "grid_mapping").partition(":")[0]
    searched = [named] if named in dataset.variables else list(map(str, dataset.variables))
    keys = {"grid_mapping_name", *grid_mappings.WKT_KEYS, *grid_mappings.OTHER_KEYS}
    mappings = [name for name in searched if keys & set(dataset.variables[name].attrs)]

    def is_unprojected(name: str) -> bool:
        return attribute(dataset.variables[name], "grid_mapping_name") == "latitude_longitude"

    return min(mappings, key=is_unprojected, default=None)


def _coordinate_values(dataset: xr.Dataset, name: str, frame: CoordinateFrame) -> Floats:
    """Return a coordinate in its own units, with NaN for fills, shaped to broadcast over space."""
    variable = dataset.variables[name]
    variable = variable.isel({dim: 0 for dim in variable.dims if dim not in frame.dims})
    stored = variable.set_dims(frame.dims).values
    values = _as_typed(Unpacker(name, variable, use_range=False)(stored), stored.dtype)
    is_fill = np.abs(values) > LEAST_FLOAT_FILL
    if not frame.mapping:
        is_fill |= np.isin(values, _NO_POSITION)
    return np.where(is_fill, np.nan, values)


def _bounds_in_degrees(dataset: xr.Dataset, name: str, frame: CoordinateFrame) -> Floats | None:
    """Return the edges of an axis's cells as (cell, 2), or None if the file has none."""
    bounds = bounds_of(dataset, name)
    if bounds is None:
        return None
    values = _as_typed(bounds.values.astype(float).reshape(-1, 2), bounds.dtype)
    return _degrees(values, dataset[name], frame)


def _as_typed(values: Floats, stored: np.dtype) -> Floats:
    """Undo single precision, so that 0.1 is 0.1 and not 0.10000000149.

    Each value gets the fewest decimals, from 2 to 5, that are stored as the same number.
    """
    if stored.kind != "f" or stored.itemsize != 4:
        return values
    single = values.astype(np.float32)
    typed = values
    for decimals in (5, 4, 3, 2):
        rounded = values.round(decimals)
        typed = np.where(rounded.astype(np.float32) == single, rounded, typed)
    return typed


def _degrees(values: Floats, variable: xr.DataArray, frame: CoordinateFrame) -> Floats:
    """Turn angles in the units of `variable` into degrees east of Greenwich, or north."""
    units = attribute(variable, "units").lower()
    if units.startswith("rad"):
        values = np.degrees(values)
    elif units.startswith(("grad", "gon")):
        values = values * 0.9
    elif not units.startswith("deg"):
        values = values * frame.angles.unit
    if re.fullmatch(f"{_DEGREES}(w|west|s|south)", units):
        values = -values
    start = frame.angles.meridian if variable.name == frame.x else 0.0
    return values + start


def _check_guess(
    dataset: xr.Dataset, frame: CoordinateFrame, x: Floats, y: Floats, origin: str
) -> None:
    """Warn that bare x and y are taken as degrees, or stop if anything speaks against that."""

    def says_otherwise(name: str) -> bool:
        variable = dataset[name]
        texts = name, attribute(variable, "standard_name"), attribute(variable, "long_name")
        units = attribute(variable, "units").lower()
        if units and not units.startswith("deg"):
            return True
        return any(re.fullmatch(f"{_ROTATED}|projection.*", text.lower()) for text in texts)

    def counts_cells(values: Floats) -> bool:
        return values.min() in (0, 1) and bool((np.diff(np.sort(values.ravel())) == 1).all())

    if (
        says_otherwise(frame.x)
        or says_otherwise(frame.y)
        or np.abs(y).max() > 90
        or (counts_cells(x) and counts_cells(y))
    ):
        raise InputError(
            f"{origin}: {frame.x} and {frame.y} are not longitude and latitude, and no "
            "grid_mapping says what they are. Add one, or add longitude and latitude variables."
        )
    log.warning("%s: taking %s as longitude and %s as latitude.", origin, frame.x, frame.y)


def _places_of_positions(
    lon: Floats, lat: Floats, frame: CoordinateFrame, origin: str
) -> Grid | Points:
    """Check a position for each place, and return them as a grid if they spell one out."""
    lon, lat = np.broadcast_arrays(lon, lat)
    is_stray = stray_positions(lon, lat)
    if is_stray.any():
        log.warning(
            "%s: %d of the positions are impossible, such as %g°E %g°N, and are left out.",
            origin,
            is_stray.sum(),
            lon[is_stray][0],
            lat[is_stray][0],
        )
        lon = np.where(is_stray, np.nan, lon)
        lat = np.where(is_stray, np.nan, lat)
    check_coordinates(lon, lat, origin)
    is_placed = np.isfinite(lon) & np.isfinite(lat)
    if not is_placed.any():
        raise InputError(f"{origin}: {frame.x} and {frame.y} hold no positions. Mend them.")
    if unplaced := (~is_placed & ~is_stray).sum():
        log.warning("%s: %d places have no position, and are left out.", origin, unplaced)
    if lon.ndim == 1:
        return Points(lon, lat)
    if (lon == lon[:1]).all() and (lat == lat[:, :1]).all():
        return Grid.of(lon[0], lat[:, 0], origin)
    return Points(lon, lat, _cell_size(lon, lat))


def _cell_size(lon: Floats, lat: Floats) -> float:
    """Return the side, in degrees of arc, of a square as large as a typical cell of a 2-D grid.

    That is the geometric mean of the median spacings along the two dimensions.
    """
    sides = []
    for x, y in ((lon, lat), (lon.T, lat.T)):
        east = wrap(np.diff(x, axis=0)) * np.cos(np.radians(y[1:]))
        distances = np.hypot(east, np.diff(y, axis=0))
        if (distances > 0).any():
            sides.append(np.median(distances[distances > 0]))
    return float(np.exp(np.log(sides).mean())) if sides else 0.0
