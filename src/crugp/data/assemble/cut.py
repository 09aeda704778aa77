"""Cut a field to a region: which of its values to read, and which place each one goes to."""

import math
from dataclasses import dataclass

import numpy as np

from crugp.data import limits
from crugp.data.field import Field, Window, listing
from crugp.data.space.places import TOLERANCE, Axis, Floats, Grid, Indices, Points, Region, wrap
from crugp.errors import InputError

_NO_POSITIONS = np.empty(0, np.intp)
# An axis is even if its centres are within this share of a step of being so. That lets rounded
# coordinates and Gaussian latitudes pass, and not a stretched grid.
_MOST_UNEVEN = 0.02
# Degrees by which a point may lie outside the region through rounding alone.
_POINT_SLACK = 1e-9


@dataclass(frozen=True)
class Cut:
    """The `places` of a field that lie in a region, and the `window` of its file that holds them.

    Place `i` takes the value at `index[i]` of the flattened window, or none if that is -1.

    Where several values lie at one place, as along a pole row, the place takes their mean.
    `shared` lists their positions in the window, and `shared_place` the place of each, in
    ascending order.
    """

    places: Grid | Points
    window: Window
    index: Indices
    shared: Indices
    shared_place: Indices

    @property
    def window_size(self) -> int:
        """How many values are read for each step."""
        return math.prod(part.stop - part.start for part in self.window)

    def read(self, field: Field, steps: Indices) -> Floats:
        """Return the field's values as (step, place)."""
        block = field.read(steps, self.window).reshape(len(steps), -1)
        values = block.take(self.index, axis=1)
        values[:, self.index < 0] = np.nan
        if len(self.shared):
            places, starts = np.unique(self.shared_place, return_index=True)
            copies = block[:, self.shared]
            total = np.add.reduceat(np.nan_to_num(copies), starts, axis=1)
            number = np.add.reduceat(np.isfinite(copies), starts, axis=1, dtype=float)
            values[:, places] = total / np.where(number, number, np.nan)
        return values


def cut_to(field: Field, region: Region | None, pad: bool = True) -> Cut:
    """Keep the places whose centre is in the region; `pad` extends an even grid to fill it."""
    if isinstance(field.places, Grid):
        grid = _grid_within(field.places, region, pad) if region else field.places
        cut = _cut_grid(grid, field.origin) if grid else None
    else:
        cut = _cut_points(field.places, region)
    if cut is None:
        raise InputError(
            f"{field.origin}: the region is empty; the data span {listing(field.places.extent)}. "
            "Give a `region` that overlaps them, as west, east, south, north."
        )
    return cut


def _grid_within(grid: Grid, region: Region, pad: bool) -> Grid | None:
    """Return the cells whose centre is in the region, or None if there are none."""
    west, east, south, north = region
    turned = grid.lon.moved_to(wrap(grid.lon.centres, west - TOLERANCE))
    lon = _between(turned.take(np.argsort(turned.centres)), west, east)
    lat = _between(grid.lat, south, north)
    if not len(lon) or not len(lat):
        return None
    if pad:
        # Stopping short of a whole turn keeps the first column from coming twice.
        lon = _padded(lon, grid.lon, west, min(east, west + 360 - 3 * TOLERANCE))
        lat = _padded(lat, grid.lat, south, north).within_poles()
    if len(lon) == len(grid.lon) and np.ptp(lon.centres) > np.ptp(grid.lon.centres) + 1:
        lon = grid.lon  # The region's edge would only tear the grid in two.
    return Grid(lon.starting_in_range(), lat)


