"""Square cells with edges at multiples of their size from 180°W and 90°S.

Sizes are in degrees. Each `key` is the setting that gave the size, for messages to name.
"""

import math

import numpy as np

from crugp.data import limits
from crugp.data.space.places import Axis, Floats, Grid, Indices, Points, Region, wrap
from crugp.errors import InputError

# The share of a cell that counts as rounding: 0.3 / 0.1 must be three cells.
_SLACK = 1e-7
# A cell overlaps a region if this share of it does. Less comes from coordinates that were rounded.
_LEAST_OVERLAP = 1e-3


def cells_centred_in(region: Region, size: float, key: str) -> Grid:
    """Return the cells whose centre is in the region."""
    return _cells(region, size, 0.5 - _SLACK, key)


def cells_covering(region: Region, size: float, key: str) -> Grid:
    """Return the cells that overlap the region."""
    return _cells(region, size, _LEAST_OVERLAP, key)


def cells_holding(points: Points, size: float, key: str) -> Grid:
    """Return the least grid in which every point has a cell."""
    west, east, south, north = points.extent
    nudge = 2 * _SLACK * size  # As in `cell_of`, a point on an edge goes north or east.
    return _cells((west + nudge, east + nudge, south + nudge, north + nudge), size, 0.0, key)


def cell_of(points: Points, grid: Grid) -> Indices:
    """Return each point's flat cell number, or -1. A point on an edge goes north or east."""
    nudge = _SLACK * grid.cell_size
    columns = _position(wrap(points.lon + nudge, grid.lon.bounds[0, 0]), grid.lon)
    rows = _position(np.minimum(points.lat + nudge, 90 - nudge), grid.lat)
    return np.where((rows < 0) | (columns < 0), -1, rows * len(grid.lon) + columns)


def _position(degrees: Floats, axis: Axis) -> Indices:
    """Return the cell of an unbroken axis that holds each coordinate, or -1."""
    position = np.searchsorted(axis.bounds[:, 0], degrees, side="right") - 1
    return np.where(degrees < axis.bounds[-1, 1], position, -1)


def _cells(region: Region, size: float, least_share: float, key: str) -> Grid:
    """Return the cells that have at least this share of their width and height in the region."""
    west, east, south, north = region
    limits.check(
        count=max((east - west) / size, 1) * max((north - south) / size, 1),
        limit=limits.CELLS,
        what=f"Cells of {size:g}° in the region",
        mend=f"Set a coarser `{key}` or a smaller `region`.",
    )

    def edges(low: float, high: float, start: float, whole_axis: float) -> Floats:
        first = math.floor((low - start) / size + least_share)
        last = math.ceil((high - start) / size - least_share)
        most_cells = math.ceil(whole_axis / size - _SLACK)
        return start + size * np.arange(first, min(last, first + most_cells) + 1)

    lon = edges(west, east, start=-180, whole_axis=360)
    lat = edges(south, north, start=-90, whole_axis=180)
    lat = np.unique(lat.round(10).clip(-90, 90))
    if len(lon) < 2 or len(lat) < 2:
        raise InputError(
            f"No cell of {size:g}° has its centre in the region. Set a finer `{key}` or a "
            "larger `region`."
        )
    # If the size does not divide 360°, the last cell of a whole turn is narrower.
    lon = lon.clip(max=lon[0] + 360)
    return Grid(Axis.between(lon).starting_in_range(), Axis.between(lat))
