"""The plain mean of the data in each area, with no gap filled, and how much of it they cover."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.data.assemble.layout import places_of
from crugp.data.domain import Domain
from crugp.data.space.places import Axis, Grid
from crugp.data.space.raster import Raster
from crugp.means.areas import Area
from crugp.means.boxes import Box
from crugp.model.geometry import Array
from crugp.steps.places import points_of

_VALUES_READ_AT_ONCE = 2**21  # 16 MB, so that a long record is never all in memory.
_WHOLE_GLOBE = Raster(
    Grid(Axis.between(np.array([-180.0, 180])), Axis.between(np.array([-90.0, 90]))),
    np.ones((1, 1)),
)


class PlainMeans(NamedTuple):
    """Arrays shaped (area, time).

    Attributes
    ----------
    mean
        The weighted mean of the values in the area's box, or NaN if it has none.
    coverage
        The share of the box, within the domain, that cells with values fill. Points give NaN.
    """

    mean: Array
    coverage: Array


def plain_means(observations: xr.Dataset, areas: dict[str, Area]) -> PlainMeans:
    """Average each step's values over each area's whole box, mapped or not.

    A cell is weighted by the area that it has in both the box and the domain. Points in both
    count equally.
    """
    boxes = [area.box for area in areas.values()]
    domain = next(iter(areas.values())).domain
    if "lat_bnds" in observations.variables:
        inside = domain.surface.raster() if domain else _WHOLE_GLOBE
        weights = np.array([_cell_weights(observations, box, inside) for box in boxes])
        box_sizes = np.array([box.outline.size_within(inside) for box in boxes])
    else:
        weights = _point_weights(observations, boxes, domain)
        box_sizes = np.full(len(boxes), np.nan)
    totals, weight_seen = _weighted_sums(observations["observed"], weights)
    return PlainMeans(
        mean=totals / np.where(weight_seen > 0, weight_seen, np.nan),
        coverage=np.minimum(weight_seen / box_sizes[:, None], 1),
    )


def _cell_weights(grid: xr.Dataset, box: Box, inside: Raster) -> Array:
    """The area that each cell has in both the box and the domain, flattened."""
    lat = np.clip(grid["lat_bnds"].values, box.south, box.north)
    parts = [inside.integrals(lon, lat) for lon in box.clip_longitudes(grid["lon_bnds"].values)]
    return np.sum(parts, axis=0).ravel()


def _point_weights(observations: xr.Dataset, boxes: list[Box], domain: Domain | None) -> Array:
    """One for each point in both a box and the domain, and otherwise zero, as (box, point)."""
    points = points_of(observations)
    is_inside = np.array([box.contains(points) for box in boxes])
    if domain:
        is_inside &= domain.shares(places_of(observations)) > 0
    return is_inside.astype(float)


def _weighted_sums(observed: xr.DataArray, weights: Array) -> tuple[Array, Array]:
    """Each step's Σ weight × value, and Σ weight over the places with values, as (area, time)."""
    area_count, place_count = weights.shape
    step_count = observed.sizes["time"]
    totals = np.empty((area_count, step_count))
    weight_seen = np.empty((area_count, step_count))
    length = _VALUES_READ_AT_ONCE // place_count + 1
    for start in range(0, step_count, length):
        steps = slice(start, start + length)
        values = observed[steps].values.reshape(-1, place_count).T
        totals[:, steps] = weights @ np.nan_to_num(values)
        weight_seen[:, steps] = weights @ np.isfinite(values)
    return totals, weight_seen
