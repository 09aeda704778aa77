"""Grids and points in one canonical order, whatever order and origin their file has."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crugp.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Region = tuple[float, float, float, float]  # west, east, south, north, with east > west

# Degrees within which two coordinates are one: single precision is no better near 360°.
TOLERANCE = 4e-5
# Points that leave no wider gap in longitude are taken to go round the globe.
_WIDEST_GLOBAL_GAP = 30.0


def wrap(lon: Floats, west: float = -180.0) -> Floats:
    """Longitudes in [west, west + 360), rounded so that 350.1 and -9.9 give the same bits."""
    return np.round(lon - 360 * np.floor(np.round(lon - west, 9) / 360), 10) + 0.0


def resolve_region(region: Region) -> Region:
    """
    >>> resolve_region((170, -170, 0, 10)), resolve_region((200, 300, 0, 10))
    ((170.0, 190.0, 0, 10), (-160.0, -60.0, 0, 10))
    """
    west, east, south, north = region
    start = float(wrap(np.array(west, float)))
    return start, round(start + ((east - west) % 360 or 360.0), 10), south, north


def check_coordinates(lon: Floats, lat: Floats, origin: str) -> None:
    if (beyond := np.abs(lat) > 90 + TOLERANCE).any():
        raise InputError(
            f"{origin}: the latitude {lat[beyond][0]:g} is beyond 90°. Check that longitude and "
            "latitude are in degrees, and are not swapped."
        )
    if (beyond := np.abs(lon) > 720).any():
        raise InputError(
            f"{origin}: {lon[beyond][0]:g} is not a longitude. Give longitudes in degrees east."
        )


def stray_positions(lon: Floats, lat: Floats) -> NDArray[np.bool_]:
    """The impossible positions, if they are so few as to be slips and not the wrong axes."""
    is_polar = np.abs(lat) > 90 + TOLERANCE
    is_stray = is_polar | (np.abs(lon) > 360 + TOLERANCE)
    if not is_stray.any():
        return is_stray
    strays, places = (len(np.unique(each)) for each in ((lon + 1j * lat)[is_stray], lon + 1j * lat))
    could_be_swapped = not (np.abs(lon) > 90).any() and (np.abs(lat[is_polar]) <= 360).all()
    is_few = places >= 5 if strays == 1 else strays <= places / 10 and not could_be_swapped
    # Longitudes that merely run on past 360 are where they say.
    runs_on = ((np.abs(lon) > 340) & ~is_stray).any() or not is_few
    return is_stray & is_few & (is_polar | (np.abs(lon) > 720) | (not runs_on))


@dataclass(frozen=True)
class Axis:
    """Ascending cells. `index` is each one's position in the source, or -1 if it has none."""

    centres: Floats
    bounds: Floats
    index: Indices

    @classmethod
    def between(cls, edges: Floats) -> "Axis":
        bounds = np.column_stack([edges[:-1], edges[1:]]).round(10)
        return cls(np.round(bounds.mean(axis=1), 10), bounds, np.arange(len(bounds)))

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def spacing(self) -> float:
        steps = np.diff(self.centres) if len(self) > 1 else np.diff(self.bounds)
        return round(float(np.median(steps)), 10)

    def take(self, positions: Indices) -> "Axis":
        return Axis(self.centres[positions], self.bounds[positions], self.index[positions])

    def moved_to(self, centres: Floats) -> "Axis":
        bounds = np.round(self.bounds + (centres - self.centres)[:, None], 10)
        return Axis(centres, bounds, self.index)

    def starting_in_range(self) -> "Axis":
        """These longitudes, moved by whole turns to start in [-180, 180)."""
        return self.moved_to(np.round(self.centres + wrap(self.centres[:1]) - self.centres[0], 10))

    def within_poles(self) -> "Axis":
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
        lone_width = float(np.median([*np.diff(eastings), *np.diff(lat[rows])] or [1.0]))
        return cls(
            _axis(eastings, columns, lon, lon_bounds, lone_width),
            _axis(lat[rows], rows, lat, lat_bounds, lone_width).within_poles(),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.lat), len(self.lon)

    @property
    def cell_size(self) -> float:
        return round(float(np.sqrt(self.lon.spacing * self.lat.spacing)), 10)

    @property
    def extent(self) -> Region:
        west, east = float(self.lon.bounds[0, 0]), float(self.lon.bounds[-1, 1])
        if east - west > 360 - self.lon.spacing / 2:
            west, east = -180.0, 180.0
        return west, east, float(self.lat.bounds[0, 0]), float(self.lat.bounds[-1, 1])

    def points(self) -> "Points":
        lon, lat = np.meshgrid(wrap(self.lon.centres), self.lat.centres)
        return Points(lon.ravel(), lat.ravel(), self.cell_size)

    def areas(self) -> Floats:
        """Each cell's area, up to a factor."""
        heights = np.diff(np.sin(np.radians(self.lat.bounds)))
        return np.outer(heights, np.diff(self.lon.bounds)).ravel()


