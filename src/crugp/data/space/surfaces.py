"""A field of any layout as a surface, which has a value wherever it is asked for one."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from crugp.data import limits
from crugp.data.field import Field, Window
from crugp.data.space import cells
from crugp.data.space.places import (
    TOLERANCE,
    Axis,
    Floats,
    Grid,
    Indices,
    Points,
    Region,
    same_places,
    wrap,
)
from crugp.data.space.raster import Raster
from crugp.errors import InputError

_READ_WHOLE = _MOST_RESAMPLED = 4_000_000  # cells
_LEAST_FILLED = 0.25  # of its lattice, for a table to be a grid


class Nearest:
    """Finds the curvilinear cell that a point lies in, or the station that it is."""

    def __init__(self, places: Points, origin: str) -> None:
        lon, lat = places.lon.ravel(), places.lat.ravel()
        self.origin, self.placed = origin, np.flatnonzero(np.isfinite(lon + lat))
        self.points = Points(wrap(lon), lat, places.cell_size).take(self.placed)
        self.tree = KDTree(_directions(self.points))
        self.reach = np.full(len(self.placed), np.radians(3 * TOLERANCE))
        if places.cell_size:
            # A cell's corners are nearer than three quarters of the way to its fourth neighbour.
            self.reach = 0.75 * self.tree.query(self.tree.data, [min(5, self.tree.n)])[0][:, 0]

    def __call__(self, points: Points) -> Indices:
        """Flat positions among the places, or -1."""
        if same_places(points, self.points):
            return self.placed
        distance, nearest = self.tree.query(_directions(points), 1, 0, 2, self.reach.max())
        nearest = np.minimum(nearest, self.tree.n - 1)
        return np.where(distance <= self.reach[nearest], self.placed[nearest], -1)

    @cached_property
    def resampled(self) -> tuple[Grid, Indices]:
        """A finer grid, and the position of each of its cells."""
        if not (size := self.points.cell_size):
            raise InputError(
                f"{self.origin} has values at scattered points, which say nothing of the cells "
                "between them. Give a grid."
            )
        west, east, south, north = self.points.extent
        around = west - size, east + size, max(south - size, -90), min(north + size, 90)
        finest = ((around[1] - around[0]) * (around[3] - around[2]) / _MOST_RESAMPLED) ** 0.5
        grid = cells.cells_covering(around, max(size / 4, finest), "target")
        return grid, self(grid.points())


@dataclass(frozen=True, eq=False)
class Scatter:
    """Flat values at stations, or in the cells of a curvilinear grid."""

    nearest: Nearest
    values: Floats

    def at(self, points: Points) -> Floats:
        return _taken(self.values, self.nearest(points))

    def greatest_near(self, points: Points, reach: float = 0.0) -> Floats:
        return self.at(points)

    def raster(self) -> Raster:
        grid, positions = self.nearest.resampled
        return Raster(grid, _taken(self.values, positions).reshape(grid.shape))


Surface = Raster | Scatter


class SurfaceReader:
    """Reads steps of a field. Of a large grid, it reads only what lies in and round `region`.

    A table whose rows are a grid's cells is that grid, unless it is to be taken `as_listed`.
    """

    def __init__(self, field: Field, region: Region, *, as_listed: bool = False) -> None:
        self.field, places = field, field.places
        self.window: Window = tuple(slice(0, size) for size in places.shape)
        self.layout: Nearest | tuple[Grid, Indices]
        if isinstance(places, Grid):
            lon, lat = places.lon, places.lat
            if len(lon) * len(lat) > _READ_WHOLE:
                lon, lat = _near(lon, *region[:2], period=360), _near(lat, *region[2:])
            self.window = rows, columns = tuple(
                slice(axis.index.min(), axis.index.max() + 1) for axis in (lat, lon)
            )
            width, what = columns.stop - columns.start, f"{field.origin}: cells of {field.name}"
            limits.check((rows.stop - rows.start) * width, limits.CELLS, what, "Coarsen it.")
            index = (lat.index[:, None] - rows.start) * width + lon.index - columns.start
            self.layout = Grid(lon, lat), index
        else:
            self.layout = (not as_listed and _lattice(places)) or Nearest(places, field.origin)
        self.size = math.prod(span.stop - span.start for span in self.window)

    def read(self, step: int) -> Floats:
        return self.field.read(np.array([step]), self.window).ravel()

    def surface(self, values: Floats) -> Surface:
        """Of what `read` gave, or of a mean of that."""
        if isinstance(self.layout, Nearest):
            return Scatter(self.layout, values)
        grid, index = self.layout
        return Raster(grid, _taken(values, index).reshape(grid.shape))


def is_gridded(places: Grid | Points) -> bool:
    return isinstance(places, Grid) or bool(places.cell_size or _lattice(places))


def sample(surface: Surface, places: Grid | Points) -> Floats:
    """Flat values: the mean over each cell of a grid, or the value at each point."""
    if isinstance(places, Grid):
        return surface.raster().means(places).ravel()
    return surface.at(places)


def _taken(values: Floats, positions: Indices) -> Floats:
    return np.where(positions >= 0, values[positions], np.nan)


def _directions(points: Points) -> Floats:
    lon, lat = np.radians(points.lon), np.radians(points.lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _near(axis: Axis, low: float, high: float, period: float = 1000) -> Axis:
    """The cells that bear on a range, or the nearest one if none does."""
    away = np.abs((axis.centres - (low + high) / 2 + period / 2) % period - period / 2)
    reach = max((high - low) / 2 + 2 * np.diff(axis.bounds).max(), away.min())
    return axis.take(np.flatnonzero(away <= reach))


def _lattice(points: Points) -> tuple[Grid, Indices] | None:
    """The even grid that a table lists the cells of, and each cell's row, if it does."""
    if points.cell_size or not np.isfinite(points.lon + points.lat).all():
        return None
    axes, positions = [], []
    for degrees in (wrap(points.lon, points.extent[0] - TOLERANCE).ravel(), points.lat.ravel()):
        if not len(gaps := np.diff(np.unique(degrees))):
            return None
        count = int(np.rint(gaps / gaps.min()).sum())
        step = np.ptp(degrees) / count
        steps = (degrees - degrees.min()) / step
        if count > len(degrees) or np.abs(steps - steps.round()).max() > 0.05:
            return None
        axes.append(Axis.between(degrees.min() + step * (np.arange(count + 2) - 0.5)))
        positions.append(steps.round().astype(np.intp))
    grid, cell = Grid(axes[0], axes[1].within_poles()), positions[1] * len(axes[0]) + positions[0]
    size = len(grid.lon) * len(grid.lat)
    if len(np.unique(cell)) < max(len(cell), _LEAST_FILLED * size):
        return None
    index = np.full(size, -1)
    index[cell] = np.arange(len(cell))
    return grid, index