def _cut_grid(grid: Grid, origin: str) -> Cut:
    """Return the cut that reads these cells, whose axes say where each is in the file."""
    lon = grid.lon
    lat = grid.lat
    rows = _span(lat.index)
    columns = _span(lon.index)
    width = columns.stop - columns.start
    cells = max(len(lat) * len(lon), (rows.stop - rows.start) * width)
    limits.check(cells, limits.CELLS, f"{origin}: cells in one step", "Set a smaller `region`.")
    index = (lat.index[:, None] - rows.start) * width + lon.index - columns.start
    index[lat.index < 0] = -1
    index[:, lon.index < 0] = -1

    # A row centred on a pole is one place. Its first cell takes the mean, and the rest stay empty.
    shared = shared_place = _NO_POSITIONS
    is_pole = (np.abs(lat.centres) > 90 - TOLERANCE) & (lat.index >= 0)
    for row in np.flatnonzero(is_pole):
        present = np.flatnonzero(index[row] >= 0)
        shared = np.r_[shared, index[row, present]]
        shared_place = np.r_[shared_place, np.full(len(present), row * len(lon) + present[0])]
        index[row] = -1
    return Cut(grid, (rows, columns), index.ravel(), shared, shared_place)


def _between(axis: Axis, low: float, high: float) -> Axis:
    """Return the cells whose centre lies from `low` to `high`."""
    inside = (axis.centres >= low - TOLERANCE) & (axis.centres <= high + TOLERANCE)
    return axis.take(np.flatnonzero(inside))


def _padded(part: Axis, whole: Axis, low: float, high: float) -> Axis:
    """Add empty cells to `part` as far as `low` and `high`, if `whole` is evenly spaced."""
    if len(whole) < 2:
        return part
    step = float(np.ptp(whole.centres)) / (len(whole) - 1)
    offsets = (part.centres - part.centres[0]) / step
    steps_vary = np.ptp(np.diff(whole.centres)) > _MOST_UNEVEN * step
    if steps_vary or np.abs(offsets - offsets.round()).max() > _MOST_UNEVEN:
        return part

    # Cells are numbered from the first of `part`.
    first = min(math.ceil((low - TOLERANCE - part.centres[0]) / step), 0)
    last = max(math.floor((high + TOLERANCE - part.centres[0]) / step), round(offsets[-1]))
    limits.check(last - first, limits.CELLS, "Cells across the region", "Set a smaller `region`.")
    padded = Axis.between(part.centres[0] + (np.arange(first, last + 2) - 0.5) * step)
    own = offsets.round().astype(int) - first
    padded.centres[own] = part.centres
    padded.bounds[own] = part.bounds
    padded.index[:] = -1
    padded.index[own] = part.index
    return padded


def _span(index: Indices) -> slice:
    """Return the least slice that holds these positions, leaving out any -1."""
    return slice(int(index[index >= 0].min()), int(index.max()) + 1)


def _cut_points(points: Points, region: Region | None) -> Cut | None:
    """Return the cut to the points in the region, sorted by latitude and longitude; or None."""
    keep = np.isfinite(points.lon) & np.isfinite(points.lat)
    if region:
        west, east, south, north = region
        keep &= wrap(points.lon, west - _POINT_SLACK) <= east + _POINT_SLACK
        keep &= (points.lat >= south - _POINT_SLACK) & (points.lat <= north + _POINT_SLACK)
    if not keep.any():
        return None
    window = tuple(_span(positions) for positions in np.nonzero(keep))
    lon = wrap(points.lon[window]).ravel()
    lat = points.lat[window].ravel().clip(-90, 90)
    if points.cell_size:
        lon = np.where(np.abs(lat) == 90, 0.0, lon)
    index = np.flatnonzero(keep[window])
    index = index[np.lexsort((lon[index], lat[index]))]
    places = Points(lon[index], lat[index], points.cell_size)
    if not points.cell_size:
        return Cut(places, window, index, shared=_NO_POSITIONS, shared_place=_NO_POSITIONS)

    # Two stations can share a place, but two cells that do are copies: a halo, a fold or a pole.
    place = number_places(places)
    _, firsts, copies = np.unique(place, return_index=True, return_counts=True)
    is_shared = copies[place] > 1
    return Cut(
        places=places.take(firsts),
        window=window,
        index=index[firsts],
        shared=index[is_shared],
        shared_place=place[is_shared],
    )


def number_places(points: Points) -> Indices:
    """Number sorted points from 0, giving those that lie at one place the same number."""
    has_moved = (np.diff(points.lon) != 0) | (np.diff(points.lat) != 0)
    return np.r_[0, np.cumsum(has_moved)]
