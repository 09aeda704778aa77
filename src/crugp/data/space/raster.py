"""Values on a longitude-latitude grid, to read at any points and average over any cells."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from crugp.data.space.places import TOLERANCE, Axis, Floats, Grid, Indices, Points, wrap


@dataclass(frozen=True, eq=False)
class Raster:
    """`values` is shaped (lat, lon), with NaN where there is none. Cells need not touch."""

    grid: Grid
    values: Floats

    def integrals(self, lon: Floats, lat: Floats) -> Floats:
        """Over the cells with these bounds, as (lat, lon), in the units of `Grid.areas`."""
        lon = lon - 360 * np.floor((lon[:, :1] - self.grid.lon.bounds[0, 0]) / 360)
        columns, low, high, starts = _overlaps(lon, _thrice(self.grid.lon).bounds)
        width = len(self.grid.lon)
        across = csr_array((high - low, columns % width, starts), (len(lon), width))
        rows, low, high, starts = _overlaps(lat, self.grid.lat.bounds)
        heights = np.sin(np.radians(high)) - np.sin(np.radians(low))
        up = csr_array((heights, rows, starts), (len(lat), len(self.grid.lat)))
        return (across @ (up @ np.nan_to_num(self.values)).T).T

    def shares(self, grid: Grid) -> Floats:
        """The mean over each cell, with zero where there is no value."""
        lon, lat = self._bounds_of(grid)
        areas = np.outer(np.diff(np.sin(np.radians(lat))), np.diff(lon))
        return self.integrals(lon, lat) / areas

    def means(self, grid: Grid, weights: Floats | float = 1.0) -> Floats:
        """The mean over the part of each cell that has values, which may have `weights`."""
        known = Raster(self.grid, np.isfinite(self.values) * weights).shares(grid)
        totals = Raster(self.grid, self.values * weights).shares(grid)
        return totals / np.where(known > 0, known, np.nan)

    def at(self, points: Points) -> Floats:
        """Bilinear between the centres that have values. A point in an empty cell has none."""
        lon = wrap(points.lon, self.grid.lon.bounds[0, 0])
        across, up = _between(lon, _thrice(self.grid.lon)), _between(points.lat, self.grid.lat)
        total, weight = np.zeros((2, len(lon)))
        for (row, height), (column, width) in product(up, across):
            values = self.values[row, column % len(self.grid.lon)]
            total += np.nan_to_num(values) * height * width
            weight += np.isfinite(values) * height * width
        return total / np.where(np.isnan(self.greatest_near(points)), np.nan, weight)

    def greatest_near(self, points: Points, reach: float = 0.0) -> Floats:
        """The value of each point's cell, or the greatest of those within `reach` degrees."""
        lon, axis = wrap(points.lon, self.grid.lon.bounds[0, 0]), _thrice(self.grid.lon)
        reach, greatest = reach or _slack(self.grid.lat.bounds), np.full(len(lon), np.nan)
        for east, north in product((-reach, reach), repeat=2):
            column, row = _holding(lon + east, axis), _holding(points.lat + north, self.grid.lat)
            values = self.values[row, column % len(self.grid.lon)]
            greatest = np.fmax(greatest, np.where((row < 0) | (column < 0), np.nan, values))
        return greatest

    def raster(self) -> "Raster":
        return self

    def _bounds_of(self, grid: Grid) -> tuple[Floats, Floats]:
        lon = grid.lon.moved_to(wrap(grid.lon.centres, self.grid.lon.bounds[0, 0]))
        return _snapped(lon, self.grid.lon), _snapped(grid.lat, self.grid.lat)


def _thrice(lon: Axis) -> Axis:
    """With the turns before and after, so that nothing falls off at the seam."""
    turns = np.repeat([-360.0, 0.0, 360.0], len(lon))
    tiled = lon.take(np.tile(np.arange(len(lon)), 3))
    return tiled.moved_to(tiled.centres + turns)


def _slack(bounds: Floats) -> float:
    return min(TOLERANCE, float(np.median(np.diff(bounds))) / 100)


def _overlaps(wanted: Floats, own: Floats) -> tuple[Indices, Floats, Floats, Indices]:
    """The cells that each wanted one overlaps, the overlaps' ends, and where each list starts."""
    slack = np.minimum(_slack(own), np.diff(wanted)[:, 0] / 100)  # Slivers are rounding.
    first = np.searchsorted(own[:, 1], wanted[:, 0] + slack, "right")
    counts = np.maximum(np.searchsorted(own[:, 0], wanted[:, 1] - slack) - first, 0)
    starts, owner = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(wanted)), counts)
    cells = np.arange(len(owner)) + (first - starts[:-1])[owner]
    low, high = own[cells].T.clip(*wanted[owner].T)
    return cells, low, high, starts


def _snapped(wanted: Axis, own: Axis) -> Floats:
    """The wanted bounds; but cells with the same centres are the same, whatever bounds say."""
    cells = _holding(wanted.centres, own)
    held = own.take(cells[cells >= 0])
    centres, widths = wanted.centres[cells >= 0], np.diff(wanted.bounds[cells >= 0])
    is_same = np.allclose(centres, held.centres, 0, max(own.spacing / 1000, _slack(own.bounds)))
    if not (is_same and np.allclose(widths, np.diff(held.bounds), 0.4, 0)):
        return wanted.bounds
    return np.where(cells[:, None] >= 0, own.bounds[cells], wanted.bounds)


def _holding(positions: Floats, axis: Axis) -> Indices:
    """The cell that each lies in, or -1."""
    cells = np.searchsorted(axis.bounds[:, 0], positions, "right") - 1
    return np.where(positions <= axis.bounds[cells, 1] + _slack(axis.bounds), cells, -1)


def _between(positions: Floats, axis: Axis) -> list[tuple[Indices, Floats]]:
    """The centres on either side, with their weights. Past the last of a run, that has it all."""
    after = np.searchsorted(axis.centres, positions)
    low, high = np.maximum(after - 1, 0), np.minimum(after, len(axis) - 1)
    below, above = np.abs(positions - axis.centres[low]), np.abs(axis.centres[high] - positions)
    is_blend = np.abs(axis.bounds[high, 0] - axis.bounds[low, 1]) <= TOLERANCE
    is_blend &= (low < high) & (np.minimum(below, above) > _slack(axis.bounds))
    share = np.divide(below, below + above, out=1.0 * (above < below), where=is_blend)
    return [(low, 1 - share), (high, share)]
