"""Vecchia's sparse inverse Cholesky factors: of the values, and of their signal alone.

Near values hide far ones only if they are free of noise. So K is taken as the signal's factor
plus the noise, and the values' own factor only speeds the solving of that sum.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from crugp.caching import cached_property
from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.inference.compiled import compiled
from crugp.inference.problem import Model, Observations
from crugp.inference.threaded import in_threads
from crugp.inference.vecchia.neighbourhoods import Neighbourhood, Surroundings, target_tiles
from crugp.inference.vecchia.ordering import conditioning_sets, is_clustered, maxmin_order, widened
from crugp.inference.vecchia.pattern import Pattern, parts_of
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

# The shares of the noise to take out. What is left keeps a smooth signal's matrix regular.
_SHARES = 0.98, 0.7
_TOLERANCE, _MOST_ITERATIONS = 1e-6, 500


class VecchiaFactor:
    """W with K⁻¹ ≈ WᵀW. Row i has the entries `weights[i]` in the columns `sets[i]`.

    `signal_weights` are the same for K less the variances `noise`.
    """

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        self.model, self.data, self.parameters = model, data, parameters
        embedded = data.sites.embedded
        self.order = maxmin_order(embedded)
        self.sets = conditioning_sets(embedded, self.order, widened(model.neighbours, len(data)))
        # A value's own location error is noise too: it is what a mean of many stations loses.
        many = data.sites.with_layers(counts=np.full(len(data), np.inf))
        total = model.covariance.among(Listed(data.sites))(parameters)
        noise = np.maximum(total - model.covariance.variance(many, parameters), 0)
        for share in _SHARES:
            with suppress(np.linalg.LinAlgError):
                self._factorise(share * noise)
                return
        self._factorise(0 * noise)

    def solve(self, matrix: Array) -> Array:
        """K⁻¹ times a few columns, by conjugate gradients."""
        shape = (len(self.data),) * 2
        covariance = LinearOperator(shape, self._times, dtype=float)
        guess = LinearOperator(shape, lambda x: self._sparse.T @ (self._sparse @ x), dtype=float)
        # Columns that are nearly alike would magnify the tolerance.
        basis, mixing = np.linalg.qr(matrix)
        solved = np.empty(basis.shape)
        for k, column in enumerate(basis.T):
            found, failed = cg(
                covariance, column, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=guess
            )
            if failed:
                return guess @ matrix
            solved[:, k] = found
        return solved @ mixing

    def precision_diagonal(self) -> Array:
        return (self._sparse**2).sum(axis=0)

    def precision_block(self, rows: Index) -> Array:
        columns = self._sparse[:, rows]
        return (columns.T @ columns).toarray()

    def tiles(self, targets: Sites) -> Iterator[Index]:
        return target_tiles(targets)

    def neighbourhoods(
        self, targets: Sites, tile: Index
    ) -> Iterator[tuple[Index, Index, Neighbourhood]]:
        """Parts of a tile, the values around each, and the factor of those."""
        for where, rows, is_close in self.surroundings.groups(targets, tile):
            yield where, rows, self.neighbourhood(rows, is_close)

    def neighbourhood(self, rows: Index, is_close: Index) -> Neighbourhood:
        matrix = self.model.covariance.matrix(self.data.sites[rows], self.parameters)
        return Neighbourhood(matrix, self.noise[rows] * ~is_close)

    @cached_property
    def surroundings(self) -> Surroundings:
        embedded, neighbours = self.data.sites.embedded, self.model.neighbours
        return Surroundings(embedded, self.order, neighbours, is_clustered(embedded, neighbours))

    @cached_property
    def _sparse(self) -> csr_array:
        size, width = self.sets.shape
        columns = np.maximum(self.sets, 0).ravel()
        matrix = csr_array((self.weights.flatten(), columns, np.arange(size + 1) * width))
        matrix.eliminate_zeros()
        return matrix

    def _times(self, vector: Array) -> Array:
        factor = self.sets, self.signal_weights, self.order
        signal = _substitute(*factor, _substitute_back(*factor, vector[:, None].copy()))
        return signal[:, 0] + self.noise * vector

    def _factorise(self, noise: Array) -> None:
        self.noise, both = noise, np.empty((2, *self.sets.shape))
        parts = parts_of(self.data.sites.embedded, self.sets)
        found = in_threads(lambda rows: list(self._whiteners(self.sets[rows])), parts)
        for rows, whiteners in zip(parts, found, strict=True):
            both[:, rows] = whiteners
        self.weights, self.signal_weights = both

    def _whiteners(self, sets: Index) -> Iterator[Array]:
        pattern, involved = Pattern.within(sets)
        pairs = Listed(self.data.sites[involved], pattern.first, pattern.second)
        entries = self.model.covariance.among(pairs)(self.parameters)
        for removed in (0.0, self.noise[involved]):
            pairs.variances(entries)[:] -= removed
            yield np.hstack([block.whitener for block in pattern.blocks(entries)]).T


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
