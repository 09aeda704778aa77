"""The areas to average over, and the data's plain mean in each."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.data.assemble.layout import places_of
from crugp.data.domain import Domain
from crugp.data.space.places import Axis, Grid
from crugp.data.space.raster import Raster
from crugp.data.targets import Targets
from crugp.errors import InputError
from crugp.means.area_pieces import Outline, Pieces
from crugp.model.geometry import Array
from crugp.steps.places import points_of

log = logging.getLogger(__name__)

Box = tuple[float, float, float, float]

_STANDARD: dict[str, Box] = {
    "northern_hemisphere": (-180, 180, 0, 90),
    "southern_hemisphere": (-180, 180, -90, 0),
    "arctic": (-180, 180, 66.56, 90),
}
_ENOUGH_MAPPED = 0.9
_EVERYWHERE = Raster(
    Grid(Axis.between(np.array([-180.0, 180])), Axis.between(np.array([-90.0, 90]))),
    np.ones((1, 1)),
)


@dataclass(frozen=True)
class Area:
    """The part of a `box` that is mapped: the `spans` of longitude between two latitudes."""

    box: Box
    spans: tuple[tuple[float, float], ...]
    south: float
    north: float
    targets: Targets

    @property
    def domain(self) -> Domain | None:
        return self.targets.domain

    @property
    def width(self) -> float:
        return sum(east - west for west, east in self.spans)

    @property
    def share_spanned(self) -> float:
        return min(_size((0, self.width, self.south, self.north)) / _size(self.box), 1.0)

    @cached_property
    def share_mapped(self) -> float:
        """Less what lacks a covariate, in the best of the first, middle and last steps."""
        if not self.targets.covariates:
            return self.share_spanned
        last = (len(self.targets.months) - 1) * self.targets.varies
        known = max(self.for_step(step).share_known for step in {0, last // 2, last})
        return self.share_spanned * known

    @property
    def share_inside(self) -> float:
        """Of the mapped part, in the domain."""
        if self.domain is None:
            return 1.0
        lat = np.array([[self.south, self.north]])
        inside = self.domain.surface.raster().integrals(np.array(self.spans), lat).sum()
        return min(inside / _size((0, self.width, self.south, self.north)), 1.0)

    @cached_property
    def pieces(self) -> Pieces:
        inside = self.domain.surface.raster() if self.domain else None
        return Pieces.of(Outline(self.spans, self.south, self.north), inside)

    def for_step(self, step: int) -> Pieces:
        """What a worker needs, which is light without the domain."""
        pieces = replace(self.pieces, domain=None)
        return pieces.with_covariates(self.targets, step) if self.targets.covariates else pieces


def areas_of(observations: xr.Dataset, targets: Targets, settings: Analysis) -> dict[str, Area]:
    """The region, the standard areas that it nearly covers, and the user's boxes."""
    layout = targets.layout
    if "point" in layout.dims:
        if settings.boxes:
            raise InputError(
                "`boxes` need a grid to average over. Set `target` to a spacing in degrees."
            )
        return {}
    lon, lat = layout["lon_bnds"].values, layout["lat_bnds"].values
    mapped: Box = float(lon.min()), float(lon.max()), float(lat.min()), float(lat.max())
    region: Box = tuple(map(float, observations.attrs["region"]))  # type: ignore[assignment]
    # A map's edges fall within a cell of the region's, unless it is another dataset's grid.
    cell = np.ptp(lon, axis=1).max(), np.ptp(lat, axis=1).max()
    if (np.abs((np.subtract(mapped, region) + 180) % 360 - 180) > np.repeat(cell, 2)).any():
        region = mapped
    areas = {}
    for name, box in ({"region": region} | _STANDARD | settings.boxes).items():
        area = _within(box, mapped, targets)
        if not (area and area.share_spanned > 0.999):
            area = _within(box, region, targets) or area
        if name in settings.boxes and area is None:
            raise InputError(f"The box {name} lies outside the map. Give west, east, south, north.")
        if area and not area.share_inside:
            if name in settings.boxes:
                raise InputError(f"The box {name} lies outside `domain`. Move it, or leave it out.")
            continue
        is_asked = name in settings.boxes or name == "region"
        if area and (is_asked or area.share_mapped >= _ENOUGH_MAPPED):
            areas[name] = area
        if area and is_asked and area.share_mapped < 0.99:
            log.warning(
                "The map covers only %.0f%% of the %s; its mean is of that part.",
                *(100 * area.share_mapped, f"box {name}" if name in settings.boxes else name),
            )
    return areas


