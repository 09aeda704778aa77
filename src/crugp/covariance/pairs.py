"""The pairs of sites that a term binds to, in the layouts that the solvers want.

The dense solver wants a `Matrix`, Vecchia's wants `Listed` pairs, and an area's mean wants the one
number of a `Mean`. A term that is written against `Pairs` serves all three.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from crugp.caching import cached_property
from crugp.model import correlation, mean_correlation
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Kernel
from crugp.model.sites import Group, Sites

_NO_PAIRS = np.empty(0, np.int32)


class Ends(NamedTuple):
    """The pairs (a[i], b[j]). The indices have as many axes as each other, and broadcast."""

    a: Sites
    i: Index
    b: Sites
    j: Index


class Split(NamedTuple):
    """Pairs of sites of one law each, and the linear map from their entries to the whole's."""

    pairs: list["Pairs"]
    combine: Callable[[list[Array]], Array]


class Pairs(ABC):
    """Some pairs between the sites `a` and `b`, or among `a` if `b` is None.

    Only among one set can a site be paired with itself, which gives its variance. Between two
    sets, even two sites at one place have independent location errors.
    """

    a: Sites
    b: Sites | None

    @property
    def other(self) -> Sites:
        """The sites at the second end, which are `a` if there is no `b`."""
        return self.a if self.b is None else self.b

    @abstractmethod
    def correlation(self, kernel: Kernel) -> correlation.Correlation:
        """Bind an isotropic kernel to these pairs, by the fastest way that the sites allow."""

    @abstractmethod
    def ends(self) -> Ends:
        """Return the distinct pairs in one list, for a term that has no faster way."""

    @abstractmethod
    def arrange(self, listed: Array, own: Array) -> Array:
        """Lay out a term's entries, given its values at `ends` for two different stations.

        `own` is its value for one station with itself, at each site of `a`.
        """

    def variances(self, entries: Array) -> Array:
        """Return a view of those entries that are variances of `a`, which may be none."""
        return entries[:0].ravel()

    def split(self, placed: bool) -> Split | None:
        """Say how to make these pairs of simpler ones, or return None if the sites have one law.

        If `placed`, any positions that HMC has drawn stand in for the recorded ones.
        """
        return None

    def _variance_of_mean(self, between: Array, own: Array) -> Array:
        """Return own / m + (1 − 1/m) between, the variance of a mean of m stations."""
        return between + (own - between) / self.a.counts


@dataclass(eq=False)
class Matrix(Pairs):
    """Every pair. The entries are shaped (site of `a`, site of `b`)."""

    a: Sites
    b: Sites | None = None

    def correlation(self, kernel: Kernel) -> correlation.Correlation:
        return correlation.CorrelationMatrix(kernel, self.a, self.b)

    def ends(self) -> Ends:
        i, j = self._indices
        return Ends(self.a, i, self.other, j)

    def arrange(self, listed: Array, own: Array) -> Array:
        if self.b is not None:
            return listed.reshape(len(self.a), len(self.b))
        i, j = self._indices
        matrix = np.empty((len(self.a), len(self.a)))
        matrix[i, j] = listed
        matrix[j, i] = listed
        np.fill_diagonal(matrix, self._variance_of_mean(matrix.diagonal(), own))
        return matrix

    def variances(self, entries: Array) -> Array:
        return np.einsum("ii->i", entries) if self.b is None else super().variances(entries)

    def split(self, placed: bool) -> Split | None:
        """Split into a block K for each two groups of parts. The whole is the sum of W K W′ᵀ."""
        if not (_has_groups(self.a, placed) or _has_groups(self.other, placed)):
            return None
        left = _groups(self.a, placed)
        right = _groups(self.other, placed)
        is_symmetric = self.b is None
        blocks = list(product(range(len(left)), range(len(right))))
        if is_symmetric:
            blocks = [(g, h) for g, h in blocks if g <= h]
        pairs: list[Pairs] = [
            Matrix(left[g].sites, None if is_symmetric and g == h else right[h].sites)
            for g, h in blocks
        ]

        def combine(entries: list[Array]) -> Array:
            if len(entries) == 1 and left[0].weights is None and right[0].weights is None:
                return entries[0]
            matrix = np.zeros((len(self.a), len(self.other)))
            for (g, h), of_parts in zip(blocks, entries, strict=True):
                rows, half_summed = _summed(left[g], of_parts)
                columns, transposed = _summed(right[h], half_summed.T)
                matrix[rows, columns] += transposed.T
                if is_symmetric and g != h:
                    matrix[columns, rows] += transposed
            return matrix

        return Split(pairs, combine)

    @cached_property
    def _indices(self) -> tuple[Index, Index]:
        """The row and the column of each distinct entry."""
        if self.b is None:
            return np.tril_indices(len(self.a))
        i, j = np.indices((len(self.a), len(self.b))).reshape(2, -1)
        return i, j


