"""Values on a longitude-latitude grid, to read at any points and average over any cells."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from crugp.data.space.places import TOLERANCE, Axis, Floats, Grid, Indices, Points, wrap

# Two grids have the same cells if their centres agree to this share of the spacing.
_SAME_CENTRES = 1e-3
# Their widths must agree too, to this share. It is loose, since files guess the bounds of uneven
# grids in different ways, but it still tells a cell from one of twice or half its width.
_SAME_WIDTHS = 0.4


@dataclass(frozen=True, eq=False)
class Raster:
    """A grid with `values` shaped (lat, lon), and NaN where there is none.

    The cells need not touch one another.
    """

    grid: Grid
    values: Floats

    def integrals(self, lon: Floats, lat: Floats) -> Floats:
        """Integrate over each cell of another grid, given its bounds on each axis as (cell, 2).

        The result is shaped (lat, lon), with area in the units of `Grid.areas`. Missing values
        count as zero. An overlap's area is its width times its height, so the whole is
        H V Wᵀ, where V holds the values, and H and W the sparse overlaps along each axis.
        """
        row_count, column_count = self.grid.shape
        lon = lon - 360 * np.floor((lon[:, :1] - self.grid.lon.bounds[0, 0]) / 360)
        across = _overlaps(lon, _three_turns(self.grid.lon).bounds)
        widths = csr_array(
            (across.high - across.low, across.cells % column_count, across.starts),
            shape=(len(lon), column_count),
        )
        up = _overlaps(lat, self.grid.lat.bounds)
        sines = np.sin(np.radians(up.high)) - np.sin(np.radians(up.low))
        heights = csr_array((sines, up.cells, up.starts), shape=(len(lat), row_count))
        return (widths @ (heights @ np.nan_to_num(self.values)).T).T

    def shares(self, grid: Grid) -> Floats:
        """Return the mean over each cell of `grid`, as (lat, lon), taking missing values as 0."""
        turned = grid.lon.moved_to(wrap(grid.lon.centres, self.grid.lon.bounds[0, 0]))
        lon = _snapped_bounds(turned, self.grid.lon)
        lat = _snapped_bounds(grid.lat, self.grid.lat)
        areas = np.outer(np.diff(np.sin(np.radians(lat))), np.diff(lon))
        return self.integrals(lon, lat) / areas

    def means(self, grid: Grid, weights: Floats | float = 1.0) -> Floats:
        """Return the mean over the part of each cell of `grid` that has values, as (lat, lon).

        The `weights`, shaped like the values, multiply those by area.
        """
        known = Raster(self.grid, np.isfinite(self.values) * weights).shares(grid)
        totals = Raster(self.grid, self.values * weights).shares(grid)
        return totals / np.where(known > 0, known, np.nan)

    def at(self, points: Points) -> Floats:
        """Interpolate bilinearly between the centres that have values.

        A point that lies in an empty cell, or in none, gets NaN.
        """
        lon = wrap(points.lon, self.grid.lon.bounds[0, 0])
        columns = _either_side(lon, _three_turns(self.grid.lon))
        rows = _either_side(points.lat, self.grid.lat)
        total = np.zeros(len(lon))
        weight = np.zeros(len(lon))
        for row, column in product(rows, columns):
            values = self.values[row.cells, column.cells % len(self.grid.lon)]
            total += np.nan_to_num(values) * row.weights * column.weights
            weight += np.isfinite(values) * row.weights * column.weights
        return total / np.where(np.isnan(self.greatest_near(points)), np.nan, weight)

    def greatest_near(self, points: Points, reach: float = 0.0) -> Floats:
        """Return the greatest value in the cells `reach` degrees diagonally off each point.

        With no reach it is the value of the point's own cell, or the greater of two on an edge.
        """
        lon = wrap(points.lon, self.grid.lon.bounds[0, 0])
        lon_axis = _three_turns(self.grid.lon)
        reach = reach or _slack(self.grid.lat.bounds)
        greatest = np.full(len(lon), np.nan)
        for east, north in product((-reach, reach), repeat=2):
            column = _cell_holding(lon + east, lon_axis)
            row = _cell_holding(points.lat + north, self.grid.lat)
            values = self.values[row, column % len(self.grid.lon)]
            greatest = np.fmax(greatest, np.where((row < 0) | (column < 0), np.nan, values))
        return greatest

    def raster(self) -> "Raster":
        """Return this raster itself, so that any `Surface` can be asked for one."""
        return self


class _AxisOverlaps(NamedTuple):
    """The overlaps of wanted cells with a raster's own along one axis, as rows of a CSR matrix."""

    cells: Indices  # The raster's cell in each overlap.
    low: Floats  # Where each overlap begins, in degrees.
    high: Floats
    starts: Indices  # Where each wanted cell's overlaps begin in those lists, and last their end.


