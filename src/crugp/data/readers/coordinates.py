"""Find where the values of a NetCDF variable lie, with or without CF attributes."""

import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from crugp.data import limits
from crugp.data.readers.fills import Decoder
from crugp.data.space.places import Floats, Grid, Points, check_coordinates, wrap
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
_METRES = {
    "km": 1000.0,
    "kilometer": 1000.0,
    "kilometre": 1000.0,
    "m": 1.0,
    "meter": 1.0,
    "metre": 1.0,
}


@dataclass(frozen=True)
class Frame:
    """The variables that place a field. With a `mapping`, x and y are not yet degrees."""

    x: str
    y: str
    dims: tuple[Hashable, ...]
    mapping: str | None = None
    is_guess: bool = False


def attribute(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """An attribute as text, wherever xarray has put it and whatever its letter case."""
    for attrs in (variable.attrs, variable.encoding):
        for name, value in attrs.items():
            if str(name).lower() == key:
                return str(value).strip()
    return ""


def bounds_name(dataset: xr.Dataset, name: Hashable) -> str | None:
    names = attribute(dataset.variables[name], "bounds"), f"{name}_bnds", f"{name}_bounds"
    return next((other for other in names if other in dataset.variables), None)


def bounds_of(dataset: xr.Dataset, name: str) -> np.ndarray | None:
    """Bounds as (cell, 2), in any order of dimensions and despite stray ones."""
    if (found := bounds_name(dataset, name)) is None:
        return None
    own, bounds = dataset.variables[name].dims, dataset.variables[found]
    extra = [dim for dim in bounds.dims if dim not in own]
    pair = [dim for dim in extra if bounds.sizes[dim] == 2]
    if not pair or not set(own) <= set(bounds.dims):
        return None
    bounds = bounds.isel({dim: 0 for dim in extra if dim != pair[-1]})
    return bounds.transpose(*own, pair[-1]).values.reshape(-1, 2)


def find_frame(dataset: xr.Dataset, name: Hashable) -> Frame | None:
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

    def frame(x: str, y: str, mapping: str | None = None, is_guess: bool = False) -> Frame:
        dims = tuple(dict.fromkeys(nearby[y].dims[-2:] + nearby[x].dims[-2:]))
        return Frame(x, y, dims, mapping, is_guess)

    lon, lat = best("longitude"), best("latitude")
    x, y = _plane_axis(nearby, "X") or lon, _plane_axis(nearby, "Y") or lat
    mapping = _mapping_name(dataset, variable)
    if lon and lat and not (mapping and _need_mapping(dataset, lon, lat, mapping)):
        return frame(lon, lat)
    return frame(x, y, mapping, is_guess=not mapping) if x and y else None


def read_places(dataset: xr.Dataset, frame: Frame, origin: str) -> Grid | Points:
    """The places, with their dimensions in the order of `frame.dims`."""
    sizes = [dataset.sizes[dim] for dim in frame.dims]
    if not all(sizes):
        raise InputError(f"{origin}: its grid has no cells. Check how the file was written.")
    are_axes = dataset[frame.x].ndim == dataset[frame.y].ndim == 1 and len(sizes) == 2
    count = max(sizes) if are_axes and not frame.mapping else np.prod(sizes, dtype=float)
    limits.check(count, limits.CELLS, f"{origin}: cells in one step", "Cut the file down first.")
    x, y = (_values(dataset, name, frame) for name in (frame.x, frame.y))
    if frame.mapping:
        lon, lat = _unproject(dataset, frame, x, y, origin)
    else:
        if frame.is_guess:
            _check_guess(dataset, frame, x, y, origin)
        lon, lat = _degrees(x, dataset[frame.x]), _degrees(y, dataset[frame.y])
        if are_axes:
            bounds = [_bounds(dataset, name) for name in (frame.x, frame.y)]
            return Grid.of(lon.ravel(), lat.ravel(), origin, *bounds)
    lon, lat = np.broadcast_arrays(lon, lat)
    check_coordinates(lon, lat, origin)
    is_placed = np.isfinite(lon) & np.isfinite(lat)
    if not is_placed.any():
        raise InputError(f"{origin}: {frame.x} and {frame.y} hold no positions. Mend them.")
    if not is_placed.all():
        log.warning("%s: %d places have no position, and are left out.", origin, (~is_placed).sum())
    if lon.ndim == 1:
        return Points(lon, lat)
    if (lon == lon[:1]).all() and (lat == lat[:, :1]).all():
        return Grid.of(lon[0], lat[:, 0], origin)
    return Points(lon, lat, _cell_size(lon, lat))


def latitude_first(dataset: xr.Dataset, frame: Frame) -> Frame:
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
    """The variable that describes a projection or a rotation, if there is one."""
    named = attribute(variable, "grid_mapping").partition(":")[0]
    for name in [named] if named in dataset.variables else dataset.variables:
        other = dataset.variables[name]
        kind = attribute(other, "grid_mapping_name")
        if kind != "latitude_longitude" and (kind or {"crs_wkt", "spatial_ref"} & set(other.attrs)):
            return str(name)
    return None


def _values(dataset: xr.Dataset, name: str, frame: Frame) -> Floats:
    """A coordinate, shaped to broadcast over the frame."""
    variable = dataset.variables[name]
    variable = variable.isel({dim: 0 for dim in variable.dims if dim not in frame.dims})
    stored = variable.set_dims(frame.dims).values
    attrs = {key: value for key, value in variable.attrs.items() if not key.startswith("valid_")}
    values = _as_typed(Decoder(name, attrs).declared(stored), stored.dtype)
    is_fill = np.abs(values) > 1e19
    if not frame.mapping:
        is_fill |= np.isin(values, (-999, -9999))
    return np.where(is_fill, np.nan, values)


def _bounds(dataset: xr.Dataset, name: str) -> Floats | None:
    bounds = bounds_of(dataset, name)
    return (
        None
        if bounds is None
        else _degrees(_as_typed(bounds.astype(float), bounds.dtype), dataset[name])
    )


def _as_typed(values: Floats, stored: np.dtype) -> Floats:
    """Undo single precision, so that 0.1 is 0.1 and not 0.10000000149."""
    if stored.kind != "f" or stored.itemsize != 4:
        return values
    single, typed = values.astype(np.float32), values
    for decimals in (5, 4, 3, 2):
        rounded = values.round(decimals)
        typed = np.where(rounded.astype(np.float32) == single, rounded, typed)
    return typed


def _degrees(values: Floats, variable: xr.DataArray) -> Floats:
    units = attribute(variable, "units").lower()
    if units.startswith("rad"):
        return np.degrees(values)
    return -values if re.fullmatch(f"{_DEGREES}(w|west|s|south)", units) else values


def _check_guess(dataset: xr.Dataset, frame: Frame, x: Floats, y: Floats, origin: str) -> None:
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


def _unproject(
    dataset: xr.Dataset, frame: Frame, x: Floats, y: Floats, origin: str
) -> tuple[Floats, Floats]:
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(dict(dataset[frame.mapping].attrs))
        earth = crs.source_crs if crs.is_geographic and crs.is_derived else crs.geodetic_crs
        transformer = pyproj.Transformer.from_crs(crs, earth, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, ValueError) as error:
        raise InputError(
            f"{origin}: cannot use the grid_mapping {frame.mapping} ({error}). Mend it, or add "
            "longitude and latitude variables."
        ) from None
    if crs.is_projected and (units := attribute(dataset[frame.x], "units").lower()):
        if units.rstrip("s") not in _METRES:
            raise InputError(f"{origin}: {frame.x} is in {units}. Give it in m or km.")
        scale = _METRES[units.rstrip("s")] / crs.axis_info[0].unit_conversion_factor
        x, y = x * scale, y * scale
    log.info("%s: longitudes and latitudes come from the grid_mapping %s.", origin, frame.mapping)
    lon, lat = transformer.transform(x + np.zeros_like(y), y + np.zeros_like(x))
    return np.where(np.isfinite(lon), lon, np.nan), np.where(np.isfinite(lat), lat, np.nan)


def _cell_size(lon: Floats, lat: Floats) -> float:
    """The side, in degrees of arc, of a square as large as a typical cell."""
    sides = []
    for x, y in ((lon, lat), (lon.T, lat.T)):
        east = wrap(np.diff(x, axis=0)) * np.cos(np.radians(y[1:]))
        distances = np.hypot(east, np.diff(y, axis=0))
        if (distances > 0).any():
            sides.append(np.median(distances[distances > 0]))
    return float(np.exp(np.log(sides).mean())) if sides else 0.0
