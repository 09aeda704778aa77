"""Where values lie: a region, the cells of a grid, or scattered points. All are in degrees."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

NOWHERE = -1  # the index of a position that no place covers

# Positions that agree to this many decimals of a degree, about ten metres, are the same. Single
# precision, in which many files store them, is good to about that.
_DECIMALS = 4
# Points that span more longitude than this get the usual map of the world, centred on Greenwich.
_ROUND_THE_WORLD = 330
# Points are taken to come from a grid if they fill at least one in so many of its cells. Scattered
# points share no rows or columns, so they fill far fewer.
_MOST_CELLS_A_POINT = 4


class LonLat(NamedTuple):
    """One position."""

    lon: float
    lat: float


@dataclass(frozen=True)
class MapExtent:
    """A longitude-latitude box. `east` exceeds `west`, so it passes 180 across the dateline."""

    west: float
    east: float
    south: float
    north: float

    @property
    def width(self) -> float:
        return self.east - self.west

    @property
    def height(self) -> float:
        return self.north - self.south

    @property
    def centre(self) -> LonLat:
        return LonLat(lon=(self.west + self.east) / 2, lat=(self.south + self.north) / 2)

    @property
    def rings_the_globe(self) -> bool:
        """Whether the box holds every longitude, but for rounding."""
        return bool(self.width > 359.99)

    def unwrap(self, lon: np.ndarray) -> np.ndarray:
        """Return the longitudes shifted by whole turns, to lie within 180° of the centre."""
        start = self.centre.lon - 180
        return (lon - start) % 360 + start

    def contains(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Tell of each position whether it is inside the box or on its edge."""
        in_lon = np.abs(self.unwrap(lon) - self.centre.lon) <= self.width / 2
        return in_lon & (lat >= self.south) & (lat <= self.north)

    def padded(self, degrees: float) -> "MapExtent":
        """Return the box with a margin on every side, as far as the globe has room for one."""
        sideways = min(degrees, (360 - self.width) / 2)
        return MapExtent(
            west=self.west - sideways,
            east=self.east + sideways,
            south=max(self.south - degrees, -90),
            north=min(self.north + degrees, 90),
        )

    def joined(self, other: "MapExtent") -> "MapExtent":
        """Return a box that holds both, and at most the whole circle of longitude."""
        turns = 360 * round((self.centre.lon - other.centre.lon) / 360)
        west = min(self.west, other.west + turns)
        east = max(self.east, other.east + turns)
        if east - west >= 360:
            west = self.centre.lon - 180
            east = self.centre.lon + 180
        return MapExtent(
            west, east, south=min(self.south, other.south), north=max(self.north, other.north)
        )