class _WeightedCells(NamedTuple):
    """For each point, one cell along an axis and the weight of its centre."""

    cells: Indices
    weights: Floats


def _three_turns(lon: Axis) -> Axis:
    """Return longitudes with the turns before and after, so that nothing falls off the seam."""
    turns = np.repeat([-360.0, 0.0, 360.0], len(lon))
    tiled = lon.take(np.tile(np.arange(len(lon)), 3))
    return tiled.moved_to(tiled.centres + turns)


def _slack(bounds: Floats) -> float:
    """Return the degrees that count as rounding, which must be little of even a tiny cell."""
    return min(TOLERANCE, float(np.median(np.diff(bounds))) / 100)


def _overlaps(wanted: Floats, own: Floats) -> _AxisOverlaps:
    """Find where each wanted cell overlaps the raster's own. Both are bounds, as (cell, 2)."""
    slack = np.minimum(_slack(own), np.diff(wanted)[:, 0] / 100)  # Slivers are rounding.
    first = np.searchsorted(own[:, 1], wanted[:, 0] + slack, side="right")
    stop = np.searchsorted(own[:, 0], wanted[:, 1] - slack)
    counts = np.maximum(stop - first, 0)
    starts = np.r_[0, np.cumsum(counts)]
    owner = np.repeat(np.arange(len(wanted)), counts)
    cells = np.arange(len(owner)) + (first - starts[:-1])[owner]
    low, high = own[cells].T.clip(wanted[owner, 0], wanted[owner, 1])
    return _AxisOverlaps(cells, low, high, starts)


def _snapped_bounds(wanted: Axis, own: Axis) -> Floats:
    """Return the wanted bounds, or the raster's own if both axes have the same cells.

    Otherwise slightly different bounds would mix a little of its neighbours into each cell.
    """
    cells = _cell_holding(wanted.centres, own)
    is_held = cells >= 0
    held = own.take(cells[is_held])
    tolerance = max(own.spacing * _SAME_CENTRES, _slack(own.bounds))
    same_centres = np.allclose(wanted.centres[is_held], held.centres, rtol=0, atol=tolerance)
    widths = np.diff(wanted.bounds[is_held])
    same_widths = np.allclose(widths, np.diff(held.bounds), rtol=_SAME_WIDTHS, atol=0)
    if not (same_centres and same_widths):
        return wanted.bounds
    return np.where(is_held[:, None], own.bounds[cells], wanted.bounds)


def _cell_holding(degrees: Floats, axis: Axis) -> Indices:
    """Return the cell that each coordinate lies in, or -1."""
    cells = np.searchsorted(axis.bounds[:, 0], degrees, side="right") - 1
    return np.where(degrees <= axis.bounds[cells, 1] + _slack(axis.bounds), cells, -1)


def _either_side(degrees: Floats, axis: Axis) -> tuple[_WeightedCells, _WeightedCells]:
    """Return the centres below and above each coordinate, with their linear weights.

    Past the end of the axis, or where the two cells do not touch, the nearer has all the weight.
    """
    after = np.searchsorted(axis.centres, degrees)
    low = np.maximum(after - 1, 0)
    high = np.minimum(after, len(axis) - 1)
    to_low = np.abs(degrees - axis.centres[low])
    to_high = np.abs(axis.centres[high] - degrees)
    cells_touch = (low < high) & (np.abs(axis.bounds[high, 0] - axis.bounds[low, 1]) <= TOLERANCE)
    is_off_centre = np.minimum(to_low, to_high) > _slack(axis.bounds)
    high_weight = (to_high < to_low).astype(float)
    np.divide(to_low, to_low + to_high, out=high_weight, where=cells_touch & is_off_centre)
    return _WeightedCells(low, 1 - high_weight), _WeightedCells(high, high_weight)
