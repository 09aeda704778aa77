"""The few points that stand for a cell's stations once HMC has placed them.

Up to four stations are placed one by one, which is exact. A mean of m > 4 is near enough normal
that predictions take it as KALE does. While sampling, it is 1/√m of one moving point plus the rest
of the cell's mean, taken at four fixed points, which has KALE's covariance on average.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from crugp.caching import cached_property
from crugp.model.geometry import Array, Index
from crugp.model.location_errors import Sampled
from crugp.model.sites import Group, Sites

_MOST_PLACED = 4
# At ±0.305 of a side, four points are as far apart on average as two uniform ones.
_FIXED_Z = ndtri(0.5 + 0.305 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]))


def _station_weights(counts: Array) -> Array:
    """Each point's share of its value, shaped (site, slot), with zero for unused slots."""
    slots, whole = np.arange(_MOST_PLACED + 1), np.round(counts)[:, None]
    moving = whole**-0.5
    many = np.where(slots == 0, moving, (1 - moving) / _MOST_PLACED)
    return np.where(whole > _MOST_PLACED, many, (slots < whole) / whole)


class Stations:
    """The points behind `sites`, listed site by site: their owners, weights and which move."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        weights = _station_weights(sites.counts)
        self.owner, self.slot = np.nonzero(weights)
        self.weight = weights[self.owner, self.slot]
        fixed = (np.round(sites.counts)[self.owner] > _MOST_PLACED) & (self.slot > 0)
        self.moving = np.flatnonzero(~fixed & sites.spread[self.owner].any(1))
        self.resting_z = np.zeros((len(self.owner), sites.points.shape[1]))
        if fixed.any():
            self.resting_z[fixed] = _FIXED_Z[self.slot[fixed] - 1]

    @cached_property
    def resting(self) -> Array:
        return self.positions(self.resting_z[self.moving])

    def positions(self, z: Array, sd: float | None = None) -> Array:
        """Embedded points, given the moving ones' standard normal `z` and perhaps another σᵤ."""
        every_z = self.resting_z.copy()
        every_z[self.moving] = z
        spread = self.sites.spread[self.owner]
        spread = spread if sd is None else np.full_like(spread, sd)
        return self.sites.law.displace(self.sites.points[self.owner], spread, every_z)

    def placed(self, z: Array, sd: float | None = None) -> Sites:
        """The sites as they are if that draw is true."""
        sites = self.sites
        if not self.moving.size:
            return sites
        shifts = (self.positions(z, sd) - sites.embedded[self.owner])[:, None]
        is_crowded = np.round(sites.counts) > _MOST_PLACED
        if len(self.owner) == len(sites):
            stations = Sites(sites.points, sites.geometry, Sampled(), shifts)
            return replace(sites, placed=(Group(stations),))
        alone, crowded = np.flatnonzero(~is_crowded[self.owner]), np.flatnonzero(is_crowded)
        stations = Sites(sites.points[self.owner[alone]], sites.geometry, Sampled(), shifts[alone])
        groups = (
            _group(stations, self.weight[alone], self.owner[alone], len(sites)),
            _group(sites[crowded], np.ones(len(crowded)), crowded, len(sites)),
        )
        return replace(sites, placed=tuple(group for group in groups if len(group.sites)))


def _group(parts: Sites, weights: Array, owners: Index, values: int) -> Group:
    shape = values, len(parts)
    return Group(parts, csr_array((weights, (owners, np.arange(len(parts)))), shape))