@dataclass(frozen=True, eq=False)
class GridFootprint:
    """Cells given by ascending bounds of shape (n, 2). Values run along longitude first."""

    lon_bounds: np.ndarray
    lat_bounds: np.ndarray

    def extent(self) -> MapExtent:
        """Return the box that the cells fill."""
        south, north = np.clip([self.lat_bounds.min(), self.lat_bounds.max()], -90, 90)
        west = self.lon_bounds.min()
        east = min(self.lon_bounds.max(), west + 360)
        return MapExtent(west, east, south, north)

    def centres(self) -> np.ndarray:
        """Return the longitude and latitude of each cell's centre, shaped (2, cells)."""
        mesh = np.meshgrid(self.lon_bounds.mean(axis=1), self.lat_bounds.mean(axis=1))
        return np.reshape(mesh, (2, -1))

    def locate(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the index of the cell that holds each position, or NOWHERE."""
        west = self.lon_bounds.min()
        column = _interval_of((lon - west) % 360 + west, self.lon_bounds)
        row = _interval_of(lat, self.lat_bounds)
        is_inside = (column != NOWHERE) & (row != NOWHERE)
        return np.where(is_inside, row * len(self.lon_bounds) + column, NOWHERE)


@dataclass(frozen=True, eq=False)
class PointFootprint:
    """Scattered points, such as stations."""

    lon: np.ndarray
    lat: np.ndarray

    def extent(self) -> MapExtent:
        """Return the tightest box, which leaves out the widest gap in longitude, with a margin."""
        lon = np.unique((self.lon + 180) % 360 - 180)
        gaps = np.diff(lon, prepend=lon[-1] - 360)
        west = lon[gaps.argmax()]
        east = west + 360 - gaps.max()
        box = MapExtent(west, east, south=self.lat.min(), north=self.lat.max())
        if box.width > _ROUND_THE_WORLD:
            box = MapExtent(west=-180, east=180, south=box.south, north=box.north)
        # The margin keeps the outermost discs off the frame, and gives a lone point a map.
        margin = np.clip(0.04 * max(box.width, box.height), 0.002, 2)
        return box.padded(float(margin))

    def centres(self) -> np.ndarray:
        """Return the longitude and latitude of each point, shaped (2, points)."""
        return np.array([self.lon, self.lat])

    def locate(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the index of the point at each position, to about ten metres, or NOWHERE."""
        index_of = {key: index for index, key in enumerate(_rounded(self.lon, self.lat))}
        return np.array([index_of.get(key, NOWHERE) for key in _rounded(lon, lat)], dtype=int)


Places = GridFootprint | PointFootprint


def places_of(dataset: xr.Dataset) -> Places:
    """Return the points or the cells at which a dataset has its values."""
    if "point" in dataset.dims:
        return PointFootprint(
            lon=dataset["lon"].values.astype(float), lat=dataset["lat"].values.astype(float)
        )
    return GridFootprint(_bounds_of(dataset, "lon"), _bounds_of(dataset, "lat"))


def region_of(dataset: xr.Dataset, first: Places, *others: Places) -> MapExtent:
    """Return the region that the dataset states, grown to show all the given places."""
    region = first.extent()
    stated = dataset.attrs.get("region")
    if stated is not None:
        edges = stated.strip("[]()").split(",") if isinstance(stated, str) else stated
        region = MapExtent(*map(float, edges)).joined(region)
    for places in others:
        # Points that are inside already must not grow the map by their margin.
        if isinstance(places, GridFootprint) or not region.contains(places.lon, places.lat).all():
            region = region.joined(places.extent())
    return region


def regridded(points: PointFootprint) -> tuple[Places, np.ndarray]:
    """Return the grid that `points` were taken from, or the points themselves if there is none.

    With it comes the index of the point at each of its places, or NOWHERE.
    """
    lon = np.unique(points.extent().unwrap(points.lon).round(_DECIMALS))
    lat = np.unique(points.lat.round(_DECIMALS))
    count = len(points.lon)
    cells = len(lon) * len(lat)
    if min(len(lon), len(lat)) < 3 or cells > _MOST_CELLS_A_POINT * count:
        return points, np.arange(count)
    grid = GridFootprint(_bounds_around(lon), _bounds_around(lat))
    point_in_cell = np.full(cells, NOWHERE)
    point_in_cell[grid.locate(points.lon, points.lat)] = np.arange(count)
    return grid, point_in_cell


def take(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return `values[index]`, with NaN where the index is NOWHERE."""
    return np.append(values, np.float32("nan"))[index]


def _interval_of(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the row of the ascending `bounds`, shaped (n, 2), that holds each x, or NOWHERE."""
    # The slack closes the hairline cracks between bounds that were stored in single precision.
    upper = bounds[:, 1] + 1e-3 * (bounds[:, 1] - bounds[:, 0])
    index = np.searchsorted(bounds[:, 0], x, side="right") - 1
    return np.where(x <= upper[index], index, NOWHERE)


def _bounds_of(dataset: xr.Dataset, axis: str) -> np.ndarray:
    """Return the bounds of the cells along "lon" or "lat", guessed if the dataset has none."""
    if f"{axis}_bnds" in dataset.variables:
        return np.sort(dataset[f"{axis}_bnds"].values.astype(float))
    return _bounds_around(dataset[axis].values)


def _bounds_around(centres: np.ndarray) -> np.ndarray:
    """Return bounds half way between the centres, shaped (n, 2). A lone cell is 1° wide."""
    if len(centres) == 1:
        return centres[:, None] + [-0.5, 0.5]
    extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (extended[:-1] + extended[1:]) / 2
    return np.column_stack([edges[:-1], edges[1:]])


def _rounded(lon: np.ndarray, lat: np.ndarray) -> list[tuple[float, float]]:
    """Return each position as a key that is equal for positions that are the same."""
    east = (lon % 360).round(_DECIMALS).tolist()
    north = lat.round(_DECIMALS).tolist()
    return list(zip(east, north, strict=True))
