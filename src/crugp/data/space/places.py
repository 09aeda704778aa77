"""Grids and points in one canonical order, whatever order and origin their file has.

All coordinates are in degrees. Computed ones are rounded to ten decimals, about 0.01 mm, so that a
place has the same bits however it was reached.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crugp.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Region = tuple[float, float, float, float]  # west, east, south, north, with east > west

# Degrees within which two coordinates are one: single precision is no better near 360°.
TOLERANCE = 4e-5
# Points that leave no wider gap in longitude are taken to go round the globe. A larger value would
# map empty oceans beside a network, and a smaller one would cut a strip out of a global map.
_WIDEST_GLOBAL_GAP = 30.0
# A grid is regional if its widest gap is this many times the next. One missing column makes it 2.
_REGIONAL_GAP = 1.5
# One impossible position is a slip only among this many places, as fewer cannot outvote it.
_FEWEST_TO_OUTVOTE_A_STRAY = 5
# Several are slips if there is one at most in this many places. More suggest the wrong columns.
_PLACES_FOR_EACH_STRAY = 10


def wrap(lon: Floats, west: float = -180.0) -> Floats:
    """Return longitudes in [west, west + 360), such that 350.1 and -9.9 give the same bits."""
    turns = np.floor(np.round(lon - west, 9) / 360)
    return np.round(lon - 360 * turns, 10) + 0.0  # The sum turns -0.0 into 0.0.


def resolve_region(region: Region) -> Region:
    """Return a region with its west in [-180, 180), and its east beyond its west.

    >>> resolve_region((170, -170, 0, 10)), resolve_region((200, 300, 0, 10))
    ((170.0, 190.0, 0, 10), (-160.0, -60.0, 0, 10))
    """
    west, east, south, north = region
    start = float(wrap(np.array(west, float)))
    width = (east - west) % 360 or 360.0
    return start, round(start + width, 10), south, north


def check_coordinates(lon: Floats, lat: Floats, origin: str) -> None:
    """Refuse coordinates that cannot be degrees. Longitudes may run on for a second turn."""
    beyond = np.abs(lat) > 90 + TOLERANCE
    if beyond.any():
        raise InputError(
            f"{origin}: the latitude {lat[beyond][0]:g} is beyond 90°. Check that longitude and "
            "latitude are in degrees, and are not swapped."
        )
    beyond = np.abs(lon) > 720
    if beyond.any():
        raise InputError(
            f"{origin}: {lon[beyond][0]:g} is not a longitude. Give longitudes in degrees east."
        )


def stray_positions(lon: Floats, lat: Floats) -> NDArray[np.bool_]:
    """Mark the impossible positions, if they are so few as to be slips and not the wrong axes."""
    is_past_pole = np.abs(lat) > 90 + TOLERANCE
    is_stray = is_past_pole | (np.abs(lon) > 360 + TOLERANCE)
    if not is_stray.any():
        return is_stray

    # A station has many rows, so count distinct positions.
    positions = lon + 1j * lat
    places = len(np.unique(positions))
    strays = len(np.unique(positions[is_stray]))
    if strays == 1:
        are_few = places >= _FEWEST_TO_OUTVOTE_A_STRAY
    else:
        could_be_swapped = not (np.abs(lon) > 90).any() and (np.abs(lat[is_past_pole]) <= 360).all()
        are_few = strays <= places / _PLACES_FOR_EACH_STRAY and not could_be_swapped
    if not are_few:
        return np.zeros_like(is_stray)
    # If others lie close to 360°, longitudes that merely run on past it are where they say.
    if ((np.abs(lon) > 340) & ~is_stray).any():
        return is_past_pole | (np.abs(lon) > 720)
    return is_stray


@dataclass(frozen=True)
class Axis:
    """The cells along a longitude or a latitude, in ascending order.

    `bounds` is shaped (cell, 2). `index` is each cell's position in the source, or else -1.
    """

    centres: Floats
    bounds: Floats
    index: Indices

    @classmethod
    def between(cls, edges: Floats) -> "Axis":
        """Make the axis of the cells between these ascending edges."""
        bounds = np.column_stack([edges[:-1], edges[1:]]).round(10)
        return cls(np.round(bounds.mean(axis=1), 10), bounds, np.arange(len(bounds)))

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def spacing(self) -> float:
        """The median step between centres, or the width of a lone cell."""
        steps = np.diff(self.centres) if len(self) > 1 else np.diff(self.bounds)
        return round(float(np.median(steps)), 10)

    def take(self, positions: Indices) -> "Axis":
        return Axis(self.centres[positions], self.bounds[positions], self.index[positions])

    def moved_to(self, centres: Floats) -> "Axis":
        """Return the same cells with these centres, and their bounds moved alike."""
        bounds = np.round(self.bounds + (centres - self.centres)[:, None], 10)
        return Axis(centres, bounds, self.index)

    def starting_in_range(self) -> "Axis":
        """Return these longitudes, moved by whole turns to start in [-180, 180)."""
        start = wrap(self.centres[:1])
        return self.moved_to(np.round(self.centres + start - self.centres[0], 10))

    def within_poles(self) -> "Axis":
        """Return these latitudes, cut off at the poles."""
        return Axis(self.centres.clip(-90, 90), self.bounds.clip(-90, 90), self.index)


@dataclass(frozen=True)
class Grid:
    """A longitude-latitude grid. Its values are stored (lat, lon)."""

    lon: Axis
    lat: Axis

    @classmethod
    def of(
        cls,
        lon: Floats,
        lat: Floats,
        origin: str,
        lon_bounds: Floats | None = None,
        lat_bounds: Floats | None = None,
    ) -> "Grid":
        """Put a file's axes in order, and drop a repeated cyclic column."""
        check_coordinates(lon, lat, origin)
        is_closed = len(lon) > 2 and lon[0] == lon[-1]
        for name, values in (("longitudes", lon[1:] if is_closed else lon), ("latitudes", lat)):
            if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
                raise InputError(f"{origin}: its {name} repeat or have gaps. Mend that axis.")
        columns, eastings = _order_longitudes(lon)
        rows = np.argsort(lat)
        # An axis of one cell borrows its width from the other axis, or else is given a degree.
        steps = np.concatenate([np.diff(eastings), np.diff(lat[rows])])
        lone_width = float(np.median(steps)) if len(steps) else 1.0
        return cls(
            lon=_axis(eastings, columns, _reach(lon, lon_bounds), lone_width),
            lat=_axis(lat[rows], rows, _reach(lat, lat_bounds), lone_width).within_poles(),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.lat), len(self.lon)

    @property
    def cell_size(self) -> float:
        """The side of a square with a typical cell's area in square degrees."""
        return round(float(np.sqrt(self.lon.spacing * self.lat.spacing)), 10)

    @property
    def extent(self) -> Region:
        """The outer edges. Longitudes within half a cell of a whole turn run from -180 to 180."""
        west = float(self.lon.bounds[0, 0])
        east = float(self.lon.bounds[-1, 1])
        south = float(self.lat.bounds[0, 0])
        north = float(self.lat.bounds[-1, 1])
        if east - west > 360 - self.lon.spacing / 2:
            return -180.0, 180.0, south, north
        return west, east, south, north

    def points(self) -> "Points":
        """Return the cells' centres, in the order of a flattened field."""
        lon, lat = np.meshgrid(wrap(self.lon.centres), self.lat.centres)
        return Points(lon.ravel(), lat.ravel(), self.cell_size)

    def areas(self) -> Floats:
        """Return each cell's area, flat, as degrees of longitude times a difference of sines."""
        heights = np.diff(np.sin(np.radians(self.lat.bounds)))
        return np.outer(heights, np.diff(self.lon.bounds)).ravel()


