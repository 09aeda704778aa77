"""Read a covariate or a mask, on whatever places it has, as a surface."""

import math

import numpy as np

from crugp.data import limits
from crugp.data.field import Field, Window
from crugp.data.space.places import Axis, Floats, Grid, Region
from crugp.data.space.surfaces import GridLookup, Nearest, Surface, listed_grid

# A grid of up to this many cells, or 32 MB, is read whole, and so serves places outside the region.
_READ_WHOLE = 4_000_000


class SurfaceReader:
    """Reads steps of a field. Of a large grid, it reads only what lies in and round `region`.

    A table whose rows are a grid's cells is that grid, unless it is to be taken `as_listed`.
    """

    def __init__(self, field: Field, region: Region, *, as_listed: bool = False) -> None:
        self.field = field
        self.window: Window
        self.lookup: GridLookup | Nearest
        places = field.places
        if isinstance(places, Grid):
            self.window, self.lookup = _part_of_grid(field, places, region)
        else:
            self.window = tuple(slice(0, size) for size in places.shape)
            as_grid = None if as_listed else listed_grid(places)
            self.lookup = as_grid or Nearest(places, field.origin)
        self.size = math.prod(span.stop - span.start for span in self.window)

    def read(self, step: int) -> Floats:
        """Return the `size` values of one step, flat and in the file's order."""
        return self.field.read(np.array([step]), self.window).ravel()

    def surface(self, values: Floats) -> Surface:
        """Make a surface of the values that `read` gave, or of a mean of such values."""
        return self.lookup.surface(values)


def _part_of_grid(field: Field, grid: Grid, region: Region) -> tuple[Window, GridLookup]:
    """Return the window of the file to read, and the cells that its flattened values fill."""
    lon = grid.lon
    lat = grid.lat
    if len(lon) * len(lat) > _READ_WHOLE:
        west, east, south, north = region
        lon_offsets = (lon.centres - (west + east) / 2 + 180) % 360 - 180
        lon = _cells_near(lon, lon_offsets, east - west)
        lat = _cells_near(lat, lat.centres - (south + north) / 2, north - south)
    rows = slice(lat.index.min(), lat.index.max() + 1)
    columns = slice(lon.index.min(), lon.index.max() + 1)
    width = columns.stop - columns.start
    what = f"{field.origin}: cells of {field.name}"
    limits.check((rows.stop - rows.start) * width, limits.CELLS, what, "Coarsen it.")
    positions = (lat.index[:, None] - rows.start) * width + lon.index - columns.start
    return (rows, columns), GridLookup(Grid(lon, lat), positions)


def _cells_near(axis: Axis, offsets: Floats, length: float) -> Axis:
    """Return the cells that bear on a range, or the nearest one if none does.

    The range is `length` degrees long, and `offsets` are the cells' from its middle. Two cells
    are kept beyond each end, for interpolation.
    """
    distances = np.abs(offsets)
    reach = max(length / 2 + 2 * np.diff(axis.bounds).max(), distances.min())
    return axis.take(np.flatnonzero(distances <= reach))
