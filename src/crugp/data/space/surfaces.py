"""Surfaces: values on any layout of places, which can be asked for their value anywhere."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from crugp.data.space import cells
from crugp.data.space.places import (
    TOLERANCE,
    Axis,
    Floats,
    Grid,
    Indices,
    Points,
    same_places,
    wrap,
)
from crugp.data.space.raster import Raster
from crugp.errors import InputError

# A curvilinear grid is resampled at this many cells across each of its own. More would follow the
# cells' edges better, at a cost that grows as the square.
_RESAMPLED_PER_CELL = 4
# It is resampled more coarsely if that would pass this many cells, which take 32 MB as values.
_MOST_RESAMPLED = 4_000_000
# A table lists a grid's cells if it fills this share of the grid. Land alone does so on a global
# grid, while stations whose positions were rounded fill far less.
_LEAST_FILLED = 0.25
# Its positions may be this share of a cell off the grid, as when they were rounded for print.
_MOST_OFF_GRID = 0.05


class GridLookup(NamedTuple):
    """A grid, and for each of its cells a position among some flat values, or -1."""

    grid: Grid
    positions: Indices

    def surface(self, values: Floats) -> Raster:
        """Lay out those flat values on the grid."""
        return Raster(self.grid, _taken(values, self.positions).reshape(self.grid.shape))


class Nearest:
    """Finds the curvilinear cell that a point lies in, or the station that it coincides with."""

    def __init__(self, places: Points, origin: str) -> None:
        self.origin = origin
        lon = places.lon.ravel()
        lat = places.lat.ravel()
        # The flat positions of the places that have coordinates, and those places themselves.
        self.placed = np.flatnonzero(np.isfinite(lon + lat))
        self.points = Points(wrap(lon), lat, places.cell_size).take(self.placed)
        self.tree = KDTree(_unit_vectors(self.points))
        # How far a point may be from each place and still belong to it, on the unit sphere.
        self.reach = np.full(len(self.placed), np.radians(3 * TOLERANCE))
        if places.cell_size:
            # A cell's corners are nearer than three quarters of the way to its fourth neighbour,
            # which is the fifth nearest place when the cell itself is counted.
            distances, _ = self.tree.query(self.tree.data, k=[min(5, self.tree.n)])
            self.reach = 0.75 * distances[:, 0]

    def __call__(self, points: Points) -> Indices:
        """Return each point's flat position among the places, or -1 if it belongs to none."""
        if same_places(points, self.points):
            return self.placed
        distance, nearest = self.tree.query(
            _unit_vectors(points), distance_upper_bound=self.reach.max()
        )
        nearest = np.minimum(nearest, self.tree.n - 1)  # The tree gives n where nothing is near.
        return np.where(distance <= self.reach[nearest], self.placed[nearest], -1)

    @cached_property
    def resampled(self) -> GridLookup:
        """A finer longitude-latitude grid, with the curvilinear cell under each of its centres."""
        size = self.points.cell_size
        if not size:
            raise InputError(
                f"{self.origin} has values at scattered points, which say nothing of the cells "
                "between them. Give a grid."
            )
        west, east, south, north = self.points.extent
        west -= size
        east += size
        south = max(south - size, -90)
        north = min(north + size, 90)
        finest = ((east - west) * (north - south) / _MOST_RESAMPLED) ** 0.5
        spacing = max(size / _RESAMPLED_PER_CELL, finest)
        grid = cells.cells_covering((west, east, south, north), spacing, "target")
        return GridLookup(grid, self(grid.points()))

    def surface(self, values: Floats) -> "NearestValues":
        """Make a surface of flat values, one for each of the places."""
        return NearestValues(self, values)


@dataclass(frozen=True, eq=False)
class NearestValues:
    """Flat values at stations, or in the cells of a curvilinear grid. It answers as a `Raster`."""

    nearest: Nearest
    values: Floats

    def at(self, points: Points) -> Floats:
        """Return the value of each point's cell or station, or NaN if it has none."""
        return _taken(self.values, self.nearest(points))

    def greatest_near(self, points: Points, reach: float = 0.0) -> Floats:
        """Return the value at each point. Only a `Raster` looks around it, within `reach`."""
        return self.at(points)

    def raster(self) -> Raster:
        """Return the values resampled onto a longitude-latitude grid. Stations are refused."""
        return self.nearest.resampled.surface(self.values)


Surface = Raster | NearestValues


def is_gridded(places: Grid | Points) -> bool:
    """Return whether the places are cells: of a grid, a curvilinear grid, or a grid in a table."""
    return isinstance(places, Grid) or bool(places.cell_size or listed_grid(places))


def sample(surface: Surface, places: Grid | Points) -> Floats:
    """Return flat values: the mean over each cell of a grid, or the value at each point."""
    if isinstance(places, Grid):
        return surface.raster().means(places).ravel()
    return surface.at(places)


def listed_grid(points: Points) -> GridLookup | None:
    """Return the even grid whose cells a table's rows are, or None if they are no such thing."""
    if points.cell_size or not np.isfinite(points.lon + points.lat).all():
        return None
    across = _even_axis(wrap(points.lon, points.extent[0] - TOLERANCE).ravel())
    up = _even_axis(points.lat.ravel())
    if across is None or up is None:
        return None
    lon, columns = across
    lat, rows = up
    cell = rows * len(lon) + columns
    size = len(lon) * len(lat)
    has_repeats = len(np.unique(cell)) < len(cell)
    if has_repeats or len(cell) < _LEAST_FILLED * size:
        return None
    positions = np.full(size, -1)
    positions[cell] = np.arange(len(cell))
    return GridLookup(Grid(lon, lat.within_poles()), positions)


def _even_axis(degrees: Floats) -> tuple[Axis, Indices] | None:
    """Return the even axis that coordinates are centres of, and each one's cell; or None."""
    gaps = np.diff(np.unique(degrees))
    if not len(gaps):
        return None
    step_count = int(np.rint(gaps / gaps.min()).sum())
    step = np.ptp(degrees) / step_count
    in_steps = (degrees - degrees.min()) / step
    if step_count > len(degrees) or np.abs(in_steps - in_steps.round()).max() > _MOST_OFF_GRID:
        return None
    edges = degrees.min() + step * (np.arange(step_count + 2) - 0.5)
    return Axis.between(edges), in_steps.round().astype(np.intp)


def _taken(values: Floats, positions: Indices) -> Floats:
    """Return the values at these positions, with NaN for -1."""
    return np.where(positions >= 0, values[positions], np.nan)


def _unit_vectors(points: Points) -> Floats:
    """Return the points on the unit sphere, as (point, 3)."""
    lon = np.radians(points.lon)
    lat = np.radians(points.lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