@dataclass(frozen=True)
class Points:
    """Stations, or the cells of a curvilinear grid in its two dimensions. NaN is no place.

    `cell_size` is the typical width of those cells in degrees, and is 0 for stations.
    """

    lon: Floats
    lat: Floats
    cell_size: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lon.shape

    @property
    def extent(self) -> Region:
        """The least region that holds the points. It leaves out their widest gap in longitude."""
        lon = np.unique(wrap(self.lon[np.isfinite(self.lon)]))
        gaps = np.diff(lon, prepend=lon[-1] - 360)
        if gaps.max() < _WIDEST_GLOBAL_GAP:
            west = -180.0
            width = 360.0
        else:
            west = float(lon[gaps.argmax()])
            width = 360 - float(gaps.max())
        south = float(np.nanmin(self.lat))
        north = float(np.nanmax(self.lat))
        # Points in a line still need an area to map: a tenth as wide as long, or else a degree.
        margin = max(width, north - south) / 20 or 0.5
        if width < 1e-9:
            west -= margin
            width = 2 * margin
        if south == north:
            south = max(south - margin, -90)
            north = min(north + margin, 90)
        return west, round(west + width, 10), south, north

    def points(self) -> "Points":
        """Return these points themselves, so that any places can be asked for theirs."""
        return self

    def take(self, positions: Indices) -> "Points":
        return Points(self.lon[positions], self.lat[positions], self.cell_size)


