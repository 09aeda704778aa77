"""The areas to average over, and the weight of each grid cell in each."""

import logging

import numpy as np
import xarray as xr

from crugp.analysis.steps import points_of
from crugp.errors import InputError
from crugp.inference.averages import Averages
from crugp.inference.kriging import Kriging
from crugp.model.geometry import Array
from crugp.model.sites import Sites

log = logging.getLogger(__name__)

Box = tuple[float, float, float, float]

_STANDARD: dict[str, Box] = {
    "northern_hemisphere": (-180, 180, 0, 90),
    "southern_hemisphere": (-180, 180, -90, 0),
    "arctic": (-180, 180, 66.56, 90),
}
_ENOUGH_MAPPED = 0.9
_DENSE_PLACES = 10_400  # A global grid of 2.5°.


class Areas:
    """The whole map, the standard areas that it nearly covers, and the user's boxes."""

    def __init__(self, targets: xr.Dataset, boxes: dict[str, Box]) -> None:
        self.lon, self.lat = targets["lon"].values, targets["lat"].values
        lon_edges, lat_edges = targets["lon_bnds"].values, targets["lat_bnds"].values
        whole = lon_edges.min(), lon_edges.max(), lat_edges.min(), lat_edges.max()
        self.boxes: dict[str, Box] = {}
        self.share_mapped, self._rows, self._columns = [], [], []
        for name, box in ({"region": whole} | _STANDARD | boxes).items():
            rows, columns = _overlaps(targets, box)
            share = 1.0 if box is whole else rows.sum() * columns.sum() / _area(box)
            if name in boxes and share == 0:
                raise InputError(
                    f"The box {name} lies outside the map. Give west, east, south, north."
                )
            if name in boxes and share < 0.99:
                log.warning(
                    "The map covers only %.0f%% of the box %s; its mean is of that part.",
                    100 * share,
                    name,
                )
            if name in boxes or share >= _ENOUGH_MAPPED:
                self.boxes[name] = box
                self.share_mapped.append(min(share, 1.0))
                self._rows.append(rows / rows.sum())
                self._columns.append(columns / columns.sum())
        self._averages: dict[int, Averages] = {}

    def means(self, field: Array) -> Array:
        """Each area's mean of a flattened field."""
        grid = field.reshape(len(self.lat), len(self.lon))
        return np.einsum("ar,rc,ac->a", self._rows, grid, self._columns, optimize=True)

    def moments(self, kriging: Kriging, *, latent: bool) -> tuple[Array, Array]:
        """The means' estimates and error variances, on blocks of cells if the grid is fine."""
        size = len(kriging.data)
        most = (
            max(4 * size, _DENSE_PLACES)
            if kriging.model.uses_vecchia(kriging.data.sites)
            else _DENSE_PLACES
        )
        estimate, variance = self.averages(most).moments(kriging)
        squares = np.square(self._rows).sum(1) * np.square(self._columns).sum(1)
        return estimate, variance + (0 if latent else kriging.parameters.nugget * squares)

    def averages(self, most: int = _DENSE_PLACES) -> Averages:
        side = int(np.ceil(np.sqrt(len(self.lat) * len(self.lon) / most)))
        if side not in self._averages:
            (lat, rows), (lon, columns) = (
                _in_blocks(*axis, side)
                for axis in ((self.lat, self._rows), (self.lon, self._columns))
            )
            places = Sites.on_sphere(np.column_stack([c.ravel() for c in np.meshgrid(lon, lat)]))
            weights = np.einsum("ar,ac->rca", rows, columns).reshape(len(places), -1)
            self._averages[side] = Averages(places, weights)
        return self._averages[side]


def plain_means(observations: xr.Dataset, boxes: dict[str, Box]) -> tuple[Array, Array]:
    """The mean of the values in each box and the share of it that they cover, as (area, time).

    Cells are weighted by area and points equally; points cover nothing.
    """
    is_grid = "lat_bnds" in observations.variables
    if is_grid:
        weights = np.array(
            [np.outer(*_overlaps(observations, box)).ravel() for box in boxes.values()]
        )
    else:
        lon, lat = points_of(observations).T
        weights = 1.0 * np.array(
            [
                ((lon - box[0]) % 360 <= _width(box)) & (box[2] <= lat) & (lat <= box[3])
                for box in boxes.values()
            ]
        )
    totals, seen = np.empty((2, len(boxes), observations.sizes["time"]))
    length = 2**21 // weights.shape[1] + 1
    for start in range(0, totals.shape[1], length):
        part = slice(start, start + length)
        values = observations["observed"][part].values.reshape(-1, weights.shape[1]).T
        totals[:, part], seen[:, part] = (
            weights @ np.nan_to_num(values),
            weights @ np.isfinite(values),
        )
    areas = np.array([_area(box) if is_grid else np.nan for box in boxes.values()])
    return totals / np.where(seen > 0, seen, np.nan), np.minimum(seen / areas[:, None], 1)


def _width(box: Box) -> float:
    return min(box[1] - box[0], 360) if box[1] > box[0] else box[1] - box[0] + 360


def _area(box: Box) -> float:
    return _width(box) * float(np.diff(np.sin(np.radians(box[2:])))[0])


def _overlaps(grid: xr.Dataset, box: Box) -> tuple[Array, Array]:
    """Each row's and each column's overlap with a box. Their outer product is area."""
    heights = np.sin(np.radians(np.clip(grid["lat_bnds"].values, box[2], box[3])))
    edges = grid["lon_bnds"].values - box[0]
    # How much of the box, repeated every turn, lies west of each edge.
    passed = edges // 360 * _width(box) + np.minimum(edges % 360, _width(box))
    return np.ptp(heights, axis=1), np.ptp(passed, axis=1)


def _in_blocks(centres: Array, weights: list[Array], side: int) -> tuple[Array, Array]:
    starts = np.arange(0, len(centres), side)
    counts = np.diff(starts, append=len(centres))
    return np.add.reduceat(centres, starts) / counts, np.add.reduceat(weights, starts, axis=1)
