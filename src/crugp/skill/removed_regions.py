"""Which regions the hindcast removes: some from the whole record, and some from its first half.

Giving some years the gaps of earlier ones tests only places that the record has at other times,
and only for those years. Real gaps are wide and last for decades, and many were never filled. So
these regions are discs that hold several places each, and half of them lie at the network's edge.
They are chosen by where and when there are values, and never by what the values are.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.output.writing import in_blocks
from crugp.steps.places import points_of

# What a region is removed from. A place's *kind* is a position in this, or else KEPT.
REMOVED_FROM = ("whole record", "first half")
WHOLE_RECORD = 0
FIRST_HALF = 1
KEPT = -1

# With fewer, the regions would each hold a place or two, and be no wider than the usual spacing.
FEWEST_PLACES = 20
# A place is well observed if it has a value in this share of the steps.
_WELL_OBSERVED = 0.5
# Of the well-observed places, for each kind. More would steady the scores, but would test a network
# that is much thinner than the analysis's.
_SHARE_REMOVED = 0.11
# More regions would be more independent tests, but each narrower than a real gap.
_REGIONS_OF_A_KIND = 4
_FEWEST_IN_A_REGION = 6
# Over the usual radius. A region round a lone island would otherwise reach across an ocean.
_WIDEST = 1.5
_SHARE_AT_THE_EDGE = 0.2  # The places whose neighbours lie most to one side.
_REGIONS_STREAM = 2**31 + 1  # Sets these random numbers apart from all others of the same seed.


class RemovedRegion(NamedTuple):
    """A disc: its `centre` in space and its `radius`, both in km, and its `kind`."""

    centre: Array
    radius: float
    kind: int


class Removal(NamedTuple):
    """Some regions, and the first year of the record's second half."""

    regions: list[RemovedRegion]
    second_half: int

    def region_at(self, points: Array) -> Index:
        """Return the first of the regions that holds each longitude and latitude, or else KEPT."""
        positions = _embedded(points)
        found = np.full(len(points), KEPT)
        for number, region in enumerate(self.regions):
            is_inside = np.linalg.norm(positions - region.centre, axis=1) <= region.radius
            found[is_inside & (found == KEPT)] = number
        return found

    def kind_at(self, points: Array) -> Index:
        """Return the kind of each longitude and latitude."""
        kinds = [region.kind for region in self.regions]
        return np.array([*kinds, KEPT])[self.region_at(points)]

    def is_removed(self, record: xr.Dataset) -> xr.Variable:
        """Say of each step and place of a record whether it is removed."""
        observed = record["observed"]
        kinds = self.kind_at(points_of(record)).reshape(observed.shape[1:])
        kind = xr.Variable(observed.dims[1:], kinds)
        is_early = record["year"].variable < self.second_half
        return (is_early & (kind == FIRST_HALF)) | (kind == WHOLE_RECORD)

    def kept_of(self, record: xr.Dataset) -> xr.Dataset:
        """Return a record without the removed values. It may have other steps or places."""
        return record.assign(observed=record["observed"].where(~self.is_removed(record)))

    def removed_of(self, record: xr.Dataset) -> xr.Dataset:
        """Return a copy of a record that has only the removed values."""
        return record.assign(observed=record["observed"].where(self.is_removed(record)))


def well_observed_places(record: xr.Dataset) -> Array:
    """Return the longitudes and latitudes, sorted, of the places with values in most steps."""
    counts = sum(
        block["observed"].count("time").values.ravel() for block in in_blocks(record[["observed"]])
    )
    is_well_observed = counts >= _WELL_OBSERVED * record.sizes["time"]
    return np.unique(points_of(record)[is_well_observed], axis=0)


def choose_regions(places: Array, seed: int) -> list[RemovedRegion]:
    """Draw regions of each kind in turn, until each kind holds its share of these `places`."""
    rng = np.random.default_rng([seed, _REGIONS_STREAM])
    positions = _embedded(places)
    quota = round(_SHARE_REMOVED * len(places))
    size = max(round(quota / _REGIONS_OF_A_KIND), _FEWEST_IN_A_REGION)
    distances, neighbours = KDTree(positions).query(positions, size + 1)
    widest = _WIDEST * np.median(distances[:, -1])
    # How far a place is from its neighbours' centre, over how far it is from them: 0 amid them.
    offsets = np.linalg.norm(positions[neighbours[:, 1:]].mean(1) - positions, axis=1)
    one_sidedness = offsets / distances[:, 1:].mean(1)

    regions: list[RemovedRegion] = []
    is_free = np.ones(len(places), bool)
    lacking = np.full(len(REMOVED_FROM), quota)
    while lacking.max() > 0:
        kind = int(lacking.argmax())
        candidates = np.flatnonzero(is_free)
        is_at_the_edge = sum(region.kind == kind for region in regions) % 2 == 0
        if is_at_the_edge:
            least = np.quantile(one_sidedness[candidates], 1 - _SHARE_AT_THE_EDGE)
            candidates = candidates[one_sidedness[candidates] >= least]
        centre = positions[rng.choice(candidates)]
        away = np.linalg.norm(positions - centre, axis=1)
        # A remainder that is too small for a region of its own joins this one.
        count = size if lacking[kind] >= 1.5 * size else lacking[kind]
        # The disc ends midway to the next place, so that rounding decides nothing.
        nearest = np.sort(away[is_free])
        last = nearest[count - 1] * (1 + 1e-9)
        next_out = np.min(nearest, where=nearest > last, initial=np.inf)
        radius = float(min((last + next_out) / 2, widest))
        is_taken = is_free & (away <= radius)
        is_free &= ~is_taken
        lacking[kind] -= is_taken.sum()
        regions.append(RemovedRegion(centre, radius, kind))
    return regions


def _embedded(points: Array) -> Array:
    """Return longitudes and latitudes as positions in space, in km."""
    return Sites.on_sphere(points).embedded
