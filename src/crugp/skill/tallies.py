"""Scores summed by where their values lie: by latitude zone, and on a coarse map.

A step's tally is three small arrays, so a long series keeps no single value's score:

- `zone_sums`, shaped (zone, sector, field of `ScoreSums`);
- `tile_counts`, shaped (2, lat, lon): each tile's values, and those inside their intervals;
- `worst_miss`, which holds the fields of `Misses`.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.execution.blocks import Arrays
from crugp.model.geometry import Array, Index, Sphere, norm
from crugp.output.findings import FAR_MISS
from crugp.steps.places import points_of
from crugp.steps.zones import ZONES, zone_of

# Each zone is cut by longitude into sectors, whose scatter shows how much chance can do. More
# would measure that scatter better, but would be less independent of each other.
SECTORS = 8
_DISTANCE_BINS = 20  # Enough to draw the variogram's curve, with many pairs in each.
_MOST_TILES = 2600  # Just over the 2,592 cells of a global 5° grid, which so keeps its own.
_MOST_TILES_A_SIDE = 100  # So that a thin strip of points is not cut into slivers.
# The variogram samples pairs. The steps of a series share one budget, within limits that keep a
# single field quick, and leave each step of a long record some pairs in every bin.
_PAIRS_IN_ALL = 10_000_000
_FEWEST_PAIRS_A_STEP = 10_000
_MOST_PAIRS_A_STEP = 100_000


class Marked(NamedTuple):
    """Values that have been predicted and scored. Each array has one row a value.

    Attributes
    ----------
    points
        Longitude and latitude.
    value, estimate
        The value and its prediction, in the data's units.
    error, sd
        The value less its prediction, and the prediction's sd, before any transform is undone.
    squared_error, crps, log_score
        The scores, in the data's units.
    inside, inside_half
        Whether the value lies in its interval at `level`, and in its 50% interval.
    inside_nominal
        Whether it lies in its interval at each level of the calibration curve.
    """

    points: Array
    value: Array
    estimate: Array
    error: Array
    sd: Array
    squared_error: Array
    crps: Array
    log_score: Array
    inside: Index
    inside_half: Index
    inside_nominal: Index


class ScoreSums(NamedTuple):
    """Sums over groups of `Marked` values. `n` counts them, and `bias` sums estimate − value."""

    n: Array
    squared_error: Array
    crps: Array
    log_score: Array
    bias: Array
    inside: Array
    inside_half: Array

    @classmethod
    def of(cls, sums: Array) -> "ScoreSums":
        """Name the entries along the last axis of `zone_sums`, or of any sum of it."""
        return cls(*np.moveaxis(sums, -1, 0))


class Misses(NamedTuple):
    """A step's errors of over `FAR_MISS` sds, and its worst error, however small that is.

    Attributes
    ----------
    far_misses
        How many such errors there are.
    others_log_score
        The sum of the log scores of all the other values.
    z
        The size of the worst error, over its sd.
    lon, lat, value, estimate
        Where that is, its value, and what was predicted.
    sd_share
        Its sd, over the step's median sd.
    """

    far_misses: float
    others_log_score: float
    z: float
    lon: float
    lat: float
    value: float
    estimate: float
    sd_share: float


class Bins(NamedTuple):
    """The bins that all the steps of an analysis share, so that their tallies add up.

    Attributes
    ----------
    distances
        The edges of the variogram's bins, in km.
    pairs
        About the most pairs that a step gives the variogram.
    lon, lat
        The edges of the tiles of the map of coverage, in degrees.
    """

    distances: Array
    pairs: int
    lon: Array
    lat: Array

    @classmethod
    def of(cls, observations: xr.Dataset) -> "Bins":
        """Choose bins that suit the extent and the length of some prepared observations."""
        embedded = Sphere().embed(points_of(observations))
        radius = np.sqrt(np.mean(norm(embedded - embedded.mean(0)) ** 2))
        # Out to about half the data's extent, and narrower where the model matters most.
        reach = 1.5 * radius + 1e-9
        distances = reach * np.linspace(0, 1, _DISTANCE_BINS + 1) ** 1.5
        pairs_a_step = _PAIRS_IN_ALL / observations.sizes["time"]
        pairs = int(np.clip(pairs_a_step, _FEWEST_PAIRS_A_STEP, _MOST_PAIRS_A_STEP))
        if "lat_bnds" in observations.variables:
            lon, lat = _tiles_of_cells(observations)
        else:
            lon, lat = _tiles_of_region(*map(float, observations.attrs["region"]))
        return cls(distances, pairs, lon, lat)

    @property
    def tile_shape(self) -> tuple[int, int]:
        """How many rows and columns of tiles there are."""
        return len(self.lat) - 1, len(self.lon) - 1

    def tile_of(self, points: Array) -> Index:
        """Each point's index in the flattened tiles. One beyond the edges gets the nearest tile."""
        lon, lat = points.T
        far_side = self.lon[[0, -1]].mean() - 180
        column = np.searchsorted(self.lon[1:-1], (lon - far_side) % 360 + far_side, side="right")
        row = np.searchsorted(self.lat[1:-1], lat, side="right")
        return np.ravel_multi_index((row, column), self.tile_shape)


