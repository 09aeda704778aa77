"""Cut a source to a region: which values to read, and where each one goes."""

import math
from dataclasses import dataclass

import numpy as np

from crugp.data import limits
from crugp.data.field import Field, Window, listing
from crugp.data.space.places import TOLERANCE, Axis, Floats, Grid, Indices, Points, Region, wrap
from crugp.errors import InputError

_NONE = np.empty(0, np.intp)


@dataclass(frozen=True)
class Cut:
    """`places[i]` takes the value at `index[i]` of the flattened window, or none if that is -1.

    Where several values lie at one place, as along a pole row, `shared` lists their positions
    in the window and `shared_place` the place of each, in ascending order.
    """

    places: Grid | Points
    window: Window
    index: Indices
    shared: Indices
    shared_place: Indices

    @property
    def window_size(self) -> int:
        return math.prod(part.stop - part.start for part in self.window)

    def read(self, field: Field, steps: Indices) -> Floats:
        """The field's values as (step, place)."""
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
        cut = _cut_grid(field.places, region, pad, field.origin)
    else:
        cut = _cut_points(field.places, region)
    if cut is None:
        raise InputError(
            f"{field.origin}: the region is empty; the data span {listing(field.places.extent)}. "
            "Give a `region` that overlaps them, as west, east, south, north."
        )
    return cut


def _cut_grid(grid: Grid, region: Region | None, pad: bool, origin: str) -> Cut | None:
    lon, lat = grid.lon, grid.lat
    if region:
        west, east, south, north = region
        turned = lon.moved_to(wrap(lon.centres, west - TOLERANCE))
        lon = _between(turned.take(np.argsort(turned.centres)), west, east)
        lat = _between(lat, south, north)
        if not len(lon) or not len(lat):
            return None
        if pad:
            lon = _padded(lon, grid.lon, west, min(east, west + 360 - 3 * TOLERANCE))
            lat = _padded(lat, grid.lat, south, north).within_poles()
        if len(lon) == len(grid.lon) and np.ptp(lon.centres) > np.ptp(grid.lon.centres) + 1:
            lon = grid.lon  # the region's edge would only tear the grid in two
        lon = lon.starting_in_range()

    rows, columns = _span(lat.index), _span(lon.index)
    width = columns.stop - columns.start
    cells = max(len(lat) * len(lon), (rows.stop - rows.start) * width)
    limits.check(cells, limits.CELLS, f"{origin}: cells in one step", "Set a smaller `region`.")
    index = (lat.index[:, None] - rows.start) * width + lon.index - columns.start
    index[lat.index < 0] = index[:, lon.index < 0] = -1

    shared, shared_place = _NONE, _NONE
    for row in np.flatnonzero((np.abs(lat.centres) > 90 - TOLERANCE) & (lat.index >= 0)):
        present = np.flatnonzero(index[row] >= 0)
        shared = np.r_[shared, index[row, present]]
        shared_place = np.r_[shared_place, np.full(len(present), row * len(lon) + present[0])]
        index[row] = -1
    return Cut(Grid(lon, lat), (rows, columns), index.ravel(), shared, shared_place)


def _between(axis: Axis, low: float, high: float) -> Axis:
    inside = (axis.centres >= low - TOLERANCE) & (axis.centres <= high + TOLERANCE)
    return axis.take(np.flatnonzero(inside))


def _padded(part: Axis, whole: Axis, low: float, high: float) -> Axis:
    """Add empty cells to `part` as far as `low` and `high`, if `whole` is evenly spaced."""
    if len(whole) < 2:
        return part
    step = float(np.ptp(whole.centres)) / (len(whole) - 1)
    offsets = (part.centres - part.centres[0]) / step
    if np.ptp(np.diff(whole.centres)) > step / 50 or np.abs(offsets - offsets.round()).max() > 0.02:
        return part
    first = min(math.ceil((low - TOLERANCE - part.centres[0]) / step), 0)
    last = max(math.floor((high + TOLERANCE - part.centres[0]) / step), round(offsets[-1]))
    limits.check(last - first, limits.CELLS, "Cells across the region", "Set a smaller `region`.")
    padded = Axis.between(part.centres[0] + (np.arange(first, last + 2) - 0.5) * step)
    own = offsets.round().astype(int) - first
    padded.index[:] = -1
    padded.centres[own], padded.bounds[own] = part.centres, part.bounds
    padded.index[own] = part.index
    return padded


def _span(index: Indices) -> slice:
    return slice(int(index[index >= 0].min()), int(index.max()) + 1)


def _cut_points(points: Points, region: Region | None) -> Cut | None:
    keep = np.isfinite(points.lon) & np.isfinite(points.lat)
    if region:
        west, east, south, north = region
        keep &= wrap(points.lon, west - 1e-9) <= east + 1e-9
        keep &= (points.lat >= south - 1e-9) & (points.lat <= north + 1e-9)
    if not keep.any():
        return None
    window = tuple(_span(positions) for positions in np.nonzero(keep))
    lon, lat = wrap(points.lon[window]).ravel(), points.lat[window].ravel().clip(-90, 90)
    if points.cell_size:
        lon = np.where(np.abs(lat) == 90, 0.0, lon)
    index = np.flatnonzero(keep[window])
    index = index[np.lexsort((lon[index], lat[index]))]
    if not points.cell_size:
        return Cut(Points(lon[index], lat[index]), window, index, _NONE, _NONE)

    # Two stations can share a place, but two cells that do are copies: a halo, a fold or a pole.
    is_new = np.r_[True, (np.diff(lon[index]) != 0) | (np.diff(lat[index]) != 0)]
    place = np.cumsum(is_new) - 1
    is_shared = np.bincount(place)[place] > 1
    firsts = index[is_new]
    distinct = Points(lon[firsts], lat[firsts], points.cell_size)
    return Cut(distinct, window, firsts, index[is_shared], place[is_shared])
