"""Square cells with edges at multiples of their size from 180°W and 90°S."""

import math

import numpy as np

from crugp.data import limits
from crugp.data.space.places import Axis, Grid, Indices, Points, Region, wrap
from crugp.errors import InputError

_SLACK = 1e-7  # of a cell: 0.3 / 0.1 must count as 3


def cells_centred_in(region: Region, size: float, key: str) -> Grid:
    """The cells whose centre is in the region. `key` is the setting that gave their size."""
    return _cells(region, size, 0.5 - _SLACK, key)


def cells_covering(region: Region, size: float, key: str) -> Grid:
    """The cells that overlap the region."""
    return _cells(region, size, 1e-3, key)


def cells_holding(points: Points, size: float, key: str) -> Grid:
    """The least grid in which every point has a cell."""
    west, east, south, north = points.extent
    nudge = 2 * _SLACK * size
    return _cells((west + nudge, east + nudge, south + nudge, north + nudge), size, 0.0, key)


def cell_of(points: Points, grid: Grid) -> Indices:
    """Each point's flat cell number, or -1. A point on an edge goes north or east."""
    nudge = _SLACK * grid.cell_size
    columns = _position(wrap(points.lon + nudge, grid.lon.bounds[0, 0]), grid.lon)
    rows = _position(np.minimum(points.lat + nudge, 90 - nudge), grid.lat)
    return np.where((rows < 0) | (columns < 0), -1, rows * len(grid.lon) + columns)


def _position(values: np.ndarray, axis: Axis) -> Indices:
    position = np.searchsorted(axis.bounds[:, 0], values, side="right") - 1
    return np.where(values < axis.bounds[-1, 1], position, -1)


def _cells(region: Region, size: float, least_share: float, key: str) -> Grid:
    """The cells that have at least this share of their width and height in the region."""
    west, east, south, north = region
    limits.check(
        max((east - west) / size, 1) * max((north - south) / size, 1),
        limits.CELLS,
        f"Cells of {size:g}° in the region",
        f"Set a coarser `{key}` or a smaller `region`.",
    )

    def edges(low: float, high: float, start: float, full: float) -> np.ndarray:
        first = math.floor((low - start) / size + least_share)
        last = math.ceil((high - start) / size - least_share)
        return start + size * np.arange(first, min(last, first + _count(full, size)) + 1)

    lon, lat = edges(west, east, -180, 360), edges(south, north, -90, 180)
    lat = np.unique(lat.round(10).clip(-90, 90))
    if len(lon) < 2 or len(lat) < 2:
        raise InputError(
            f"No cell of {size:g}° has its centre in the region. Set a finer `{key}` or a "
            "larger `region`."
        )
    return Grid(Axis.between(lon.clip(max=lon[0] + 360)).starting_in_range(), Axis.between(lat))


def _count(length: float, size: float) -> int:
    return math.ceil(length / size - _SLACK)