@dataclass(eq=False)
class Listed(Pairs):
    """The pairs (a[first], b[second]), in one list of entries.

    If there is no `b`, both ends are of `a`, and each site's variance follows at the end.
    """

    a: Sites
    first: Index = field(default_factory=lambda: _NO_PAIRS)
    second: Index = field(default_factory=lambda: _NO_PAIRS)
    b: Sites | None = None

    def correlation(self, kernel: Kernel) -> correlation.Correlation:
        if self.b is None:
            return correlation.ListedCorrelation(kernel, self.a, self.first, self.second)
        return correlation.PairCorrelation(kernel, *self.ends())

    def ends(self) -> Ends:
        if self.b is not None:
            return Ends(self.a, self.first, self.b, self.second)
        every = np.arange(len(self.a), dtype=self.first.dtype)
        return Ends(self.a, np.append(self.first, every), self.a, np.append(self.second, every))

    def arrange(self, listed: Array, own: Array) -> Array:
        if self.b is None:
            variances = self.variances(listed)
            variances[:] = self._variance_of_mean(variances, own)
        return listed

    def variances(self, entries: Array) -> Array:
        return entries[len(self.first) :]

    def split(self, placed: bool) -> Split | None:
        """Split into a list for each two groups of parts, which one sparse matrix sums."""
        if not _has_groups(self.a, placed):
            return None
        groups = _groups(self.a, placed)
        if len(groups) == 1 and groups[0].weights is None:
            same_pairs = Listed(groups[0].sites, self.first, self.second)
            return Split([same_pairs], combine=lambda entries: entries[0])

        ends = self.ends()
        pairs: list[Pairs] = []
        sums = []
        for (g, left), (h, right) in product(enumerate(groups), repeat=2):
            entry, i, j, weight = _pairs_of_parts(left.matrix[ends.i], right.matrix[ends.j])
            if g == h:
                # A part paired with itself is its variance, at the end of the list.
                is_apart = i != j
                pairs.append(Listed(left.sites, i[is_apart], j[is_apart]))
                column = np.where(is_apart, np.cumsum(is_apart) - 1, is_apart.sum() + i)
                size = is_apart.sum() + len(left.sites)
            else:
                # The earlier group comes first either way round, so that both get the same rules.
                if g < h:
                    pairs.append(Listed(left.sites, i, j, right.sites))
                else:
                    pairs.append(Listed(right.sites, j, i, left.sites))
                column = np.arange(len(i))
                size = len(i)
            sums.append(csr_array((weight, (entry, column)), shape=(len(ends.i), size)))
        summing = hstack(sums, "csr")
        return Split(pairs, combine=lambda entries: summing @ np.concatenate(entries))


@dataclass(eq=False)
class Mean(Pairs):
    """One entry: the variance of a weighted sum of the means over a grid's cells."""

    a: Sites
    weights: Array
    b: None = None

    def correlation(self, kernel: Kernel) -> correlation.Correlation:
        return mean_correlation.MeanCorrelation(kernel, self.a, self.distance_law)

    def ends(self) -> Ends:
        i, j = np.tril_indices(len(self.a))
        return Ends(self.a, i, self.a, j)

    def arrange(self, listed: Array, own: Array) -> Array:
        _, i, _, j = self.ends()
        both_ways = np.where(i == j, 1, 2)
        return listed[None] @ (self.weights[i] * self.weights[j] * both_ways)

    @cached_property
    def distance_law(self) -> mean_correlation.DistanceLaw:
        """The weight of the pairs of places at each distance, which every kernel shares."""
        return mean_correlation.distance_law(self.a, self.weights)


def _has_groups(sites: Sites, placed: bool) -> bool:
    """Return whether the values are sums of parts, as recorded or, if `placed`, as drawn."""
    return bool(sites.parts or (placed and sites.placed))


def _groups(sites: Sites, placed: bool) -> tuple[Group, ...]:
    """Return the groups of parts that the values are sums of. Plain sites are their own one."""
    if placed and sites.placed:
        return sites.placed
    return sites.parts or (Group(sites),)


def _summed(group: Group, block: Array) -> tuple[slice, Array]:
    """Sum a block's rows, one for each of a group's parts, into rows for the values.

    Returns the run of values that the group has a part in, and their rows.
    """
    if group.weights is None:
        return slice(None), block
    used = np.flatnonzero(np.diff(group.weights.indptr))
    rows = slice(used[0], used[-1] + 1)
    return rows, group.weights[rows] @ block


class _PartPairs(NamedTuple):
    """Pairs of parts (i, j), each of which adds to one `entry` with some `weight`."""

    entry: Index
    i: Index
    j: Index
    weight: Array


def _pairs_of_parts(left: csr_array, right: csr_array) -> _PartPairs:
    """Pair every part of each entry's first value with every part of its second.

    The matrices hold the parts' weights in those values, and are shaped (entry, part).
    """
    right_counts = np.diff(right.indptr)
    sizes = np.diff(left.indptr) * right_counts
    entry = np.repeat(np.arange(len(sizes)), sizes)
    starts = np.cumsum(sizes) - sizes
    left_turn, right_turn = np.divmod(np.arange(len(entry)) - starts[entry], right_counts[entry])
    in_left = left.indptr[entry] + left_turn
    in_right = right.indptr[entry] + right_turn
    return _PartPairs(
        entry=entry,
        i=left.indices[in_left],
        j=right.indices[in_right],
        weight=left.data[in_left] * right.data[in_right],
    )