def no_tally(bins: Bins) -> Arrays:
    """The tally of a step in which nothing was scored."""
    return {
        "zone_sums": np.zeros((len(ZONES), SECTORS, len(ScoreSums._fields))),
        "tile_counts": np.zeros((2, *bins.tile_shape), np.int32),
        "worst_miss": np.zeros(len(Misses._fields)),
    }


def tally(marked: Marked, bins: Bins) -> Arrays:
    """Sum one step's scores by zone and sector, count them by tile, and find its far misses."""
    if not len(marked.value):
        return no_tally(bins)
    return {
        "zone_sums": _zone_sums(marked),
        "tile_counts": _tile_counts(marked, bins),
        "worst_miss": np.array(_misses(marked)),
    }


def compact(block: Arrays) -> Arrays:
    """Replace the `tile_counts` of a block's steps by their sum, which is all that is wanted."""
    if "tile_counts" not in block:
        return block
    return block | {"tile_counts": block["tile_counts"].sum(0, keepdims=True, dtype=np.int32)}


def _zone_sums(marked: Marked) -> Array:
    """Sum the scores in each zone's sectors, which share its values equally from west to east."""
    lon, lat = marked.points.T
    zones = zone_of(lat)
    order = np.lexsort((lon, zones))
    each, left_over = np.divmod(np.bincount(zones, minlength=len(ZONES)), SECTORS)
    sector_sizes = each[:, None] + (np.arange(SECTORS) < left_over[:, None])
    sectors = np.repeat(np.arange(sector_sizes.size), sector_sizes.ravel())
    terms = ScoreSums(
        n=np.ones(len(lon)),
        squared_error=marked.squared_error,
        crps=marked.crps,
        log_score=marked.log_score,
        bias=marked.estimate - marked.value,
        inside=marked.inside,
        inside_half=marked.inside_half,
    )
    sums = [np.bincount(sectors, term[order], minlength=sector_sizes.size) for term in terms]
    return np.stack(sums, axis=-1, dtype=float).reshape(len(ZONES), SECTORS, -1)


def _tile_counts(marked: Marked, bins: Bins) -> Index:
    rows, columns = bins.tile_shape
    tiles = bins.tile_of(marked.points)
    values = np.bincount(tiles, minlength=rows * columns)
    inside = np.bincount(tiles[marked.inside], minlength=rows * columns)
    return np.array([values, inside], np.int32).reshape(2, rows, columns)


def _misses(marked: Marked) -> Misses:
    z = np.abs(marked.error) / np.maximum(marked.sd, 1e-100)
    is_far = z > FAR_MISS
    worst = z.argmax()
    lon, lat = marked.points[worst]
    return Misses(
        far_misses=is_far.sum(),
        others_log_score=marked.log_score[~is_far].sum(),
        z=z[worst],
        lon=lon,
        lat=lat,
        value=marked.value[worst],
        estimate=marked.estimate[worst],
        sd_share=marked.sd[worst] / max(np.median(marked.sd), 1e-100),
    )


def _tiles_of_cells(grid: xr.Dataset) -> tuple[Array, Array]:
    """The edges in longitude and latitude of a grid's cells, or of square groups of them."""
    lon = grid["lon_bnds"].values
    lat = grid["lat_bnds"].values
    stride = int(np.ceil((len(lon) * len(lat) / _MOST_TILES) ** 0.5))
    return np.append(lon.min(1)[::stride], lon.max()), np.append(lat.min(1)[::stride], lat.max())


def _tiles_of_region(west: float, east: float, south: float, north: float) -> tuple[Array, Array]:
    """The edges in longitude and latitude of nearly square tiles over a region."""
    width = east - west if east >= west else east - west + 360
    # Points on one meridian or parallel, or at the pole, still get a tile with some size.
    sides = np.maximum([width, north - south], 1e-3)
    south = min(south, 89.999)
    tile_side = (sides.prod() / _MOST_TILES) ** 0.5
    columns, rows = np.clip(sides / tile_side, 1, _MOST_TILES_A_SIDE).astype(int)
    return west + np.linspace(0, sides[0], columns + 1), south + np.linspace(0, sides[1], rows + 1)
