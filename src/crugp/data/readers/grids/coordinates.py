"""Find where the values of a NetCDF variable lie, with or without CF attributes."""

import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from crugp.data import limits
from crugp.data.readers.grids import grid_mappings
from crugp.data.readers.grids.attributes import attribute, bounds_of
from crugp.data.readers.grids.packing import Unpacker
from crugp.data.space.places import Floats, Grid, Points, check_coordinates, stray_positions, wrap
from crugp.errors import InputError

log = logging.getLogger(__name__)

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


@dataclass(frozen=True)
class CoordinateFrame:
    """The variables that place a field. With a `mapping`, x and y are not yet degrees."""

    x: str
    y: str
    dims: tuple[Hashable, ...]
    mapping: str | None = None
    is_guess: bool = False
    meridian: float = 0.0  # where longitude starts, in degrees east of Greenwich
    unit: float = 1.0  # of angles that name no unit, in degrees


def find_frame(dataset: xr.Dataset, name: Hashable) -> CoordinateFrame | None:
    """Prefer true longitudes and latitudes; then a grid mapping; then bare x and y."""
    variable = dataset[name]
    listed = {*attribute(variable, "coordinates").split(), *variable.coords}
    nearby = {
        str(other): candidate
        for other, candidate in dataset.variables.items()
        if other != name
        and candidate.ndim
        and candidate.dtype.kind in "iuf"
        and set(candidate.dims) <= set(variable.dims)
    }

    def best(kind: str) -> str | None:
        merits = {other: _merit(other, nearby[other], kind) for other in nearby}
        found = [other for other in nearby if merits[other]]
        return max(found, key=lambda other: (other in listed, merits[other]), default=None)

    def frame(
        x: str, y: str, mapping: str | None = None, is_guess: bool = False
    ) -> CoordinateFrame:
        dims = tuple(dict.fromkeys(nearby[y].dims[-2:] + nearby[x].dims[-2:]))
        return CoordinateFrame(x, y, dims, mapping, is_guess, *angles or ())

    lon, lat = best("longitude"), best("latitude")
    x, y = _plane_axis(nearby, "X") or lon, _plane_axis(nearby, "Y") or lat
    mapping = _mapping_name(dataset, variable)
    if angles := grid_mappings.angular_frame(dataset[mapping]) if mapping else None:
        mapping = None
    if lon and lat and not (mapping and _need_mapping(dataset, lon, lat, mapping)):
        return frame(lon, lat)
    return frame(x, y, mapping, is_guess=not (mapping or angles)) if x and y else None


def read_places(dataset: xr.Dataset, frame: CoordinateFrame, origin: str) -> Grid | Points:
    """The places, with their dimensions in the order of `frame.dims`."""
    sizes = [dataset.sizes[dim] for dim in frame.dims]
    if not all(sizes):
        raise InputError(f"{origin}: its grid has no cells. Check how the file was written.")
    are_axes = dataset[frame.x].ndim == dataset[frame.y].ndim == 1 and len(sizes) == 2
    count = max(sizes) if are_axes and not frame.mapping else np.prod(sizes, dtype=float)
    limits.check(count, limits.CELLS, f"{origin}: cells in one step", "Cut the file down first.")
    x, y = (_values(dataset, name, frame) for name in (frame.x, frame.y))
    if frame.mapping:
        axes = [dataset[frame.x], dataset[frame.y]]
        lon, lat = grid_mappings.unproject(dataset[frame.mapping], axes, x, y, origin)
    else:
        if frame.is_guess:
            _check_guess(dataset, frame, x, y, origin)
        lon, lat = _degrees(x, dataset[frame.x], frame), _degrees(y, dataset[frame.y], frame)
        if are_axes:
            bounds = [_bounds(dataset, name, frame) for name in (frame.x, frame.y)]
            return Grid.of(lon.ravel(), lat.ravel(), origin, *bounds)
    lon, lat = np.broadcast_arrays(lon, lat)
    if (is_stray := stray_positions(lon, lat)).any():
        log.warning(
            "%s: %d of the positions are impossible, such as %g°E %g°N, and are left out.",
            *(origin, is_stray.sum(), lon[is_stray][0], lat[is_stray][0]),
        )
        lon, lat = np.where(is_stray, np.nan, lon), np.where(is_stray, np.nan, lat)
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


def latitude_first(dataset: xr.Dataset, frame: CoordinateFrame) -> CoordinateFrame:
    """Swap the dimensions of 2-D coordinates that spell out a regular grid as (lon, lat)."""
    lon = dataset.variables[frame.x]
    if lon.ndim == 2 and lon.dims == frame.dims and lon.size and np.ptp(lon[0].values) == 0:
        return replace(frame, dims=frame.dims[::-1])
    return frame


def is_coordinate(name: str, variable: xr.Variable) -> bool:
    return max(_merit(name, variable, kind) for kind in _NAMES) > 1


def _merit(name: str, variable: xr.Variable, kind: str) -> int:
    standard_name, long_name = (
        attribute(variable, key).lower() for key in ("standard_name", "long_name")
    )
    if standard_name == kind:
        return 4
    if any(re.fullmatch(_ROTATED, text) for text in (name.lower(), standard_name, long_name)):
        return 0
    if re.fullmatch(_UNITS[kind], attribute(variable, "units"), re.IGNORECASE):
        return 3
    if re.fullmatch(_NAMES[kind], name, re.IGNORECASE) and not re.search("bnds|bounds", name):
        return 2 if len(name) <= 4 or name.lower() == kind else 1
    return int(long_name == kind)


