"""Which areas are averaged over, and how much of each the map covers."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.data.domain import Domain
from crugp.data.targets import Targets
from crugp.errors import InputError
from crugp.means.area_pieces import Outline, Pieces
from crugp.means.boxes import Box

log = logging.getLogger(__name__)

_STANDARD_AREAS = {
    "northern_hemisphere": Box(west=-180, east=180, south=0, north=90),
    "southern_hemisphere": Box(west=-180, east=180, south=-90, north=0),
    "arctic": Box(west=-180, east=180, south=66.56, north=90),  # From the Arctic Circle.
}
# A standard area is reported only if this share of it is mapped. A map that stops a little short
# of the pole then has an Arctic mean, but a map of one continent has no hemisphere's.
_ENOUGH_FOR_A_STANDARD_AREA = 0.9
# An area that was asked for draws a warning below this share. Any more would print as 99% or 100%.
_ENOUGH_FOR_NO_WARNING = 0.99
# A box with this share on the map is wholly on it, but for the rounding of the grid's edges.
_WHOLLY_ON_THE_MAP = 0.999


@dataclass(frozen=True)
class Area:
    """An area to average over.

    Attributes
    ----------
    box
        The box that was named.
    outline
        The part of the box that is mapped, which the mean is of.
    targets
        The map's targets, which bring the domain and any covariates.
    """

    box: Box
    outline: Outline
    targets: Targets

    @property
    def domain(self) -> Domain | None:
        """The land, sea or mask that the mean is limited to, if any."""
        return self.targets.domain

    @property
    def share_spanned(self) -> float:
        """The share of the box's area that lies in the outline."""
        return min(self.outline.size / self.box.outline.size, 1.0)

    @cached_property
    def share_mapped(self) -> float:
        """The share of the box that is in the outline and has every covariate.

        If the covariates vary in time, the best of the first, middle and last steps is taken.
        """
        if not self.targets.covariates:
            return self.share_spanned
        last = len(self.targets.months) - 1 if self.targets.varies else 0
        share_known = max(self.for_step(step).share_known for step in {0, last // 2, last})
        return self.share_spanned * share_known

    @property
    def share_inside(self) -> float:
        """The share of the outline's area that lies in the domain."""
        if self.domain is None:
            return 1.0
        inside = self.outline.size_within(self.domain.surface.raster())
        return min(inside / self.outline.size, 1.0)

    @cached_property
    def pieces(self) -> Pieces:
        """The outline's part of the domain, cut into weighted cells."""
        inside = self.domain.surface.raster() if self.domain else None
        return Pieces.of(self.outline, inside)

    def for_step(self, step: int) -> Pieces:
        """The pieces with that step's covariates, and without the domain's large raster.

        These are what is sent to a worker.
        """
        pieces = replace(self.pieces, domain=None)
        if self.targets.covariates:
            return pieces.with_covariates(self.targets, step)
        return pieces


def areas_of(observations: xr.Dataset, targets: Targets, settings: Analysis) -> dict[str, Area]:
    """The areas by name: `region`, the standard ones that it nearly covers, and the user's boxes.

    A map of points has none. A user's box that lies off the map or the domain is refused.
    """
    if "point" in targets.layout.dims:
        if settings.boxes:
            raise InputError(
                "`boxes` need a grid to average over. Set `target` to a spacing in degrees."
            )
        return {}
    extent = _extent_of(targets.layout)
    region = _region_mapped(observations, targets.layout)
    users_boxes = {name: Box(*edges) for name, edges in settings.boxes.items()}
    areas = {}
    for name, box in ({"region": region} | _STANDARD_AREAS | users_boxes).items():
        area = _mapped_part(box, extent, region, targets)
        if name in users_boxes:
            _check_users_box(name, area)
        if area is None or not area.share_inside:
            continue
        if name in users_boxes or name == "region":
            areas[name] = area
            _warn_if_partly_mapped(f"box {name}" if name in users_boxes else name, area)
        elif area.share_mapped >= _ENOUGH_FOR_A_STANDARD_AREA:
            areas[name] = area
    return areas


def _extent_of(grid: xr.Dataset) -> Box:
    """The box that a grid's cells fill."""
    lon = grid["lon_bnds"].values
    lat = grid["lat_bnds"].values
    return Box(float(lon.min()), float(lon.max()), float(lat.min()), float(lat.max()))


def _region_mapped(observations: xr.Dataset, grid: xr.Dataset) -> Box:
    """The data's region, if the map is of that; and otherwise the map's own extent.

    A map's edges fall within a cell of the region's, unless it is on another dataset's grid.
    """
    region = Box(*map(float, observations.attrs["region"]))
    extent = _extent_of(grid)
    cell_width = np.ptp(grid["lon_bnds"].values, axis=1).max()
    cell_height = np.ptp(grid["lat_bnds"].values, axis=1).max()
    edges_apart = np.abs((np.subtract(extent, region) + 180) % 360 - 180)
    if (edges_apart > [cell_width, cell_width, cell_height, cell_height]).any():
        return extent
    return region


def _mapped_part(box: Box, extent: Box, region: Box, targets: Targets) -> Area | None:
    """The part of a box to average over, or None if it lies off the map.

    A box that the map's `extent` holds is kept whole. Any other is cut to the `region`, so that
    its mean does not depend on where the map's outermost cells happen to end.
    """
    on_the_map = box.part_within(extent)
    if on_the_map and Area(box, on_the_map, targets).share_spanned > _WHOLLY_ON_THE_MAP:
        return Area(box, on_the_map, targets)
    outline = box.part_within(region) or on_the_map
    return Area(box, outline, targets) if outline else None


def _check_users_box(name: str, area: Area | None) -> None:
    if area is None:
        raise InputError(f"The box {name} lies outside the map. Give west, east, south, north.")
    if not area.share_inside:
        raise InputError(f"The box {name} lies outside `domain`. Move it, or leave it out.")


def _warn_if_partly_mapped(description: str, area: Area) -> None:
    if area.share_mapped < _ENOUGH_FOR_NO_WARNING:
        log.warning(
            "The map covers only %.0f%% of the %s; its mean is of that part.",
            100 * area.share_mapped,
            description,
        )
