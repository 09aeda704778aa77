"""On a grid, a pair's law depends only on its two rows and their gap in longitude.

Pairs that agree in those three form a *class*. A global grid of 5° has 6.7 million pairs but only
48,000 classes, so a kernel is averaged once for each class, and then looked up.
"""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from crugp.caching import cached_property
from crugp.model.geometry import Array, Index, Sphere, longitude_gap
from crugp.model.sites import Fingerprinted, Sites

_EVERY = slice(None)
# So many classes, as on a global grid of 5°, are worth keeping however few pairs ask for them.
_FEW_CLASSES = 2**16
# The most classes that are kept for a series. Their rules take up to 200 MB for each kernel.
_MOST_SHARED_CLASSES = 2**21


class _RowsAndLongitudes:
    """Some sites sorted into rows, each of one latitude and spread, and into longitudes.

    Attributes
    ----------
    examples
        One site of each row.
    lons
        The distinct longitudes.
    row_of, lon_of
        Each site's place among those two.
    """

    def __init__(self, sites: Sites) -> None:
        kinds = np.column_stack([sites.points[:, 1], sites.spread])
        _, self.examples, row_of = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        self.row_of = row_of.ravel()
        self.lons, self.lon_of = np.unique(sites.points[:, 0], return_inverse=True)

    @property
    def rows(self) -> int:
        """How many rows there are."""
        return len(self.examples)

    def table(self, weights: Array, sites: Index | slice = _EVERY) -> Array:
        """Sum the `weights` of some of the sites into a table that is shaped (row, longitude)."""
        table = np.zeros((self.rows, len(self.lons)))
        np.add.at(table, (self.row_of[sites], self.lon_of[sites]), weights)
        return table


class _LongitudeGaps(NamedTuple):
    """The gaps between two lists of longitudes."""

    degrees: Array  # The distinct gaps.
    of_pair: Index  # Which of them each pair has, shaped (first longitude, second longitude).