def same_places(one: Grid | Points, other: Grid | Points) -> bool:
    """Return whether two grids, or two sets of points, have the same places in the same order."""
    if isinstance(one, Grid) and isinstance(other, Grid):
        pairs = [(one.lon.centres, other.lon.centres), (one.lat.centres, other.lat.centres)]
    elif isinstance(one, Points) and isinstance(other, Points):
        pairs = [(one.lon, other.lon), (one.lat, other.lat)]
    else:
        return False
    return one.shape == other.shape and all(
        np.allclose(a, b, rtol=0, atol=TOLERANCE, equal_nan=True) for a, b in pairs
    )


def _order_longitudes(lon: Floats) -> tuple[Indices, Floats]:
    """Return the distinct columns from west to east, and their ascending longitudes.

    A global grid starts at 180°W, and a regional one just east of its widest gap.
    """
    wrapped = wrap(lon)
    order = np.argsort(wrapped, kind="stable")
    gaps = np.diff(wrapped[order], prepend=wrapped[order[-1]] - 360)
    # On a very fine grid, true neighbours may be closer than the tolerance.
    is_distinct = gaps > min(TOLERANCE, np.median(gaps[gaps > 0]) / 4)
    order = order[is_distinct]
    gaps = gaps[is_distinct]
    if len(order) > 1 and gaps.max() > _REGIONAL_GAP * np.sort(gaps)[-2]:
        order = np.roll(order, -gaps.argmax())
    return order, wrap(wrapped[order], west=wrapped[order[0]])


def _reach(centres: Floats, bounds: Floats | None) -> Floats | None:
    """Return each cell's bounds as offsets from its centre, the lower first, across any seam."""
    if bounds is None:
        return None
    return np.sort((bounds - centres[:, None] + 180) % 360 - 180, axis=1)


def _axis(centres: Floats, index: Indices, reach: Floats | None, lone_width: float) -> Axis:
    """Make an axis with the file's bounds if they tile it, or else with edges half way between.

    `centres` ascend, and `index` gives their positions in the file. `reach` is in the file's order.
    """
    if reach is not None:
        reach = reach[index]
        given = np.round(centres[:, None] + reach, 10)
        holds_centres = (reach[:, 0] <= 0).all() and (reach[:, 1] >= 0).all()
        tiles = np.allclose(given[1:, 0], given[:-1, 1], rtol=0, atol=TOLERANCE)
        if holds_centres and tiles and np.diff(reach).all():
            return Axis(centres, given, index)

    steps = np.diff(centres) if len(centres) > 1 else np.array([lone_width])
    step_before = steps[0]
    step_after = steps[-1]
    across_seam = centres[0] + 360 - centres[-1]
    if across_seam < (step_before + step_after) / 2:  # The two ends must not overlap.
        step_before = step_after = across_seam
    inner_edges = centres[:-1] + np.diff(centres) / 2
    edges = np.r_[centres[0] - step_before / 2, inner_edges, centres[-1] + step_after / 2]
    return Axis(centres, Axis.between(edges).bounds, index)