@dataclass(frozen=True)
class Points:
    """Stations, or the cells of a curvilinear grid in its two dimensions. NaN is no place."""

    lon: Floats
    lat: Floats
    cell_size: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lon.shape

    @property
    def extent(self) -> Region:
        lon = np.unique(wrap(self.lon[np.isfinite(self.lon)]))
        gaps = np.diff(lon, prepend=lon[-1] - 360)
        west, width = float(lon[gaps.argmax()]), 360 - float(gaps.max())
        if gaps.max() < _WIDEST_GLOBAL_GAP:
            west, width = -180.0, 360.0
        south, north = float(np.nanmin(self.lat)), float(np.nanmax(self.lat))
        # Points in a line still need an area to map.
        margin = max(width, north - south) / 20 or 0.5
        if width < 1e-9:
            west, width = west - margin, 2 * margin
        if south == north:
            south, north = max(south - margin, -90), min(north + margin, 90)
        return west, round(west + width, 10), south, north

    def points(self) -> "Points":
        return self

    def take(self, positions: Indices) -> "Points":
        return Points(self.lon[positions], self.lat[positions], self.cell_size)


def same_places(one: Grid | Points, other: Grid | Points) -> bool:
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
    """Distinct columns from west to east: from -180° if global, else from the widest gap."""
    wrapped = wrap(lon)
    order = np.argsort(wrapped, kind="stable")
    gaps = np.diff(wrapped[order], prepend=wrapped[order[-1]] - 360)
    is_distinct = gaps > min(TOLERANCE, np.median(gaps[gaps > 0]) / 4)
    order, gaps = order[is_distinct], gaps[is_distinct]
    if len(order) > 1 and gaps.max() > 1.5 * np.sort(gaps)[-2]:
        order = np.roll(order, -gaps.argmax())
    return order, wrap(wrapped[order], west=wrapped[order[0]])


def _axis(
    centres: Floats, index: Indices, original: Floats, bounds: Floats | None, lone_width: float
) -> Axis:
    """An axis with the file's bounds if they tile it, else with edges half way between cells."""
    if bounds is not None:
        reach = np.sort((bounds - original[:, None] + 180) % 360 - 180, axis=1)[index]
        given = np.round(centres[:, None] + reach, 10)
        holds_centres = (reach[:, 0] <= 0).all() and (reach[:, 1] >= 0).all()
        tiles = np.allclose(given[1:, 0], given[:-1, 1], rtol=0, atol=TOLERANCE)
        if holds_centres and tiles and np.diff(reach).all():
            return Axis(centres, given, index)
    steps = np.diff(centres) if len(centres) > 1 else np.array([lone_width])
    before, after = steps[0], steps[-1]
    if (gap := centres[0] + 360 - centres[-1]) < (before + after) / 2:  # ends must not overlap
        before = after = gap
    edges = np.r_[
        centres[0] - before / 2, centres[:-1] + np.diff(centres) / 2, centres[-1] + after / 2
    ]
    return Axis(centres, Axis.between(edges).bounds, index)
