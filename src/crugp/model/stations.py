"""The few points that stand for a cell's stations once HMC has placed them.

Up to four stations are placed one by one, which is exact. A mean of m > 4 is 1/√m of one moving
point plus the rest of the cell's mean, taken at four fixed points: that has KALE's covariance on
average, and tends to the truth as m grows.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from crugp.model.geometry import Array
from crugp.model.location_errors import Cell, Placed
from crugp.model.sites import Sites

_MOST_PLACED = 4
# At ±0.305 of a side, four points are as far apart on average as two uniform ones.
_FIXED_Z = ndtri(0.5 + 0.305 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]))


def station_weights(counts: Array) -> Array:
    """Each point's share of its value, shaped (site, slot), with zero for unused slots."""
    slots, whole = np.arange(_MOST_PLACED + 1), np.round(counts)[:, None]
    moving = whole**-0.5
    many = np.where(slots == 0, moving, (1 - moving) / _MOST_PLACED)
    return np.where(whole > _MOST_PLACED, many, (slots < whole) / whole)


class Stations:
    """The points behind `sites`, listed site by site: their owners, weights and which move."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        weights = station_weights(sites.counts)
        self.owner, self.slot = np.nonzero(weights)
        self.weight = weights[self.owner, self.slot]
        fixed = (np.round(sites.counts)[self.owner] > _MOST_PLACED) & (self.slot > 0)
        self.moving = np.flatnonzero(~fixed & sites.spread[self.owner].any(1))
        self.resting_z = np.zeros((len(self.owner), sites.points.shape[1]))
        if isinstance(sites.law, Cell):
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
        shifts = np.zeros((len(sites), self.slot.max() + 1, sites.embedded.shape[1]))
        shifts[self.owner, self.slot] = self.positions(z, sd) - sites.embedded[self.owner]
        return replace(sites, law=Placed(), spread=shifts)