def _need_mapping(dataset: xr.Dataset, lon: str, lat: str, mapping: str) -> bool:
    """Whether lon and lat are really rotated axes, or were never filled in."""
    first = dataset.variables[lon]
    if first.ndim == 2:
        return first.size < limits.CELLS and not (np.abs(first.values) < 1e19).any()
    return (
        first.dims != dataset[lat].dims
        and attribute(first, "standard_name") != "longitude"
        and "rotated" in attribute(dataset[mapping], "grid_mapping_name")
    )


def _plane_axis(nearby: dict[str, xr.Variable], axis: str) -> str | None:
    for name, variable in nearby.items():
        names = name, attribute(variable, "standard_name")
        if attribute(variable, "axis").upper() == axis or any(
            re.fullmatch(_PLANE_NAMES[axis], text, re.IGNORECASE) for text in names
        ):
            return name
    return None


def _mapping_name(dataset: xr.Dataset, variable: xr.DataArray) -> str | None:
    """The variable that describes the coordinate system, if there is one. A projection first."""
    named = attribute(variable, "grid_mapping").partition(":")[0]
    keys = {"grid_mapping_name", *grid_mappings.WKT_KEYS, *grid_mappings.OTHER_KEYS}
    kinds = {
        str(name): attribute(dataset.variables[name], "grid_mapping_name")
        for name in ([named] if named in dataset.variables else dataset.variables)
        if keys & set(dataset.variables[name].attrs)
    }
    return min(kinds, key=lambda name: kinds[name] == "latitude_longitude", default=None)


def _values(dataset: xr.Dataset, name: str, frame: CoordinateFrame) -> Floats:
    """A coordinate, shaped to broadcast over the frame."""
    variable = dataset.variables[name]
    variable = variable.isel({dim: 0 for dim in variable.dims if dim not in frame.dims})
    stored = variable.set_dims(frame.dims).values
    values = _as_typed(Unpacker(name, variable, use_range=False)(stored), stored.dtype)
    is_fill = np.abs(values) > 1e19
    if not frame.mapping:
        is_fill |= np.isin(values, (-999, -9999))
    return np.where(is_fill, np.nan, values)


def _bounds(dataset: xr.Dataset, name: str, frame: CoordinateFrame) -> Floats | None:
    if (bounds := bounds_of(dataset, name)) is None:
        return None
    values = _as_typed(bounds.values.astype(float).reshape(-1, 2), bounds.dtype)
    return _degrees(values, dataset[name], frame)


def _as_typed(values: Floats, stored: np.dtype) -> Floats:
    """Undo single precision, so that 0.1 is 0.1 and not 0.10000000149."""
    if stored.kind != "f" or stored.itemsize != 4:
        return values
    single, typed = values.astype(np.float32), values
    for decimals in (5, 4, 3, 2):
        rounded = values.round(decimals)
        typed = np.where(rounded.astype(np.float32) == single, rounded, typed)
    return typed


def _degrees(values: Floats, variable: xr.DataArray, frame: CoordinateFrame) -> Floats:
    """East of Greenwich, or north."""
    units = attribute(variable, "units").lower()
    if units.startswith("rad"):
        values = np.degrees(values)
    elif units.startswith(("grad", "gon")):
        values = values * 0.9
    elif not units.startswith("deg"):
        values = values * frame.unit
    if re.fullmatch(f"{_DEGREES}(w|west|s|south)", units):
        values = -values
    return values + frame.meridian * (variable.name == frame.x)


def _check_guess(
    dataset: xr.Dataset, frame: CoordinateFrame, x: Floats, y: Floats, origin: str
) -> None:
    """Bare x and y pass for degrees only if nothing speaks against it."""
    names = (frame.x, frame.y)
    clues = [attribute(dataset[n], key) for n in names for key in ("standard_name", "long_name")]
    units = [attribute(dataset[name], "units").lower() for name in names]
    if (
        any(re.fullmatch(f"{_ROTATED}|projection.*", text.lower()) for text in (*names, *clues))
        or any(unit and not unit.startswith("deg") for unit in units)
        or np.abs(y).max() > 90
        or all(v.min() in (0, 1) and (np.diff(np.sort(v.ravel())) == 1).all() for v in (x, y))
    ):
        raise InputError(
            f"{origin}: {frame.x} and {frame.y} are not longitude and latitude, and no "
            "grid_mapping says what they are. Add one, or add longitude and latitude variables."
        )
    log.warning("%s: taking %s as longitude and %s as latitude.", origin, *names)


def _cell_size(lon: Floats, lat: Floats) -> float:
    """The side, in degrees of arc, of a square as large as a typical cell."""
    sides = []
    for x, y in ((lon, lat), (lon.T, lat.T)):
        east = wrap(np.diff(x, axis=0)) * np.cos(np.radians(y[1:]))
        distances = np.hypot(east, np.diff(y, axis=0))
        if (distances > 0).any():
            sides.append(np.median(distances[distances > 0]))
    return float(np.exp(np.log(sides).mean())) if sides else 0.0
