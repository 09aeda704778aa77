"""The few points that stand for a cell's stations once HMC has placed them.

Up to four stations are placed one by one, which is exact. A mean of m > 4 is 1/√m of one moving
point plus the rest of the cell's mean, taken at four fixed points: that has KALE's covariance on
average, and tends to the truth as m grows.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from crugp.model.geometry import Array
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
        shifts = self.positions(z, sd) - sites.embedded[self.owner]
        stations = Sites(sites.points[self.owner], sites.geometry, Sampled(), shifts[:, None])
        weights = None
        if len(stations) > len(sites):
            weights = csr_array((self.weight, (self.owner, np.arange(len(stations)))))
        return replace(sites, placed=(Group(stations, weights),))