def plain_means(observations: xr.Dataset, areas: dict[str, Area]) -> tuple[Array, Array]:
    """The mean of the values in each box and the share of it that they cover, as (area, time).

    Cells are weighted by their area in the domain, and points in it equally; points cover nothing.
    """
    is_grid, boxes = "lat_bnds" in observations.variables, [area.box for area in areas.values()]
    domain, sizes = next(iter(areas.values())).domain, np.full(len(boxes), np.nan)
    if is_grid:
        inside = domain.surface.raster() if domain else _EVERYWHERE
        weights = np.array([_overlaps(observations, box, inside).ravel() for box in boxes])
        for row, box in enumerate(boxes):
            bounds = np.array([[[box[0], box[0] + _width(box)]], [box[2:]]])
            sizes[row] = inside.integrals(*bounds).item()
    else:
        lon, lat = points_of(observations).T
        weights = 1.0 * np.array(
            [
                ((lon - box[0]) % 360 <= _width(box) + 1e-9) & (box[2] <= lat) & (lat <= box[3])
                for box in boxes
            ]
        )
        weights *= domain.shares(places_of(observations)) > 0 if domain else 1
    totals, seen = np.empty((2, len(boxes), observations.sizes["time"]))
    length = 2**21 // weights.shape[1] + 1
    for start in range(0, totals.shape[1], length):
        part = slice(start, start + length)
        values = observations["observed"][part].values.reshape(-1, weights.shape[1]).T
        totals[:, part], seen[:, part] = (
            weights @ np.nan_to_num(values),
            weights @ np.isfinite(values),
        )
    return totals / np.where(seen > 0, seen, np.nan), np.minimum(seen / sizes[:, None], 1)


def _within(box: Box, outer: Box, targets: Targets) -> Area | None:
    west, south, north = box[0], max(box[2], outer[2]), min(box[3], outer[3])
    spans = [(west, west + _width(box))]
    if _width(outer) < 360:
        start = west + (outer[0] - west) % 360
        turns = ((start + turn, start + turn + _width(outer)) for turn in (-360, 0))
        spans = [(max(low, west), min(high, spans[0][1])) for low, high in turns]
    spans = [(low, high) for low, high in spans if high - low > 1e-9]
    is_empty = not spans or north - south <= 1e-9
    return None if is_empty else Area(box, tuple(spans), south, north, targets)


def _width(box: Box) -> float:
    return min(box[1] - box[0], 360) if box[1] > box[0] else box[1] - box[0] + 360


def _size(box: Box) -> float:
    return _width(box) * float(np.diff(np.sin(np.radians(box[2:])))[0])


def _overlaps(grid: xr.Dataset, box: Box, inside: Raster) -> Array:
    """The area of each cell that is in the box and the domain."""
    lat, lon = np.clip(grid["lat_bnds"].values, box[2], box[3]), grid["lon_bnds"].values
    lon = lon - 360 * np.floor((lon[:, :1] - box[0]) / 360)
    # A cell may reach past the seam, into the box's next turn.
    parts = (np.clip(lon - turn, box[0], box[0] + _width(box)) for turn in (0, 360))
    return np.sum([inside.integrals(part, lat) for part in parts], axis=0)
