"""Scores summed by where their values lie: by latitude zone, and on a coarse map."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.execution.blocks import Arrays
from crugp.model.geometry import Array, Index, Sphere, norm
from crugp.output.findings import FAR_MISS
from crugp.steps.places import points_of
from crugp.steps.zones import ZONES, zone_of

SUMS = ("n", "squared_error", "crps", "log_score", "bias", "inside", "inside_half")
MISS = ("far_misses", "others_log_score", "z", "lon", "lat", "value", "estimate", "sd_share")
# Each zone is cut by longitude into sectors, whose scatter shows how much chance can do.
SECTORS = 8
_DISTANCES, _MOST_TILES = 20, 2600
_PAIRS_IN_ALL, _PAIRS_A_STEP = 10_000_000, (10_000, 100_000)


class Marked(NamedTuple):
    """Scored values, one row each. `error` and `sd` are of the transformed value."""

    points: Array
    value: Array
    estimate: Array
    error: Array
    sd: Array
    scores: Array  # The squared error, CRPS and log score.
    inside: Index  # The interval at `level`.
    inside_half: Index  # The 50% interval.
    inside_nominal: Index


class Bins(NamedTuple):
    """The edges of the variogram's distances, and of the tiles of the map of coverage."""

    distances: Array
    pairs: int  # The most that a step gives the variogram.
    lon: Array
    lat: Array

    @classmethod
    def of(cls, observations: xr.Dataset) -> "Bins":
        embedded = Sphere().embed(points_of(observations))
        # Out to about half the data's extent, and narrower where the model matters most.
        reach = 1.5 * np.sqrt(np.mean(norm(embedded - embedded.mean(0)) ** 2)) + 1e-9
        distances = reach * np.linspace(0, 1, _DISTANCES + 1) ** 1.5
        pairs = int(np.clip(_PAIRS_IN_ALL / observations.sizes["time"], *_PAIRS_A_STEP))
        return cls(distances, pairs, *_tile_edges(observations))

    def tile_of(self, points: Array) -> Index:
        """Flat indices. A point beyond the edges counts in the nearest tile."""
        start = self.lon[[0, -1]].mean() - 180
        column = np.searchsorted(self.lon[1:-1], (points[:, 0] - start) % 360 + start, "right")
        return np.searchsorted(self.lat[1:-1], points[:, 1], "right") * (len(self.lon) - 1) + column


def no_tally(bins: Bins) -> Arrays:
    return {
        "zone_sums": np.zeros((len(ZONES), SECTORS, len(SUMS))),
        "tile_counts": np.zeros((2, len(bins.lat) - 1, len(bins.lon) - 1), np.int32),
        "worst_miss": np.zeros(len(MISS)),
    }


def tally(marked: Marked, bins: Bins) -> Arrays:
    """Sums by zone and sector, counts of all values and of those inside by tile, and far misses."""
    found, size = no_tally(bins), len(marked.value)
    if not size:
        return found
    zones, tiles = zone_of(marked.points[:, 1]), bins.tile_of(marked.points)
    terms = np.ones(size), marked.scores, marked.estimate - marked.value
    sums = np.column_stack([*terms, marked.inside, marked.inside_half])
    for zone in np.unique(zones):
        rows = np.flatnonzero(zones == zone)
        rows = rows[np.argsort(marked.points[rows, 0], kind="stable")]
        found["zone_sums"][zone] = [sums[part].sum(0) for part in np.array_split(rows, SECTORS)]
    for counts, counted in zip(found["tile_counts"], (tiles, tiles[marked.inside]), strict=True):
        counts.flat = np.bincount(counted, minlength=counts.size)
    z = np.abs(marked.error) / np.maximum(marked.sd, 1e-100)
    is_far, k = z > FAR_MISS, z.argmax()
    worst = z[k], *marked.points[k], marked.value[k], marked.estimate[k]
    share = marked.sd[k] / max(np.median(marked.sd), 1e-100)
    found["worst_miss"][:] = is_far.sum(), marked.scores[~is_far, 2].sum(), *worst, share
    return found


def compact(block: Arrays) -> Arrays:
    """A block of steps with one map for them all, since only the maps' sum is wanted."""
    if "tile_counts" not in block:
        return block
    return block | {"tile_counts": block["tile_counts"].sum(0, keepdims=True, dtype=np.int32)}


def _tile_edges(observations: xr.Dataset) -> list[Array]:
    """Of the data's cells or groups of them, or else of squares over the region."""
    if "lat_bnds" in observations.variables:
        bounds = [observations[f"{axis}_bnds"].values for axis in ("lon", "lat")]
        stride = int(np.ceil((len(bounds[0]) * len(bounds[1]) / _MOST_TILES) ** 0.5))
        return [np.append(each.min(1)[::stride], each.max()) for each in bounds]
    west, east, south, north = map(float, observations.attrs["region"])
    spans = np.maximum([east - west + 360 * (east < west), north - south], 1e-3)
    counts = np.clip(spans / (spans.prod() / _MOST_TILES) ** 0.5, 1, 100).astype(int)
    return [
        start + np.linspace(0, span, count + 1)
        for start, span, count in zip((west, min(south, 89.999)), spans, counts, strict=True)
    ]
