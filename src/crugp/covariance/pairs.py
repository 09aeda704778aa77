"""The pairs of sites that a term binds to, in the layouts that the solvers want."""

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

_NONE = np.empty(0, np.int32)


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
    """Between the sites `a` and `b`, or among `a` if `b` is None."""

    a: Sites
    b: Sites | None

    @abstractmethod
    def correlation(self, kernel: Kernel) -> correlation.Correlation:
        """An isotropic kernel's entries, by the fastest way that the sites allow."""

    @abstractmethod
    def ends(self) -> Ends:
        """The distinct pairs in one list, for a term that has no faster way."""

    @abstractmethod
    def arrange(self, listed: Array, own: Array) -> Array:
        """The entries, from values at `ends` and from each of `a`'s stations with itself."""

    def variances(self, entries: Array) -> Array:
        """A view of the entries that are variances of `a`."""
        return entries[:0].ravel()

    def split(self, placed: bool) -> Split | None:
        """How to make these pairs of simpler ones, if the sites are sums of parts."""
        return None

    def _mixed(self, between: Array, own: Array) -> Array:
        """The variance of a mean of stations, from that of two of them and that of one."""
        return between + (own - between) / self.a.counts


@dataclass(eq=False)
class Matrix(Pairs):
    """Every pair."""

    a: Sites
    b: Sites | None = None

    def correlation(self, kernel: Kernel) -> correlation.Correlation:
        return correlation.CorrelationMatrix(kernel, self.a, self.b)

    def ends(self) -> Ends:
        i, j = self._indices
        return Ends(self.a, i, self.a if self.b is None else self.b, j)

    def arrange(self, listed: Array, own: Array) -> Array:
        if self.b is not None:
            return listed.reshape(len(self.a), len(self.b))
        (i, j), matrix = self._indices, np.empty((len(self.a), len(self.a)))
        matrix[i, j] = matrix[j, i] = listed
        np.fill_diagonal(matrix, self._mixed(matrix.diagonal(), own))
        return matrix

    def variances(self, entries: Array) -> Array:
        return np.einsum("ii->i", entries) if self.b is None else super().variances(entries)

    def split(self, placed: bool) -> Split | None:
        other = self.a if self.b is None else self.b
        if not any(sites.parts or (placed and sites.placed) for sites in (self.a, other)):
            return None
        left, right = _groups(self.a, placed), _groups(other, placed)
        blocks = [
            (g, h)
            for g, h in product(range(len(left)), range(len(right)))
            if self.b is not None or g <= h
        ]
        pairs: list[Pairs] = [
            Matrix(left[g].sites, None if self.b is None and g == h else right[h].sites)
            for g, h in blocks
        ]

        def combine(entries: list[Array]) -> Array:
            if len(entries) == 1 and left[0].weights is right[0].weights is None:
                return entries[0]
            matrix = np.zeros((len(self.a), len(other)))
            for (g, h), block in zip(blocks, entries, strict=True):
                rows, block = _summed(left[g], block)
                columns, block = _summed(right[h], block.T)
                matrix[rows, columns] += block.T
                if self.b is None and g != h:
                    matrix[columns, rows] += block
            return matrix

        return Split(pairs, combine)

    @cached_property
    def _indices(self) -> tuple[Index, Index]:
        if self.b is None:
            return np.tril_indices(len(self.a))
        i, j = np.indices((len(self.a), len(self.b))).reshape(2, -1)
        return i, j


@dataclass(eq=False)
class Listed(Pairs):
    """The pairs (`first`, `second`) and then, unless there is a `b`, each site's variance."""

    a: Sites
    first: Index = field(default_factory=lambda: _NONE)
    second: Index = field(default_factory=lambda: _NONE)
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
            listed[len(self.first) :] = self._mixed(listed[len(self.first) :], own)
        return listed

    def variances(self, entries: Array) -> Array:
        return entries[len(self.first) :]

    def split(self, placed: bool) -> Split | None:
        if not (self.a.parts or (placed and self.a.placed)):
            return None
        groups, (_, first, _, second) = _groups(self.a, placed), self.ends()
        if len(groups) == 1 and groups[0].weights is None:
            return Split([Listed(groups[0].sites, self.first, self.second)], lambda e: e[0])
        pairs: list[Pairs] = []
        sums = []
        for (g, left), (h, right) in product(enumerate(groups), repeat=2):
            entry, i, j, weight = _products(left.matrix[first], right.matrix[second])
            column, size = np.arange(len(i)), len(i)
            if g == h:
                # A part paired with itself is its variance, at the end of the list.
                apart = i != j
                column = np.where(apart, np.cumsum(apart) - 1, apart.sum() + i)
                pairs.append(Listed(left.sites, i[apart], j[apart]))
                size = apart.sum() + len(left.sites)
            elif g < h:
                pairs.append(Listed(left.sites, i, j, right.sites))
            else:
                pairs.append(Listed(right.sites, j, i, left.sites))
            sums.append(csr_array((weight, (entry, column)), (len(first), size)))
        summed = hstack(sums, "csr")
        return Split(pairs, lambda entries: summed @ np.concatenate(entries))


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
        return listed[None] @ (self.weights[i] * self.weights[j] * np.where(i == j, 1, 2))

    @cached_property
    def distance_law(self) -> tuple[Array, Array]:
        return mean_correlation.distance_law(self.a, self.weights)


def _groups(sites: Sites, placed: bool) -> tuple[Group, ...]:
    return (placed and sites.placed) or sites.parts or (Group(sites),)


def _summed(group: Group, block: Array) -> tuple[slice, Array]:
    """The run of values that a group has a part in, and their rows of its weights times a block."""
    if group.weights is None:
        return slice(None), block
    used = np.flatnonzero(np.diff(group.weights.indptr))
    rows = slice(used[0], used[-1] + 1)
    return rows, group.weights[rows] @ block


def _products(left: csr_array, right: csr_array) -> tuple[Index, Index, Index, Array]:
    """Each row's pairs of one entry from each matrix: the row, their columns and their product."""
    lengths, other = np.diff(left.indptr), np.diff(right.indptr)
    sizes = lengths * other
    row = np.repeat(np.arange(len(sizes)), sizes)
    i, j = np.divmod(np.arange(len(row)) - (np.cumsum(sizes) - sizes)[row], other[row])
    i, j = i + left.indptr[row], j + right.indptr[row]
    return row, left.indices[i], right.indices[j], left.data[i] * right.data[j]