class Lattice:
    """The classes of the pairs of a site of `a` and a site of `b`.

    Classes are numbered as the entries of an array that is shaped (row of a, row of b, gap).
    """

    def __init__(self, a: Sites, b: Sites) -> None:
        self.a = a
        self.b = b
        self.first = _RowsAndLongitudes(a)
        self.second = _RowsAndLongitudes(b)

    @classmethod
    def of(cls, a: Sites, b: Sites, most: int) -> Self | None:
        """Return the lattice, if the sites lie on one that has at most so many classes."""
        if not isinstance(a.geometry, Sphere) or a.law.is_drawn or b.law.is_drawn:
            return None
        # Scattered sites are ruled out by cheap bounds, before their gaps fill the memory.
        lons_a, lats_a = (len(np.unique(column)) for column in a.points.T)
        lons_b, lats_b = (len(np.unique(column)) for column in b.points.T)
        fewest_gaps = max(lons_a, lons_b) / 2
        if lats_a * lats_b * fewest_gaps > most:
            return None
        lattice = cls(a, b)
        if lattice.first.rows * lattice.second.rows * fewest_gaps > most or lattice.size > most:
            return None
        return lattice

    @property
    def size(self) -> int:
        """How many classes there are."""
        return self.first.rows * self.second.rows * len(self._gaps.degrees)

    @property
    def pairs(self) -> tuple[Sites, Index, Sites, Index]:
        """One pair of each class, in order, as (a, i, b, j). The first end is at longitude zero."""
        gaps = self._gaps.degrees
        first = self.a[self.first.examples]
        first.points[:, 0] = 0.0
        second = self.b[np.repeat(self.second.examples, len(gaps))]
        second.points[:, 0] = np.tile(gaps, self.second.rows)
        i, j = np.indices((len(first), len(second))).reshape(2, -1)
        return first, i, second, j

    def index(self, of_a: Index | slice = _EVERY, of_b: Index | slice = _EVERY) -> Index:
        """Return the class of every pair of these sites of `a` and of `b`, as a matrix."""
        gap_count = len(self._gaps.degrees)
        by_lon_of_a = self._gaps.of_pair.take(self.second.lon_of[of_b], axis=1)
        by_lon_of_a += self.second.row_of[of_b] * gap_count
        index = by_lon_of_a.take(self.first.lon_of[of_a], axis=0)
        index += (self.first.row_of[of_a] * self.second.rows * gap_count)[:, None]
        return index

    def matrix(self, by_class: Array, of_a: Index, of_b: Index) -> Array:
        """Return `by_class[self.index(of_a, of_b)]`, without making that matrix of indices."""
        by_row_of_a = by_class.reshape(self.first.rows, -1)
        matrix = np.empty((len(of_a), len(of_b)))
        lon_of_a = self.first.lon_of[of_a]
        lon_of_b = self.second.lon_of[of_b]
        row_starts = self.second.row_of[of_b] * len(self._gaps.degrees)
        for lon in np.unique(lon_of_a):
            # All the sites at one longitude have the same gaps to those of `b`.
            columns = row_starts + self._gaps.of_pair[lon, lon_of_b]
            for site in np.flatnonzero(lon_of_a == lon):
                row = self.first.row_of[of_a[site]]
                by_row_of_a[row].take(columns, out=matrix[site], mode="clip")  # "raise" would copy.
        return matrix

    def listed(self, i: Index, j: Index) -> Index:
        """Return the class of each pair (a[i], b[j])."""
        rows = self.first.row_of[i] * self.second.rows + self.second.row_of[j]
        gap = self._gaps.of_pair[self.first.lon_of[i], self.second.lon_of[j]]
        return rows * len(self._gaps.degrees) + gap

    @property
    def sums_size(self) -> int:
        """The entries of the largest array that `weighted_sums` makes."""
        return self.first.rows * len(self._gaps.degrees) * len(self.second.lons)

    def weighted_sums(self, by_class: Array, of_a: Index, of_b: Index, weights: Array) -> Array:
        """Return `by_class[self.index(of_a, of_b)] @ weights`, without making that matrix.

        It sums first over the rows of `b`, and then over its longitudes.
        """
        by_rows_and_gap = by_class.reshape(self.first.rows, -1, len(self._gaps.degrees))
        # Shaped (row of a, gap, longitude of b).
        sums = by_rows_and_gap.swapaxes(1, 2) @ self.second.table(weights, of_b)
        row = self.first.row_of[of_a, None]
        gap_to_each_lon = self._gaps.of_pair[self.first.lon_of[of_a]]
        return sums[row, gap_to_each_lon, np.arange(len(self.second.lons))].sum(1)

    def totals(self, weights: Array) -> Array:
        """Return, for each class, the sum of wᵢ wⱼ over its pairs. This needs `a` to be `b`."""
        table = self.first.table(weights)
        totals = np.empty((len(table), len(table), len(self._gaps.degrees)))
        for gap in range(len(self._gaps.degrees)):
            lons_a, lons_b = np.nonzero(self._gaps.of_pair == gap)
            totals[..., gap] = table[:, lons_a] @ table[:, lons_b].T
        return totals.ravel()

    @cached_property
    def _gaps(self) -> _LongitudeGaps:
        gaps = longitude_gap(self.first.lons[:, None], self.second.lons)
        degrees, of_pair = np.unique(gaps, return_inverse=True)
        return _LongitudeGaps(degrees, of_pair)


def lattice_of(a: Sites, b: Sites, pairs: int) -> Lattice | None:
    """Return the lattice of the sites' parents, if it is worth using for so many `pairs`.

    Every step of a series shares that lattice.
    """
    if not (a.whole and b.whole):
        return None
    lattice = _shared_lattice(a.whole, b.whole)
    return lattice if lattice and lattice.size <= max(pairs, _FEW_CLASSES) else None


@lru_cache(maxsize=16)
def _shared_lattice(a: Fingerprinted, b: Fingerprinted) -> Lattice | None:
    """Return one object for equal parents, so that it can itself be the key of their rules."""
    return Lattice.of(a.sites, b.sites, most=_MOST_SHARED_CLASSES)
