"""Vecchia's sparse inverse Cholesky factor, and the neighbourhoods that targets are kriged from."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.inference.compiled import compiled
from crugp.inference.dense import DenseFactor
from crugp.inference.problem import Model, Observations
from crugp.inference.tiles import halve, tiles
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.inference.vecchia.pattern import Pattern
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

_ENTRIES_AT_ONCE = 10_000_000
_TARGETS_A_TILE = 512
_THINNING = 6


class VecchiaFactor:
    """W with K⁻¹ ≈ WᵀW. Row i has the entries `weights[i]` in the columns `sets[i]`."""

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        self.model, self.data, self.parameters = model, data, parameters
        embedded = data.sites.embedded
        self.order = maxmin_order(embedded)
        self.sets = conditioning_sets(embedded, self.order, model.neighbours)
        self.weights = np.empty(self.sets.shape)
        parts = len(data) * self.sets.shape[1] ** 2 // (2 * _ENTRIES_AT_ONCE) + 1
        for rows in np.array_split(KDTree(embedded).indices, parts):
            self.weights[rows] = self._whiteners(self.sets[rows])

    def solve(self, matrix: Array) -> Array:
        return self._sparse.T @ (self._sparse @ matrix)

    def precision_diagonal(self) -> Array:
        return (self._sparse**2).sum(axis=0)

    def precision_block(self, rows: Index) -> Array:
        columns = self._sparse[:, rows]
        return (columns.T @ columns).toarray()

    def colour(self, white: Array) -> Array:
        """W⁻¹ times columns of white noise: draws with covariance K."""
        return _substitute(self.sets, self.weights, self.order, white.copy())

    def variance_of(self, combinations: Array) -> Array:
        """aᵀKa for each column a."""
        spread = _substitute_back(self.sets, self.weights, self.order, combinations.copy())
        return (spread**2).sum(0)

    def neighbourhoods(self, targets: Sites) -> Iterator[tuple[Index, Index, DenseFactor]]:
        """Tiles of targets, each kriged exactly from the neighbours of all its members."""
        most = 10 * self.model.neighbours
        for tile in tiles(targets.embedded, lambda rows: len(rows) <= _TARGETS_A_TILE):
            near = self._near(targets.embedded[tile])
            pending = [np.arange(len(tile))]
            while pending:
                part = pending.pop()
                rows = np.unique(near[part])
                if len(rows) > most and len(part) > 1 and len(self.data) > most:
                    pending += halve(targets.embedded[tile], part)
                else:
                    rows = np.union1d(rows, self._far(targets.embedded[tile[part]]))
                    yield (
                        tile[part],
                        rows,
                        DenseFactor(self.model, self.data[rows], self.parameters),
                    )

    def _near(self, points: Array) -> Index:
        count = min(3 * self.model.neighbours // 2 + 1, len(self.data))
        return self.order[self._trees[0].query(points, k=count)[1].reshape(len(points), -1)]

    def _far(self, points: Array) -> Index:
        """Neighbours from ever sparser samples, which see across a gap in the data."""
        centre = points.mean(0)
        ranks = [tree.query(centre, k=min(16, tree.n))[1] for tree in self._trees]
        return self.order[np.hstack(ranks)]

    @cached_property
    def _trees(self) -> list[KDTree]:
        ordered = self.data.sites.embedded[self.order]
        trees: list[KDTree] = []
        while not trees or len(ordered) >= 8:
            trees.append(KDTree(ordered))
            ordered = ordered[: len(ordered) // _THINNING]
        return trees

    @cached_property
    def _sparse(self) -> csr_array:
        size, width = self.sets.shape
        columns = np.maximum(self.sets, 0).ravel()
        matrix = csr_array((self.weights.flatten(), columns, np.arange(size + 1) * width))
        matrix.eliminate_zeros()
        return matrix

    def _whiteners(self, sets: Index) -> Array:
        involved = np.flatnonzero(np.bincount(sets[sets >= 0]))
        renumbered = np.full(len(self.data) + 1, -1, np.int32)
        renumbered[involved] = np.arange(len(involved))
        pattern = Pattern(renumbered[sets], len(involved))
        pairs = Listed(self.data.sites[involved], pattern.first, pattern.second)
        entries = self.model.covariance.among(pairs)(self.parameters)
        return np.hstack([block.whitener for block in pattern.blocks(entries)]).T


@compiled
def _substitute(sets: Index, weights: Array, order: Index, x: Array) -> Array:
    for point in order:
        for k in range(sets.shape[1] - 1):
            for column in range(x.shape[1] if sets[point, k] >= 0 else 0):
                x[point, column] -= weights[point, k] * x[sets[point, k], column]
        for column in range(x.shape[1]):
            x[point, column] /= weights[point, -1]
    return x


@compiled
def _substitute_back(sets: Index, weights: Array, order: Index, x: Array) -> Array:
    for point in order[::-1]:
        for column in range(x.shape[1]):
            x[point, column] /= weights[point, -1]
        for k in range(sets.shape[1] - 1):
            for column in range(x.shape[1] if sets[point, k] >= 0 else 0):
                x[sets[point, k], column] -= weights[point, k] * x[point, column]
    return x
