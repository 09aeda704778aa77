"""The areas to average over, each cut into pieces of its own whatever the map's grid is."""

import logging
from dataclasses import dataclass

import numpy as np
import xarray as xr

from crugp.analysis.steps import points_of
from crugp.config.analysis import Analysis
from crugp.errors import InputError
from crugp.inference.averages import Average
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
# Each piece is a cell's exact mean, so these only say how finely weights and spreads may vary.
_FEWEST_PIECES, _WIDEST_PIECE = 200, 5.0


@dataclass(frozen=True)
class Area:
    """The part of a `box` that is mapped: the `spans` of longitude between two latitudes."""

    box: Box
    spans: tuple[tuple[float, float], ...]
    south: float
    north: float

    @property
    def width(self) -> float:
        return sum(east - west for west, east in self.spans)

    @property
    def share_mapped(self) -> float:
        return min(_size((0, self.width, self.south, self.north)) / _size(self.box), 1.0)

    def in_cells(self) -> Average:
        centres, sizes, weights = self._pieces(min(self._side(_FEWEST_PIECES), _WIDEST_PIECE))
        return Average(Sites.in_cells(centres, sizes, counts=np.inf).shared(), weights)

    def in_points(self, count: int) -> Average:
        """By the midpoint rule, for Vecchia's solver."""
        centres, _, weights = self._pieces(self._side(count))
        return Average(Sites.on_sphere(centres), weights)

    def _side(self, count: int) -> float:
        height = self.north - self.south
        return max((self.width * height / count) ** 0.5, max(self.width, height) / count)

    def _pieces(self, side: float) -> tuple[Array, Array, Array]:
        """Their centres, their widths and heights, and their shares of the area."""
        lon = np.vstack([_cut(*span, side) for span in self.spans])
        lat = _cut(self.south, self.north, side)
        centres, sizes = (
            np.column_stack(
                [axis.ravel() for axis in np.meshgrid(of(lon, axis=1), of(lat, axis=1))]
            )
            for of in (np.mean, np.ptp)
        )
        weights = np.outer(np.ptp(np.sin(np.radians(lat)), axis=1), np.ptp(lon, axis=1)).ravel()
        return centres, sizes.round(9), weights / weights.sum()


def areas_of(observations: xr.Dataset, targets: xr.Dataset, settings: Analysis) -> dict[str, Area]:
    """The region, the standard areas that it nearly covers, and the user's boxes."""
    if "point" in targets.dims:
        if settings.boxes:
            raise InputError(
                "`boxes` need a grid to average over. Set `target` to a spacing in degrees."
            )
        return {}
    lon, lat = targets["lon_bnds"].values, targets["lat_bnds"].values
    mapped: Box = float(lon.min()), float(lon.max()), float(lat.min()), float(lat.max())
    region: Box = tuple(map(float, observations.attrs["region"]))  # type: ignore[assignment]
    # A map's edges fall within a cell of the region's, unless it is another dataset's grid.
    cell = np.ptp(lon, axis=1).max(), np.ptp(lat, axis=1).max()
    if (np.abs((np.subtract(mapped, region) + 180) % 360 - 180) > np.repeat(cell, 2)).any():
        region = mapped
    areas = {}
    for name, box in ({"region": region} | _STANDARD | settings.boxes).items():
        area = _within(box, mapped)
        area = area if area and area.share_mapped > 0.999 else _within(box, region) or area
        if name in settings.boxes and area is None:
            raise InputError(f"The box {name} lies outside the map. Give west, east, south, north.")
        if area and (name in settings.boxes or area.share_mapped >= _ENOUGH_MAPPED):
            areas[name] = area
        if area and name in settings.boxes and area.share_mapped < 0.99:
            log.warning(
                "The map covers only %.0f%% of the box %s; its mean is of that part.",
                *(100 * area.share_mapped, name),
            )
    return areas


def plain_means(observations: xr.Dataset, areas: dict[str, Area]) -> tuple[Array, Array]:
    """The mean of the values in each box and the share of it that they cover, as (area, time).

    Cells are weighted by area and points equally; points cover nothing.
    """
    is_grid, boxes = "lat_bnds" in observations.variables, [area.box for area in areas.values()]
    if is_grid:
        weights = np.array([np.outer(*_overlaps(observations, box)).ravel() for box in boxes])
    else:
        lon, lat = points_of(observations).T
        weights = 1.0 * np.array(
            [
                ((lon - box[0]) % 360 <= _width(box) + 1e-9) & (box[2] <= lat) & (lat <= box[3])
                for box in boxes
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
    sizes = np.array([_size(box) if is_grid else np.nan for box in boxes])
    return totals / np.where(seen > 0, seen, np.nan), np.minimum(seen / sizes[:, None], 1)


def _within(box: Box, outer: Box) -> Area | None:
    west, south, north = box[0], max(box[2], outer[2]), min(box[3], outer[3])
    spans = [(west, west + _width(box))]
    if _width(outer) < 360:
        start = west + (outer[0] - west) % 360
        turns = ((start + turn, start + turn + _width(outer)) for turn in (-360, 0))
        spans = [(max(low, west), min(high, spans[0][1])) for low, high in turns]
    spans = [(low, high) for low, high in spans if high - low > 1e-9]
    return Area(box, tuple(spans), south, north) if spans and north - south > 1e-9 else None


def _cut(low: float, high: float, side: float) -> Array:
    edges = np.linspace(low, high, int(np.ceil((high - low) / side - 1e-6)) + 1)
    return np.column_stack([edges[:-1], edges[1:]])


def _width(box: Box) -> float:
    return min(box[1] - box[0], 360) if box[1] > box[0] else box[1] - box[0] + 360


def _size(box: Box) -> float:
    return _width(box) * float(np.diff(np.sin(np.radians(box[2:])))[0])


def _overlaps(grid: xr.Dataset, box: Box) -> tuple[Array, Array]:
    """Each row's and each column's overlap with a box. Their outer product is area."""
    heights = np.sin(np.radians(np.clip(grid["lat_bnds"].values, box[2], box[3])))
    edges = grid["lon_bnds"].values - box[0]
    # How much of the box, repeated every turn, lies west of each edge.
    passed = edges // 360 * _width(box) + np.minimum(edges % 360, _width(box))
    return np.ptp(heights, axis=1), np.ptp(passed, axis=1)
