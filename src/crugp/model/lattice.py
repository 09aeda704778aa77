"""On a grid, a pair's law depends only on its two rows and their gap in longitude."""

from functools import lru_cache
from typing import Self

import numpy as np

from crugp.caching import cached_property
from crugp.model.geometry import Array, Index, Sphere, longitude_gap
from crugp.model.sites import Fingerprinted, Sites

_EVERY = slice(None)
# So many classes, as on a global grid of 5°, are worth keeping however few pairs ask for them.
_FEW_CLASSES = 2**16


class _Axes:
    """One site of each latitude and spread, the distinct longitudes, and where each site is."""

    def __init__(self, sites: Sites) -> None:
        kinds = np.column_stack([sites.points[:, 1], sites.spread])
        _, self.rows, row = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        self.row = row.ravel()
        self.lons, self.lon = np.unique(sites.points[:, 0], return_inverse=True)

    def table(self, weights: Array, sites: Index | slice = _EVERY) -> Array:
        """The weights of these sites, summed by row and longitude."""
        table = np.zeros((len(self.rows), len(self.lons)))
        np.add.at(table, (self.row[sites], self.lon[sites]), weights)
        return table


class Lattice:
    """The classes of the pairs of sites `a` and `b`."""

    def __init__(self, a: Sites, b: Sites) -> None:
        self.a, self.b, self.first, self.second = a, b, _Axes(a), _Axes(b)

    @classmethod
    def of(cls, a: Sites, b: Sites, most: int) -> Self | None:
        """The lattice, if the sites lie on one that has at most so many classes."""
        is_regular = isinstance(a.geometry, Sphere) and not (a.law.is_drawn or b.law.is_drawn)
        if not is_regular:
            return None
        # Scattered sites show at a glance.
        (lons, lats), (more_lons, more_lats) = (
            [len(np.unique(c)) for c in s.points.T] for s in (a, b)
        )
        if lats * more_lats * max(lons, more_lons) / 2 > most:
            return None
        return lattice if (lattice := cls(a, b)).is_within(most) else None

    def is_within(self, most: int) -> bool:
        rows = len(self.first.rows) * len(self.second.rows)
        fewest_gaps = max(len(self.first.lons), len(self.second.lons)) / 2
        return rows * fewest_gaps <= most and self.size <= most

    @property
    def size(self) -> int:
        return len(self.first.rows) * len(self.second.rows) * len(self._gaps[0])

    @property
    def pairs(self) -> tuple[Sites, Index, Sites, Index]:
        """One pair of each class."""
        gaps, rows = self._gaps[0], self.second.rows
        first, second = self.a[self.first.rows], self.b[np.repeat(rows, len(gaps))]
        first.points[:, 0], second.points[:, 0] = 0.0, np.tile(gaps, len(rows))
        i, j = np.indices((len(first), len(second))).reshape(2, -1)
        return first, i, second, j

    def index(self, of_a: Index | slice = _EVERY, of_b: Index | slice = _EVERY) -> Index:
        """The class of each pair of these sites, as a matrix."""
        (gaps, gap), first, second = self._gaps, self.first, self.second
        index = gap.take(second.lon[of_b], axis=1) + second.row[of_b] * len(gaps)
        index = index.take(first.lon[of_a], axis=0)
        index += (first.row[of_a] * len(second.rows) * len(gaps))[:, None]
        return index

    def matrix(self, by_class: Array, of_a: Index, of_b: Index) -> Array:
        """`by_class[self.index(of_a, of_b)]`, a longitude of `a` at a time."""
        (gaps, gap), first, second = self._gaps, self.first, self.second
        table, matrix = by_class.reshape(len(first.rows), -1), np.empty((len(of_a), len(of_b)))
        lons, offsets = first.lon[of_a], second.row[of_b] * len(gaps)
        for lon in np.unique(lons):
            rows, columns = np.flatnonzero(lons == lon), gap[lon, second.lon[of_b]] + offsets
            for row, latitude in zip(rows, first.row[of_a[rows]], strict=True):
                table[latitude].take(columns, out=matrix[row], mode="clip")
        return matrix

    def listed(self, i: Index, j: Index) -> Index:
        """The class of each pair (a[i], b[j])."""
        (gaps, gap), first, second = self._gaps, self.first, self.second
        rows = first.row[i] * len(second.rows) + second.row[j]
        return rows * len(gaps) + gap[first.lon[i], second.lon[j]]

    @property
    def sums_size(self) -> int:
        """What `weighted_sums` holds."""
        return self.size // len(self.second.rows) * len(self.second.lons)

    def weighted_sums(self, by_class: Array, of_a: Index, of_b: Index, weights: Array) -> Array:
        """`by_class[self.index(of_a, of_b)] @ weights`, a row of `b` at a time."""
        (gaps, gap), first, second = self._gaps, self.first, self.second
        table = second.table(weights, of_b)
        by_lon = by_class.reshape(len(first.rows), -1, len(gaps)).swapaxes(1, 2) @ table
        return by_lon[first.row[of_a, None], gap[first.lon[of_a]], range(len(second.lons))].sum(1)

    def totals(self, weights: Array) -> Array:
        """The sum over each class of the product of its ends' weights, where `a` is `b`."""
        (gaps, gap), table = self._gaps, self.first.table(weights)
        totals = np.empty((len(table), len(table), len(gaps)))
        for which in range(len(gaps)):
            west, east = np.nonzero(gap == which)
            totals[..., which] = table[:, west] @ table[:, east].T
        return totals.ravel()

    @cached_property
    def _gaps(self) -> tuple[Array, Index]:
        gaps = longitude_gap(self.first.lons[:, None], self.second.lons)
        return np.unique(gaps, return_inverse=True)


def lattice_of(a: Sites, b: Sites, pairs: int) -> Lattice | None:
    """The lattice of their parents, which every step of a series shares, if it is worth using."""
    lattice = _shared_lattice(a.whole, b.whole) if a.whole and b.whole else None
    return lattice if lattice and lattice.size <= max(pairs, _FEW_CLASSES) else None


@lru_cache(maxsize=16)
def _shared_lattice(a: Fingerprinted, b: Fingerprinted) -> Lattice | None:
    return Lattice.of(a.sites, b.sites, most=2**21)
