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

# Each station that is placed adds two dimensions to HMC, and the mean of more is near normal.
_MOST_PLACED = 4
# At ±0.305 of a side, four points are as far apart on average as two uniform ones.
_FIXED_Z = ndtri(0.5 + 0.305 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]))


def _station_weights(counts: Array) -> Array:
    """Return each point's share of its value, shaped (site, slot), with zero for unused slots.

    In a crowded cell, slot zero is the moving point and the other four are the fixed ones.
    """
    slots = np.arange(_MOST_PLACED + 1)
    stations = np.round(counts)[:, None]
    if_few = (slots < stations) / stations
    of_moving = stations**-0.5
    if_crowded = np.where(slots == 0, of_moving, (1 - of_moving) / _MOST_PLACED)
    return np.where(stations > _MOST_PLACED, if_crowded, if_few)


class Stations:
    """The points behind the values at `sites`, listed site by site.

    Attributes
    ----------
    owner
        The row of each point's site.
    slot
        Each point's number within its site.
    weight
        Each point's share of its site's value.
    moving
        The rows of the points that HMC samples.
    resting_z
        Each point's standard normal displacement while it is not moved, shaped (point, axis).
    """

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        weights = _station_weights(sites.counts)
        self.owner, self.slot = np.nonzero(weights)
        self.weight = weights[self.owner, self.slot]
        self._is_crowded = np.round(sites.counts) > _MOST_PLACED
        is_fixed = self._is_crowded[self.owner] & (self.slot > 0)
        self.moving = np.flatnonzero(~is_fixed & sites.spread[self.owner].any(1))
        self.resting_z = np.zeros((len(self.owner), sites.points.shape[1]))
        if is_fixed.any():
            self.resting_z[is_fixed] = _FIXED_Z[self.slot[is_fixed] - 1]

    @cached_property
    def resting(self) -> Array:
        """The embedded position of every point while none is moved."""
        return self.positions(self.resting_z[self.moving])

    def positions(self, z: Array, sd: float | None = None) -> Array:
        """Return every point's embedded position, given the moving ones' standard normal `z`.

        An `sd` stands in for the sites' own σᵤ, as when HMC samples that too.
        """
        every_z = self.resting_z.copy()
        every_z[self.moving] = z
        spread = self.sites.spread[self.owner]
        if sd is not None:
            spread = np.full_like(spread, sd)
        return self.sites.law.displace(self.sites.points[self.owner], spread, every_z)

    def placed(self, z: Array, sd: float | None = None) -> Sites:
        """Return the sites as they are if the draw `z` is true, to predict from.

        The stations of a cell that has few are at known places. A crowded cell stays as recorded.
        """
        sites = self.sites
        if not self.moving.size:
            return sites
        # A known position is a sampled law with one draw.
        shifts = (self.positions(z, sd) - sites.embedded[self.owner])[:, None]
        if len(self.owner) == len(sites):
            stations = Sites(sites.points, sites.geometry, Sampled(), shifts)
            return replace(sites, placed=(Group(stations),))

        known = np.flatnonzero(~self._is_crowded[self.owner])
        crowded = np.flatnonzero(self._is_crowded)
        stations = Sites(sites.points[self.owner[known]], sites.geometry, Sampled(), shifts[known])
        groups = (
            self._group(stations, weights=self.weight[known], owners=self.owner[known]),
            self._group(sites[crowded], weights=np.ones(len(crowded)), owners=crowded),
        )
        return replace(sites, placed=tuple(group for group in groups if len(group.sites)))

    def _group(self, parts: Sites, weights: Array, owners: Index) -> Group:
        """Make a group of `parts`, each of which has a weight in the value of one owner."""
        entries = (weights, (owners, np.arange(len(parts))))
        return Group(parts, csr_array(entries, shape=(len(self.sites), len(parts))))
