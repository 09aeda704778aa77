"""Where values lie: a region, the cells of a grid, or scattered points."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

NOWHERE = -1  # the index of a position that no place covers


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
    def centre(self) -> tuple[float, float]:
        return (self.west + self.east) / 2, (self.south + self.north) / 2

    def unwrap(self, lon: np.ndarray) -> np.ndarray:
        """The same meridians, within 180° of the centre."""
        start = self.centre[0] - 180
        return (lon - start) % 360 + start

    def contains(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        in_lon = np.abs(self.unwrap(lon) - self.centre[0]) <= self.width / 2
        return in_lon & (lat >= self.south) & (lat <= self.north)

    def padded(self, degrees: float) -> "MapExtent":
        sideways = min(degrees, (360 - self.width) / 2)
        south, north = max(self.south - degrees, -90), min(self.north + degrees, 90)
        return MapExtent(self.west - sideways, self.east + sideways, south, north)

    def joined(self, other: "MapExtent") -> "MapExtent":
        """A box that holds both, and at most the whole circle of longitude."""
        turns = 360 * round((self.centre[0] - other.centre[0]) / 360)
        west, east = min(self.west, other.west + turns), max(self.east, other.east + turns)
        if east - west >= 360:
            west, east = self.centre[0] - 180, self.centre[0] + 180
        return MapExtent(west, east, min(self.south, other.south), max(self.north, other.north))


@dataclass(frozen=True, eq=False)
class GridFootprint:
    """Cells given by ascending bounds of shape (n, 2). Values run along longitude first."""

    lon_bounds: np.ndarray
    lat_bounds: np.ndarray

    def extent(self) -> MapExtent:
        south, north = np.clip([self.lat_bounds.min(), self.lat_bounds.max()], -90, 90)
        west = self.lon_bounds.min()
        return MapExtent(west, min(self.lon_bounds.max(), west + 360), south, north)

    def centres(self) -> np.ndarray:
        mesh = np.meshgrid(self.lon_bounds.mean(axis=1), self.lat_bounds.mean(axis=1))
        return np.reshape(mesh, (2, -1))

    def locate(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The index of the cell that holds each position."""
        west = self.lon_bounds.min()
        column = _interval_of((lon - west) % 360 + west, self.lon_bounds)
        row = _interval_of(lat, self.lat_bounds)
        inside = (column != NOWHERE) & (row != NOWHERE)
        return np.where(inside, row * len(self.lon_bounds) + column, NOWHERE)


@dataclass(frozen=True, eq=False)
class PointFootprint:
    lon: np.ndarray
    lat: np.ndarray

    def extent(self) -> MapExtent:
        """The tightest box, which leaves out the widest gap in longitude, with a margin."""
        lon = np.unique((self.lon + 180) % 360 - 180)
        gaps = np.diff(lon, prepend=lon[-1] - 360)
        west = lon[gaps.argmax()]
        box = MapExtent(west, west + 360 - gaps.max(), self.lat.min(), self.lat.max())
        if box.width > 330:
            box = MapExtent(-180, 180, box.south, box.north)
        return box.padded(float(np.clip(0.04 * max(box.width, box.height), 0.002, 2)))

    def centres(self) -> np.ndarray:
        return np.array([self.lon, self.lat])

    def locate(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The index of the point at each position, to about ten metres."""
        index = {key: i for i, key in enumerate(_rounded(self.lon, self.lat))}
        return np.array([index.get(key, NOWHERE) for key in _rounded(lon, lat)], dtype=int)


Places = GridFootprint | PointFootprint


def places_of(dataset: xr.Dataset) -> Places:
    if "point" in dataset.dims:
        return PointFootprint(
            dataset["lon"].values.astype(float), dataset["lat"].values.astype(float)
        )
    lon, lat = (
        np.sort(dataset[f"{axis}_bnds"].values.astype(float))
        if f"{axis}_bnds" in dataset.variables
        else _bounds_around(dataset[axis].values)
        for axis in ("lon", "lat")
    )
    return GridFootprint(lon, lat)


def region_of(dataset: xr.Dataset, first: Places, *others: Places) -> MapExtent:
    """The region that the file states, grown to show all the given places."""
    region = first.extent()
    stated = dataset.attrs.get("region")
    if stated is not None:
        edges = stated.strip("[]()").split(",") if isinstance(stated, str) else stated
        region = MapExtent(*map(float, edges)).joined(region)
    for places in others:
        if isinstance(places, GridFootprint) or not region.contains(places.lon, places.lat).all():
            region = region.joined(places.extent())
    return region


def regridded(points: PointFootprint) -> tuple[Places, np.ndarray]:
    """Restore the grid that `points` were taken from, if any. Also gives each place's point."""
    lon = np.unique(points.extent().unwrap(points.lon).round(4))
    lat = np.unique(points.lat.round(4))
    count = len(points.lon)
    if min(len(lon), len(lat)) < 3 or len(lon) * len(lat) > 4 * count:
        return points, np.arange(count)
    grid = GridFootprint(_bounds_around(lon), _bounds_around(lat))
    point_in_cell = np.full(len(lon) * len(lat), NOWHERE)
    point_in_cell[grid.locate(points.lon, points.lat)] = np.arange(count)
    return grid, point_in_cell


def take(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`values[index]`, with NaN for NOWHERE."""
    return np.append(values, np.nan)[index]


def _interval_of(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    # The slack closes the hairline cracks between bounds that were stored in single precision.
    upper = bounds[:, 1] + 1e-3 * (bounds[:, 1] - bounds[:, 0])
    index = np.searchsorted(bounds[:, 0], x, side="right") - 1
    return np.where(x <= upper[index], index, NOWHERE)


def _bounds_around(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[:, None] + [-0.5, 0.5]
    extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (extended[:-1] + extended[1:]) / 2
    return np.column_stack([edges[:-1], edges[1:]])


def _rounded(lon: np.ndarray, lat: np.ndarray) -> list[tuple[float, float]]:
    return list(zip((lon % 360).round(4).tolist(), lat.round(4).tolist(), strict=True))
